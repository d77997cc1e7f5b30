"""Symmetric positive definite systems, safe to solve under `vmap` from several threads.

On a CPU, jaxlib shares a batch of matrices among its threads, and one of those waits for the rest.
Once as many programs do so as there are cores, all wait for ever. So it gets one matrix at a time.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from stgae_jax.motion.shapes import JointMatrix, shape_checked


@shape_checked
def solve_positive(matrix: JointMatrix, target: Float[Array, "N ..."]) -> Float[Array, "N ..."]:
    """Solve `matrix @ x == target`, for an (N, N) matrix and an (N,) or (N, K) target."""
    solve = solver_of(matrix)
    product = partial(jnp.matmul, matrix)
    return jax.lax.custom_linear_solve(product, target, lambda _, x: solve(x), symmetric=True)


def solver_of(matrix: Array) -> Callable[[Array], Array]:
    """Return a solver for `custom_linear_solve`. It has no gradients of its own."""
    factor = _unbatched(factorise)(jax.lax.stop_gradient(matrix))
    return partial(_unbatched(substitute), factor)


# Each half of a solve is jitted, so that it is one named call, which an exporter can replace.
@jax.jit
def factorise(matrix: Array) -> Array:
    # The matrix is symmetric, and its transpose is already in LAPACK's order.
    return jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)


@jax.jit
def substitute(factor: Array, target: Array) -> Array:
    return jax.scipy.linalg.cho_solve((factor, True), target)


def _unbatched(function: Callable[..., Array]) -> Callable[..., Array]:
    on_cpu = jax.default_backend() == "cpu"
    return jax.custom_batching.sequential_vmap(function) if on_cpu else function
