"""Skinned hands and characters: by Khronos's validator, and played by three.js in Chromium."""

import json
import os
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from rigs import moving_hand

import stgae_jax as sj
from stgae_jax.kinematics import arms
from stgae_jax.methods.pahmt.character import write_skinned_character
from stgae_jax.methods.pahmt.data import generate_arms

TIMES = 2 + np.cumsum(np.random.default_rng(0).uniform(0.02, 0.05, 40))
VALIDATE = """require("gltf-validator").validateBytes(new Uint8Array(fs.readFileSync(0)))
  .then((report) => console.log(JSON.stringify(report.issues.messages)))"""
PAGE = (
    """<script type="importmap">{"imports": {"three": "/three/build/three.module.js"}}</script>"""
)
# At each time: the bones' places, the skin's box, and how many pixels of a picture it covers.
PLAY = """async (times) => {
  const THREE = await import("three");
  const { GLTFLoader } = await import("/three/examples/jsm/loaders/GLTFLoader.js");
  const { scene, animations } = await new GLTFLoader().loadAsync("/a.glb");
  const mixer = new THREE.AnimationMixer(scene), renderer = new THREE.WebGLRenderer();
  mixer.clipAction(animations[0]).play();
  scene.add(new THREE.DirectionalLight(0xffffff, 3).translateZ(2), new THREE.AmbientLight());
  renderer.setSize(400, 400);
  document.body.append(renderer.domElement);
  return times.map((time) => {
    mixer.setTime(time);
    scene.updateMatrixWorld(true);
    const bones = {}, box = new THREE.Box3().setFromObject(scene, true);
    const place = (x) => x.getWorldPosition(box.min.clone()).toArray();
    scene.traverse((x) => x.isBone && (bones[x.name] = place(x)));
    const camera = new THREE.PerspectiveCamera(40, 1, 0.01, 100);
    box.getCenter(camera.position).z += 1.5 * box.min.distanceTo(box.max);
    renderer.render(scene, camera);
    const gl = renderer.getContext(), pixels = new Uint8Array(4 * 400 * 400);
    gl.readPixels(0, 0, 400, 400, gl.RGBA, gl.UNSIGNED_BYTE, pixels);
    const lit = pixels.filter((x, i) => i % 4 === 0 && x > 100).length;
    return { bones, box: [box.min.toArray(), box.max.toArray()], lit, clips: animations.length };
  });
}"""


@pytest.fixture(scope="module")
def play(root, browser):
    """Validate a file, and return what three.js shows of it at some times."""
    modules = root / ".venv" / "node_modules"
    if not (os.environ.get("CI") or (modules / "gltf-validator").exists()):
        pytest.skip("needs npm, with which make test fetches three and gltf-validator")

    def play(path, times):
        command = ["node", "-e", VALIDATE]
        said = subprocess.check_output(command, input=path.read_bytes(), cwd=modules.parent)
        assert json.loads(said) == []
        page = browser.new_page()
        page.route("**/", lambda route: route.fulfill(body=PAGE, content_type="text/html"))
        page.route("**/a.glb", lambda route: route.fulfill(path=path))
        page.route(
            "**/three/**",
            lambda route: route.fulfill(path=modules / route.request.url.split("/", 3)[3]),
        )
        page.goto("http://localhost/")  # every request is answered above
        shown = page.evaluate(PLAY, list(times))
        page.locator("canvas").screenshot(path=path.with_suffix(".png"))
        return shown

    return play


@pytest.fixture(scope="module")
def hands():
    joints = {side: moving_hand(TIMES, len(side), side) for side in ("left", "right")}
    joints["left"][10:20] = np.nan
    return {f"{x} hand": replace(sj.fit_hand(y), time=TIMES) for x, y in joints.items()}


def test_two_hands_play_in_metres_at_their_own_times(hands, play, tmp_path):
    sj.write_hands(tmp_path / "a.glb", hands)
    frames = [0, 15, 31]
    for frame, shown in zip(frames, play(tmp_path / "a.glb", TIMES[frames]), strict=True):
        joints = np.concatenate([hand.joints()[frame] for hand in hands.values()]) / 1000
        joint_names = sj.Skeleton.named("mediapipe21").names
        names = [f"{side}_hand_{name}" for side in ("left", "right") for name in joint_names]
        assert_allclose([shown["bones"][name] for name in names], joints, atol=1e-4)
        assert_allclose(shown["box"], [joints.min(0), joints.max(0)], atol=0.02)
        assert shown["lit"] > 3000
        assert shown["clips"] == 1


def test_a_clocks_stamps_start_from_zero_and_any_unit_gives_a_real_hand(play, tmp_path):
    hand = replace(sj.fit_hand(moving_hand(TIMES) / 40), time=TIMES + 1.7e9)
    sj.write_hands(tmp_path / "a.glb", hand)
    (shown,) = play(tmp_path / "a.glb", [TIMES[20] - TIMES[0]])
    expected = hand.joints()[20, 12] * 0.185 / hand.length
    assert_allclose(shown["bones"]["middle_tip"], expected, atol=1e-4)


def test_a_character_moves_even_with_a_colon_in_its_names(play, tmp_path):
    pose = generate_arms(np.random.default_rng(0), 64)
    with (tmp_path / "a.glb").open("wb") as file:
        write_skinned_character(file, pose, 30, "mixamorig:")
    first, later = (x["bones"] for x in play(tmp_path / "a.glb", [0, 2]))
    assert len(first) == 7 + len(arms.NAMES)
    assert 1.6 < first["mixamorigHeadTop_End"][1] < 1.9
    assert (
        np.linalg.norm(np.subtract(first["mixamorigLeftHand"], later["mixamorigLeftHand"])) > 0.01
    )


@pytest.mark.parametrize("suffix", [".trc", ".c3d"])
@pytest.mark.parametrize(("scale", "unit"), [(1, "mm"), (0.001, "m"), (0.03, "mm")])
def test_markers_have_a_real_unit_and_no_gaps(suffix, scale, unit, tmp_path):
    joints = moving_hand(TIMES) * scale
    joints[10:20] = np.nan
    sj.write_hands(tmp_path / f"a{suffix}", sj.fit_hand(joints), fps=30)
    markers = sj.read(tmp_path / f"a{suffix}")
    assert markers.unit == unit
    assert np.isfinite(markers.joints).all()
    length = np.linalg.norm(np.diff(markers.joints[0, [0, 9, 10, 11, 12]], axis=0), axis=1).sum()
    assert_allclose(length * {"mm": 1, "m": 1000}[unit], 185, rtol=0.02)
