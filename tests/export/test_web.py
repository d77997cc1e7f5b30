"""The exported ES module, in Node and in Chromium, frame by frame against Python."""

import json
import os
import shutil
import subprocess
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from faults import FAULTS, check

import stgae_jax as sj
from stgae_jax.cli import main

# JSON has no NaN, so null stands for it both ways.
PLAY = """async (Stream, { frames, times, scores }) => {
  const stream = await Stream.create(), buffer = new Float32Array(63), results = [];
  for (const [index, frame] of frames.entries()) {
    buffer.set(frame.map(x => x ?? NaN));
    const clean = await stream.push(buffer, times[index], scores[index]);
    results.push([Array.from(clean), stream.filled]);
  }
  return JSON.stringify(results);
}"""


@pytest.fixture(scope="module")
def site(root, tmp_path_factory):
    modules = root / ".venv" / "node_modules"
    if not (os.environ.get("CI") or (modules / "onnxruntime-web").exists()):
        pytest.skip("needs npm, with which make test fetches onnxruntime-web")
    folder = tmp_path_factory.mktemp("site")
    (folder / "package.json").write_text('{"type": "module", "name": "mine"}')
    assert main(["export", "--skeleton=mediapipe21", "--fps=30", "--web", str(folder)]) == 0
    assert "mine" in (folder / "package.json").read_text()
    (folder / "node_modules").symlink_to(modules)
    return folder


@pytest.fixture(scope="module")
def session(hand):
    """A far hand that loses a finger, freezes, leaves and returns, on a clock that restarts."""
    rng = np.random.default_rng(0)
    frames = (hand[:160] + rng.normal(0, 2, (160, 21, 3)) + 9000).astype(np.float32)
    frames[20:40, 6:9] = frames[90:112] = np.nan
    frames[50:54], frames[70:72] = frames[49], 0
    times = np.cumsum(rng.uniform(0.8, 1.2, 160)) / 30 - 50 * (np.arange(160) >= 140)
    scores = rng.uniform(0.5, 1, (160, 21)) * (rng.random((160, 21)) > 0.02)
    stream = sj.Stream("mediapipe21", 30)
    pushes = zip(frames, times, scores, strict=True)
    expected = [
        (stream.push(x, time, confidence=score)[0], stream.filled[0]) for x, time, score in pushes
    ]
    given = {
        "frames": frames.reshape(-1, 63).tolist(),
        "times": times.tolist(),
        "scores": scores.tolist(),
    }
    return json.dumps(given).replace("NaN", "null"), *map(np.array, zip(*expected, strict=True))


def assert_as_in_python(printed, session):
    clean, filled = zip(*json.loads(printed), strict=True)
    np.testing.assert_allclose(np.array(clean, float).reshape(-1, 21, 3), session[1], atol=0.05)
    np.testing.assert_array_equal(filled, session[2])
    assert session[2][50:54].all() and np.isnan(session[1][110]).all()


def in_node(site, code):
    (site / "try.js").write_text(f'import {{ Stream }} from "./stgae.js";\n{code}')
    done = subprocess.run([shutil.which("node"), site / "try.js"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
    return done.stdout


def test_node_gives_what_python_gives(site, session):
    assert_as_in_python(
        in_node(site, f"console.log(await ({PLAY})(Stream, {session[0]}));"), session
    )


def test_each_fault_gets_pythons_answer(site):
    takes = [
        {"frames": x.given.reshape(-1, 63).tolist(), "times": x.time.tolist(), "scores": []}
        for x in FAULTS.values()
    ]
    code = f"for (const take of {json.dumps(takes)}) console.log(await ({PLAY})(Stream, take));"
    for fault, line in zip(FAULTS.values(), in_node(site, code).splitlines(), strict=True):
        result = np.array([clean for clean, _ in json.loads(line)], float).reshape(-1, 21, 3)
        check(fault, result, live=True)
        expected = sj.denoise(fault.given, "mediapipe21", 30, lookahead=0, time=fault.time)
        np.testing.assert_allclose(result, expected, rtol=1e-6, atol=0.05)


def test_chromium_gives_it_too_and_the_example_runs_with_no_other_host(site, session, browser):
    handler = partial(SimpleHTTPRequestHandler, directory=site)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        page, address, requests = browser.new_page(), f"http://127.0.0.1:{server.server_port}/", []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        page.get_by_text("A step takes").wait_for(timeout=120_000)
        play = f"async () => ({PLAY})((await import('./stgae.js')).Stream, {session[0]})"
        assert_as_in_python(page.evaluate(play), session)
        page.close()
        server.shutdown()
    assert all(url.startswith(address) for url in requests)


def test_landmarks_and_poses_are_taken_as_they_come_and_bad_input_changes_nothing(site, hand):
    code = """
    import assert from "node:assert/strict";
    const frames = FRAMES, pose = ([x, y, z]) => ({ transform: { position: { x, y, z } } });
    const streams = await Promise.all([1, 2, 1].map(aspect => Stream.create({ aspect })));
    const [flat, image, headset] = streams, joints = { values: () => frames[0].keys() };
    // Nothing is awaited between frames, so the steps must queue.
    const pushes = frames.map(frame => [
      flat.push(frame.flat()),
      image.push(frame.map(([x, y, z]) => ({ x, y: 2 * y, z, visibility: 0 }))),
      headset.pushXR({ getJointPose: i => pose(frame[i]) }, joints, {}),
      assert.rejects(flat.push([frame]), /one hand to each stream/),
      assert.rejects(flat.push(frame, 0, 2), /confidence/),
      assert.rejects(flat.push(frame.map(([x, y]) => ({ x, y }))), /Joint 0/),
    ]);
    for (const push of pushes) {
      const [numbers, landmarks, poses] = await Promise.all(push);
      assert.deepEqual(poses, numbers);
      assert.deepEqual(landmarks.flatMap(p => [p.x, p.y / 2, p.z]), [...numbers]);
      assert.equal(landmarks[3].visibility, 0);
    }
    assert.equal((await image.push(undefined, 1)).length, 21);
    assert.deepEqual(await image.push([], 2), []);
    for (let i = 0; i < 6; i++) await flat.push(frames[0], 33 * i);
    await assert.rejects(flat.push(frames[0], 200), /must be in seconds/);
    console.log(JSON.stringify([...await pushes.at(-1)[0]]));
    """
    printed = in_node(site, code.replace("FRAMES", json.dumps(hand[:10].tolist())))
    expected = sj.denoise(hand[:10], "mediapipe21", 30, lookahead=0)[-1]
    np.testing.assert_allclose(json.loads(printed), expected.ravel(), atol=0.05)
