import jax
import jax.numpy as jnp
import numpy as np
import onnxruntime
import pytest

import stgae_jax as sj
from stgae_jax.cli import main
from stgae_jax.export.onnx_graph import to_onnx
from stgae_jax.motion.vectors import along, cross, dot, scaled


@pytest.fixture(scope="module")
def joints(hand):
    """Noise, a lost finger, and a hand that leaves and comes back elsewhere."""
    joints = (hand + np.random.default_rng(0).normal(0, 2, hand.shape)).astype(np.float32)
    joints[30:80, 6:9] = joints[120:140] = np.nan
    joints[140:] += 400
    return joints


def export(path, *options):
    assert main(["export", "-o", str(path), *map(str, options)]) == 0
    return path


@pytest.mark.parametrize("timed", [False, True])
def test_onnx_equals_a_stream(tmp_path, joints, timed):
    options = ["--timed", "--lookahead=2", "--remove-tremor"] if timed else []
    path = export(tmp_path / "step.onnx", "--skeleton=mediapipe21", "--fps=30", *options)
    session = onnxruntime.InferenceSession(path)
    stream = sj.Stream("mediapipe21", 30, lookahead=2 * timed, remove_tremor=timed)
    state = np.zeros(session.get_inputs()[1].shape, np.float32)
    steps = np.float32([1, *np.random.default_rng(0).uniform(0.8, 1.2, 299)]) / 30
    for frame, step, time in zip(joints, steps, np.cumsum(steps, dtype=float), strict=True):
        seconds = {"seconds": step[None]} if timed else {}
        clean, state = session.run(None, {"joints": frame, "state": state} | seconds)
        ready = stream.push(frame, time if timed else None)
        np.testing.assert_allclose(clean, ready[0] if len(ready) else np.nan, atol=0.05)


def in_onnx(function, a, b):
    """Return the result of the function's graph, and the kinds of its nodes."""
    model = to_onnx(lambda *x: [function(*x)], {"a": a.shape, "b": b.shape}, ["result"])
    (result,) = onnxruntime.InferenceSession(model.SerializeToString()).run(None, {"a": a, "b": b})
    return result, {node.op_type for node in model.graph.node}


@pytest.mark.parametrize(
    ("function", "first"), [(dot, (3,)), (cross, (3, 4)), (along, (3, 3, 4)), (scaled, (4,))]
)
def test_a_product_of_vectors_is_exported_without_taking_them_apart(function, first):
    a, b = (np.random.default_rng(len(x)).random(x, np.float32) for x in (first, (3, 4)))
    result, kinds = in_onnx(function, a, b)
    np.testing.assert_allclose(result, function(a, b), atol=1e-6)
    assert not kinds & {"Gather", "Slice", "Concat"}


@pytest.mark.parametrize(
    ("function", "shape"), [(jax.vmap(dot), (3, 3)), (jax.vmap(cross), (4, 3)), (jnp.cross, (3, 3))]
)
def test_a_namesake_of_such_a_product_keeps_its_own_meaning(function, shape):
    a, b = np.random.default_rng(0).random((2, *shape), np.float32)
    np.testing.assert_allclose(in_onnx(function, a, b)[0], function(a, b), atol=1e-6)


def test_a_trained_model_exports_for_jax_as_a_clip_and_as_a_step(tmp_path, tiny_run, joints):
    clip = joints[:30, :14]

    def restored(*options):
        path = export(tmp_path / "model.jax", "--model", tiny_run, *options)
        return jax.export.deserialize(bytearray(path.read_bytes()))

    expected = sj.denoise(clip, model=tiny_run)
    np.testing.assert_allclose(restored("--frames=30").call(clip), expected, atol=0.05)
    step = restored("--lookahead=0")
    clean, _ = step.call(clip[0], np.zeros(step.in_avals[1].shape, np.float32))
    np.testing.assert_allclose(clean, sj.denoise(clip, model=tiny_run, lookahead=0)[0], atol=0.05)


def test_bad_requests_write_nothing(tmp_path, tiny_run, refusal):
    onnx = tmp_path / "step.onnx"
    assert ".onnx or .jax" in refusal("export", "-o", tmp_path / "step.pt")
    assert "--skeleton" in refusal("export", "-o", onnx, "--fps=30")
    assert "--frames is for" in refusal("export", "-o", onnx, "--frames=9")
    assert "as .jax" in refusal("export", "-o", onnx, "--model", tiny_run)
    assert not list(tmp_path.iterdir())
