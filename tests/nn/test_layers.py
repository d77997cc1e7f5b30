import jax
import jax.numpy as jnp
import numpy as np
import onnxruntime
import pytest

from stgae_jax.export.onnx_graph import to_onnx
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


@pytest.mark.parametrize("shape", [(5, 2, 5), (4, 5, 2, 5)])
def test_a_graph_convolution_has_the_plain_gradient_of_its_kernel(shape):
    rng = np.random.default_rng(0)
    x, graph, pull = (np.float32(rng.normal(size=s)) for s in [(5, 4, 3), shape, (5, 4, 3)])

    def loss(kernel):
        params = {"mix": {"kernel": kernel}, "bias": np.zeros((2, 3))}
        return (GraphConv(3).apply({"params": params}, x, graph) * pull).sum()

    plain = np.einsum("tvkw,wtc,vtd->kcd", np.broadcast_to(graph, (4, 5, 2, 5)), x, pull)
    with jax.default_matmul_precision("highest"):
        ours = jax.jit(jax.grad(loss))(np.ones((6, 3)))
    np.testing.assert_allclose(ours, plain.reshape(6, 3), atol=1e-4)


def test_a_graph_convolution_exports_and_has_forward_and_second_derivatives():
    rng = np.random.default_rng(0)
    x, kernel, graph = (np.float32(rng.normal(0, 0.5, s)) for s in [(3, 2, 2), (4, 2), (3, 2, 3)])

    def ours(x, kernel):
        params = {"mix": {"kernel": kernel}, "bias": jnp.zeros((2, 2))}
        for each in (graph, np.stack([graph] * 2)):
            x = jnp.tanh(GraphConv(2).apply({"params": params}, x, each))
        return x

    def plain(x, kernel):
        for _ in range(2):
            x = jnp.tanh(jnp.einsum("vkw,wtc,kcd->vtd", graph, x, kernel.reshape(2, 2, 2)))
        return x

    def derivatives(function):
        gradient = jax.grad(lambda *inputs: function(*inputs).sum(), (0, 1))
        pairs = (jax.jacfwd, function), (jax.jacfwd, gradient), (jax.jacrev, gradient)
        return jax.tree.leaves([jacobian(f, (0, 1))(x, kernel) for jacobian, f in pairs])

    with jax.default_matmul_precision("highest"):
        expected, *results = jax.jit(lambda: (plain(x, kernel), *map(derivatives, (ours, plain))))()
    for our_derivative, plain_derivative in zip(*results, strict=True):
        np.testing.assert_allclose(our_derivative, plain_derivative, atol=1e-4)

    model = to_onnx(lambda x: [ours(x, kernel)], {"x": x.shape}, ["y"])
    (exported,) = onnxruntime.InferenceSession(model.SerializeToString()).run(None, {"x": x})
    np.testing.assert_allclose(exported, expected, atol=1e-5)


def test_pooling_spreads_its_gradient_evenly():
    gradient = jax.grad(lambda x: pool(x, 4)[0, 1, 0])(np.ones((1, 8, 1)))
    assert gradient.ravel().tolist() == [0] * 4 + [0.25] * 4
