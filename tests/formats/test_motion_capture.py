"""TRC, C3D and BVH, judged by readers that are not ours."""

import bvhio
import ezc3d
import numpy as np
import pytest
from c3d.c3d import DEC_to_IEEE_BYTES
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from trc import TRCData

import stgae_jax as sj
from stgae_jax.formats.c3d_file import _as_dec

ARM = """HIERARCHY
ROOT hips
{
  OFFSET 0 0 0
  CHANNELS 6 Xposition Yposition Zposition Zrotation Yrotation Xrotation
  JOINT arm
  {
    OFFSET 3 10 0
    CHANNELS 3 ORDER
    JOINT hand
    {
      OFFSET 12 0 1
      CHANNELS 3 Zrotation Xrotation Yrotation
      End Site
      {
        OFFSET 4 1 0
      }
    }
  }
  JOINT leg
  {
    OFFSET 2 -9 3
    CHANNELS 3 Xrotation Yrotation Zrotation
    End Site
    {
      OFFSET 0 -8 0
    }
  }
}
MOTION
Frames: 3
Frame Time: 0.033333
"""


@pytest.fixture
def gappy(tmp_path, pair):
    joints = pair[:, 0].copy()
    joints[4:7, 8] = joints[9, 20] = np.nan
    np.save(tmp_path / "hand.npy", joints)
    return sj.read(tmp_path / "hand.npy", fps=60)


def by_bvhio(path, names, frames):
    root = bvhio.readAsHierarchy(str(path))
    joints = {joint.Name: joint for joint, _, _ in root.layout()}
    poses = []
    for frame in range(frames):
        root.loadPose(frame)
        poses.append([list(joints[name].PositionWorld) for name in names])
    return np.array(poses)


def test_trc_shows_its_gaps_to_another_reader(tmp_path, gappy):
    sj.write(tmp_path / "hand.trc", gappy)
    theirs = TRCData()
    theirs.load(str(tmp_path / "hand.trc"))
    assert (theirs["DataRate"], theirs["Units"], *theirs["Markers"]) == (60, "mm", *gappy.names)
    assert_allclose(np.stack([theirs[name] for name in gappy.names], 1), gappy.joints, atol=1e-5)


def test_c3d_shows_its_gaps_to_another_reader(tmp_path, gappy):
    sj.write(tmp_path / "hand.c3d", gappy)
    theirs = ezc3d.c3d(str(tmp_path / "hand.c3d"))
    point = theirs["parameters"]["POINT"]
    assert (*point["RATE"]["value"], *point["LABELS"]["value"]) == (60, *gappy.names)
    assert_allclose(theirs["data"]["points"][:3].T, gappy.joints, atol=1e-4)


def test_c3d_written_back_keeps_analog_channels_and_angles(tmp_path, pair):
    made = ezc3d.c3d()
    point, analog = made["parameters"]["POINT"], made["parameters"]["ANALOG"]
    point["RATE"]["value"], point["LABELS"]["value"] = [30], ["a", "b", "knee"]
    analog["RATE"]["value"], analog["LABELS"]["value"] = [90], ["emg"]
    made.add_parameter("POINT", "ANGLES", ["knee"])
    made["data"]["points"] = np.pad(pair[:, 1, :3].T, ((0, 1), (0, 0), (0, 0)), constant_values=1)
    made["data"]["analogs"] = np.arange(90.0)[None, None]
    made.write(str(tmp_path / "in.c3d"))

    recording = sj.read(tmp_path / "in.c3d")
    assert recording.origin.content.not_positions == [2]
    recording.joints[:, 0] += 1
    recording.joints[5, 1] = np.nan
    sj.write(tmp_path / "out.c3d", recording)
    theirs = ezc3d.c3d(str(tmp_path / "out.c3d"))["data"]
    assert_array_equal(theirs["points"][:3].T, recording.joints)
    assert_array_equal(theirs["analogs"].ravel(), np.arange(90))


def test_dec_floats_are_what_the_library_decodes():
    values = np.array([0, -1, 0.37, 1234.5], np.float32)
    assert_array_equal(DEC_to_IEEE_BYTES(_as_dec(values).tobytes()), values)


def test_a_hand_becomes_a_bvh_that_another_reader_opens(tmp_path, gappy, rigid):
    gappy.joints = rigid[:, 0]
    sj.write(tmp_path / "hand.bvh", gappy)
    assert_allclose(by_bvhio(tmp_path / "hand.bvh", gappy.names, 30), rigid[:, 0], atol=0.01)


@given(seed=st.integers(0, 999), order=st.permutations("XYZ"))
def test_bvh_takes_any_reachable_pose_on_its_own_hierarchy(scratch, seed, order):
    header = ARM.replace("ORDER", " ".join(f"{axis}rotation" for axis in order))
    paths = scratch / "a.bvh", scratch / "b.bvh"
    for path, channels in zip(
        paths, np.random.default_rng(seed).uniform(-170, 170, (2, 3, 15)), strict=True
    ):
        path.write_text(header + "".join(" ".join(map(str, row)) + "\n" for row in channels))
    recording, wanted = map(sj.read, paths)
    assert (recording.fps, recording.parts[0].skeleton.parents) == (30, (-1, 0, 1, 2, 0, 4))

    recording.joints = wanted.joints
    sj.write(paths[0], recording)
    assert paths[0].read_text().startswith(header)
    assert_allclose(sj.read(paths[0]).joints, wanted.joints, atol=0.01)
    theirs = by_bvhio(paths[0], ["hips", "arm", "hand", "leg"], 3)
    assert_allclose(theirs, wanted.joints[:, [0, 1, 2, 4]], atol=0.01)


def test_a_small_change_keeps_bvh_angles_near_their_old_values(opened, rewritten):
    channels = np.tile([0, 0, 0, 10, 120, 400, -200, 95, 30, 5, 5, 5, 185, 0, 0.0], (3, 1))
    motion = "".join(" ".join(map(str, row)) + "\n" for row in channels)
    recording = opened(ARM.replace("ORDER", "Zrotation Xrotation Yrotation") + motion, "a.bvh")
    data, _ = rewritten(recording, recording.joints + 0.5)
    assert_allclose(np.array(data.split()[-45:], float).reshape(3, 15), channels, atol=0.6)


def test_trc_with_a_wrong_count_ragged_rows_and_doubled_line_ends(opened):
    lines = [
        "PathFileType\t4\t(X/Y/Z)\ta.trc",
        "DataRate\tCameraRate\tNumFrames\tNumMarkers\tUnits",
        "100\t100\t9\t2\tm",
        "Frame#\tTime\tleft toe\t\t\theel",
        "\t\tX1\tY1\tZ1\tX2\tY2\tZ2",
        "1\t-0.01\t\t\t\t4\t5\t6\t",
        "2\t0\t1\t2\t3",
    ]
    recording = opened("\r\r\n".join(lines), "a.trc")
    assert (recording.names, recording.unit, recording.fps) == (("left toe", "heel"), "m", 100)
    assert_array_equal(recording.joints, [[[np.nan] * 3, [4, 5, 6]], [[1, 2, 3], [np.nan] * 3]])
    assert "frame count" in recording.notes[0]


def test_a_trc_written_back_states_its_true_frame_count(tmp_path, gappy):
    sj.write(path := tmp_path / "a.trc", gappy)
    path.write_text(path.read_text().replace("\t30\t21\t", "\t99\t21\t"))
    sj.write(path, sj.read(path))
    theirs = TRCData()
    theirs.load(path)
    assert theirs["NumFrames"] == 30


def by_ezc3d(path, frames, count):
    file, joints = ezc3d.c3d(), np.random.default_rng(0).normal(0, 99, (frames, count, 3))
    file["parameters"]["POINT"]["RATE"]["value"] = [100]
    file["parameters"]["POINT"]["LABELS"]["value"] = [f"m{i}" for i in range(count)]
    file["data"]["points"] = np.vstack([joints.T, np.ones((1, count, frames))])
    file.write(str(path))
    return joints


def test_a_c3d_has_more_frames_than_its_header_can_count(tmp_path):
    joints = by_ezc3d(path := tmp_path / "a.c3d", 70_000, 2)
    recording = sj.read(path)
    assert_allclose(recording.joints, joints, 1e-6)
    np.save(tmp_path / "a.npy", joints)
    sj.write(tmp_path / "new.c3d", sj.read(tmp_path / "a.npy", fps=100, unit="mm"))
    recording.joints += 1
    sj.write(path, recording)
    for name, shift in (("a.c3d", 1), ("new.c3d", 0)):
        theirs = ezc3d.c3d(str(tmp_path / name))["data"]["points"][:3].T
        # ezc3d reads no further than the header counts.
        assert_allclose(theirs[:65_535], joints[:65_535] + shift, atol=1e-3)
        assert_allclose(sj.read(tmp_path / name).joints, joints + shift, atol=1e-3)


def test_a_c3ds_labels_go_on_over_several_parameters(tmp_path):
    by_ezc3d(tmp_path / "a.c3d", 3, 600)
    assert sj.read(tmp_path / "a.c3d").names == tuple(f"m{i}" for i in range(600))
