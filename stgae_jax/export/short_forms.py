"""Our arithmetic in fewer operations, for runtimes that do not fuse them and so pay for each.

`motion.vectors` and `motion.linear` are written for XLA. When `onnx_graph` meets a call of one of
their functions, it translates the short form from here in its place. As there, a vector's three
components lie along the first axis.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from stgae_jax.motion import linear, vectors

# (3, 9): it takes the nine products a[i] * b[j] to the cross product of a and b.
_LEVI_CIVITA = np.cross(np.eye(3)[:, None], np.eye(3)).reshape(9, 3).T.astype(np.float32)


def short_form_of(name: str, call: ClosedJaxpr) -> ClosedJaxpr | None:
    """Return the short form of a jitted call in a trace, or None if it has none."""
    for usual, short in _SHORT_FORMS.items():
        if name == usual.__name__ and _is_trace_of(usual, call):
            return jax.make_jaxpr(short)(*call.in_avals)
    return None


def _is_trace_of(function: Any, call: ClosedJaxpr) -> bool:
    """Tell whether a traced call is of this very function, by tracing it again and comparing.

    The name is not enough: `jnp.cross` has it too, and so has what `vmap` or `grad` made of it.
    """
    try:
        return str(function.trace(*call.in_avals).jaxpr) == str(call)
    except (AssertionError, TypeError, ValueError):  # it does not take such arguments
        return False


def _dot(a: Array, b: Array) -> Array:
    """Return the dot product of (3, ...) vectors, as one product and one sum."""
    return jnp.multiply(*_aligned(a, b)).sum(0)


def _cross(a: Array, b: Array) -> Array:
    """Return the cross product of (3, ...) vectors, as an outer product and one matrix product."""
    a, b = _aligned(a, b)
    products = a[:, None] * b[None]
    return jnp.matmul(_LEVI_CIVITA, products.reshape(9, -1)).reshape(products.shape[1:])


def _along(shape: Array, x: Array) -> Array:
    """Multiply (3, ...) vectors by `shape`: one (3, 3) matrix for all, or (3, 3, ...) for each."""
    return jnp.tensordot(shape, x, 1) if shape.ndim == 2 else _dot(shape.swapaxes(0, 1), x[:, None])


def _aligned(*operands: Array) -> list[Array]:
    """Give vectors as many axes each, so that they broadcast as their components do."""
    most = max(x.ndim for x in operands)
    return [jnp.expand_dims(x, range(1, 1 + most - x.ndim)) for x in operands]


def _inverse(matrix: Array) -> Array:
    """Invert a positive definite matrix by the sweep operator (Goodnight, 1979).

    It needs no pivoting. With the diagonal scaled to 1 and then taken off, each sweep is one
    update of rank 1.
    """
    eye = np.eye(len(matrix), dtype=np.float32)
    scale = 1 / jnp.sqrt((matrix * eye).sum(0))
    scales = scale[:, None] * scale
    swept = scales * matrix - eye
    for k in range(len(matrix)):
        row = swept[k : k + 1]
        swept = jnp.tensordot(row, row / (-1 - row[:, k : k + 1]), (0, 0)) + swept
    return scales * (eye - swept)


_SHORT_FORMS: dict[Any, Callable[..., Array]] = {
    vectors.dot: _dot,
    vectors.scaled: lambda weight, x: weight[None] * x,
    vectors.cross: _cross,
    vectors.along: _along,
    # ONNX has no Cholesky factor, so `factorise` gives the inverse and `substitute` applies it.
    linear.factorise: _inverse,
    linear.substitute: jnp.matmul,
}
