import jax
import numpy as np
import pytest

from stgae_jax.nn.layers import GraphConv, convolve, convolve_by_taps, pool


def plain_convolution(x, kernel):
    layout = ("NWC", "WIO", "NWC")
    return jax.lax.conv_general_dilated(x, kernel, (1,), "SAME", dimension_numbers=layout)


@pytest.mark.parametrize("form", [convolve, convolve_by_taps])
@pytest.mark.parametrize(
    ("frames", "taps", "width"), [(1, 9, 3), (41, 4, 3), (9, 9, 8), (25, 4, 8)]
)
def test_each_form_of_convolution_has_the_plain_value_and_gradients(form, frames, taps, width):
    rng = np.random.default_rng(0)
    shapes = (2, frames, width), (taps, width, 5), (2, frames, 5)
    x, kernel, pull = (rng.normal(size=shape).astype(np.float32) for shape in shapes)

    def with_gradients(function):
        value, backward = jax.vjp(function, x, kernel)
        return value, *backward(pull)

    with jax.default_matmul_precision("highest"):
        results = jax.jit(lambda: [with_gradients(f) for f in (form, plain_convolution)])()
    for ours, plain in zip(*results, strict=True):
        np.testing.assert_allclose(ours, plain, atol=1e-4)


@pytest.mark.parametrize("features", [2, 6])
def test_the_three_kinds_of_graph_agree(features):
    rng = np.random.default_rng(0)
    x, neighbours = rng.normal(size=(5, 4, 3)), rng.integers(5, size=(5, 2))
    params = {"mix": {"kernel": rng.normal(size=(6, features))}}
    params["bias"] = rng.normal(size=(2, features))
    matrix = np.eye(5)[neighbours]
    with jax.default_matmul_precision("highest"):
        first, *others = (
            GraphConv(features).apply({"params": params}, x, graph)
            for graph in (neighbours, matrix, np.stack([matrix] * 4))
        )
    for other in others:
        np.testing.assert_allclose(other, first, atol=1e-4)


def test_pooling_spreads_its_gradient_evenly():
    gradient = jax.grad(lambda x: pool(x, 4)[0, 1, 0])(np.ones((1, 8, 1)))
    assert gradient.ravel().tolist() == [0] * 4 + [0.25] * 4
