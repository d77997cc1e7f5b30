"""Symmetric positive definite systems, safe to solve under `vmap` from several threads.

On a CPU, jaxlib shares a batch of matrices among its threads, and one of those waits for the rest.
Once as many programs do so as there are cores, all wait for ever. So it gets one matrix at a time.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stgae_jax.motion.shapes import JointMatrix, shape_checked
from stgae_jax.motion.vectors import FEW_OPERATIONS


@shape_checked
def solve_positive(matrix: JointMatrix, target: Float[Array, "N ..."]) -> Float[Array, "N ..."]:
    """x with `matrix @ x == target`, for an (N, N) matrix and an (N,) or (N, K) target."""
    solve = solver_of(matrix)
    product = partial(jnp.matmul, matrix)
    return jax.lax.custom_linear_solve(product, target, lambda _, x: solve(x), symmetric=True)


def solver_of(matrix: Array) -> Callable[[Array], Array]:
    """It has no gradients of its own, and is meant for `custom_linear_solve`."""
    if FEW_OPERATIONS.get():
        return partial(jnp.matmul, _inverse(matrix))
    # The matrix is symmetric, and its transpose is already in LAPACK's order.
    factor = _unbatched(_factor)(jax.lax.stop_gradient(matrix).T)
    return partial(_unbatched(_substitute), factor)


def _inverse(matrix: Array) -> Array:
    """By the sweep operator (Goodnight, 1979), which needs no pivoting here.

    With the diagonal scaled to 1 and then taken off, each sweep is one update of rank 1.
    """
    eye = np.eye(len(matrix), dtype=np.float32)
    scale = 1 / jnp.sqrt((matrix * eye).sum(0))
    scales = scale[:, None] * scale
    swept = scales * matrix - eye
    for k in range(len(matrix)):
        row = swept[k : k + 1]
        swept = jnp.tensordot(row, row / (-1 - row[:, k : k + 1]), (0, 0)) + swept
    return scales * (eye - swept)


def _factor(matrix: Array) -> Array:
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def _substitute(factor: Array, target: Array) -> Array:
    return jax.scipy.linalg.cho_solve((factor, True), target)


def _unbatched(function: Callable[..., Array]) -> Callable[..., Array]:
    on_cpu = jax.default_backend() == "cpu"
    return jax.custom_batching.sequential_vmap(function) if on_cpu else function
