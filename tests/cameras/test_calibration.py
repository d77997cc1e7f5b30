"""Calibration files as each tool writes them, and how their cameras find their videos."""

import json
import tomllib
from pathlib import Path

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose
from rigs import camera_at
from scipy.spatial.transform import Rotation

import stgae_jax as sj
from stgae_jax.cameras.calibration import (
    cameras_for,
    for_picture,
    read_calibration,
    write_calibration,
)

WIDE = (-0.34, 0.1, 0.002, -0.001, -0.004)
CAMERAS = [camera_at("cam_0", 0, distortions=WIDE), camera_at("cam_1", 50)]


def table(key, camera, **changes):
    fields = {
        "name": camera.name,
        "size": [640, 480],
        "matrix": camera.matrix.tolist(),
        "distortions": camera.distortions.tolist(),
        "rotation": Rotation.from_matrix(camera.rotation).as_rotvec().tolist(),
        "translation": camera.translation.tolist(),
    } | changes
    return f"[{key}]\n" + "".join(f"{k} = {json.dumps(x)}\n" for k, x in fields.items() if x != ())


TOOLS = {
    "anipose": lambda k, x: table(f"cam_{k}", x),
    "freemocap": lambda k, x: table(f"cam_{k}", x, world_position=[0, 0, 0]),
    "pose2sim": lambda k, x: table(f"int_{k}", x, size=[640.0, 480.0], fisheye=False),
    "caliscope": lambda k, x: table(f"cameras.{k}", x, name=(), rotation=x.rotation.tolist()),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("tool", TOOLS)
def test_each_tools_file_gives_the_same_cameras(tool, encoding, tmp_path):
    write = TOOLS[tool]
    text = write(0, CAMERAS[0]) + write(1, CAMERAS[1]) + write(2, CAMERAS[1]) + "ignore = true\n"
    text += (
        write(3, CAMERAS[0]).split("rotation")[0] + "[metadata]\nerror = 0.1\n[charuco]\nrows = 5\n"
    )
    (tmp_path / "a.toml").write_text(text, encoding, newline="\r\n")
    for found, true in zip(read_calibration(tmp_path / "a.toml"), CAMERAS, strict=True):
        assert found.name == true.name
        for ours, theirs in zip(found[1:], true[1:], strict=True):
            assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y\n1,2", "not TOML"),
        (table("a", CAMERAS[0]), "two are needed"),
        (table("a", CAMERAS[0], matrix=[1, 2]), r"In \[a\], matrix must be 9"),
        (table("a", CAMERAS[0], rotation=[[2, 0, 0]] * 3), "no rotation"),
        (table("a", CAMERAS[0], size=[0, 480]), "above 0"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(text, cause, tmp_path):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(sj.InputError, match=cause):
        read_calibration(tmp_path / "a.toml")


@pytest.mark.parametrize(
    ("names", "files", "order", "how"),
    [
        (["A", "B"], ["take-camB.mp4", "take-camA.mp4"], [1, 0], "by name"),
        (["cam1", "cam10", "cam2"], ["cam10.mp4", "x_cam01.mp4"], [1, 0], "by name"),
        (["1", "2"], ["trial1-cam2.mp4", "trial1-cam1.mp4"], [1, 0], "by name"),
        (["top", "side"], ["side/take.mp4", "top/take.mp4"], [1, 0], "folders"),
        (["cam_0", "cam_1"], ["port_1.mp4", "port_0.mp4"], [1, 0], "numbers"),
        (["int_a", "int_b"], ["y.mp4", "x.mp4"], [0, 1], "order"),
    ],
)
def test_cameras_are_matched_to_inputs(names, files, order, how):
    cameras, said = cameras_for([*map(Path, files)], [camera_at(name, 0) for name in names])
    assert [camera.name for camera in cameras] == [names[k] for k in order]
    assert how in said


@pytest.mark.parametrize("names", [["top", "side", "back"], ["top", "x"]])
def test_names_that_do_not_settle_it_are_refused(names):
    with pytest.raises(sj.InputError, match="Put its camera's name"):
        cameras_for([Path("x.mp4"), Path("y.mp4")], [camera_at(name, 0) for name in names])


@pytest.mark.parametrize("fisheye", [False, True])
def test_rays_undo_a_strong_lens_up_to_the_corners(fisheye):
    camera = camera_at("a", 0, 0, 500, WIDE[:4] if fisheye else WIDE, fisheye)
    points = np.random.default_rng(0).uniform([-0.7, -0.55, 1], [0.7, 0.55, 1], (200, 1, 3))
    project = (cv2.fisheye if fisheye else cv2).projectPoints
    pixels = project(points, np.zeros(3), np.zeros(3), camera.matrix, camera.distortions)[0]
    assert_allclose(camera.undistorted(pixels), points[..., :2], atol=1e-4)


def test_a_video_of_another_size_gets_a_scaled_lens_and_one_of_another_shape_is_refused():
    assert for_picture(CAMERAS[0], np.array([1280.0, 960]), "a.mp4").focal == 1200
    with pytest.raises(sj.InputError, match="calibrated at 640 by 480"):
        for_picture(CAMERAS[0], np.array([1280.0, 720]), "a.mp4")


def test_a_saved_file_has_aniposes_tables_in_their_order(tmp_path):
    cameras = [camera_at(f'"é\\{k}', 10 * k) for k in range(12)]
    write_calibration(tmp_path / "a.toml", cameras)
    tables = tomllib.loads((tmp_path / "a.toml").read_text("utf-8"))
    assert [tables[key]["name"] for key in sorted(tables)[:-1]] == [x.name for x in cameras]
    assert_allclose(read_calibration(tmp_path / "a.toml")[5].position, cameras[5].position)
