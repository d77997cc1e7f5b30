"""Solving symmetric positive definite systems, safely under `vmap` from several threads.

The Kalman filters, the networks and the inverse kinematics solve their small systems here.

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
    """Solve `matrix @ x == target` for x, by Cholesky's factorisation.

    The (N, N) matrix must be symmetric and positive definite. The target is (N,) or (N, K). The
    result is differentiable with respect to both.
    """
    solve = solver_of(matrix)
    product = partial(jnp.matmul, matrix)
    return jax.lax.custom_linear_solve(product, target, lambda _, x: solve(x), symmetric=True)


@jax.custom_jvp
def invert_positive(matrix: JointMatrix) -> JointMatrix:
    """Invert a small, symmetric and positive definite matrix, by Gauss-Jordan elimination.

    Such a matrix needs no pivoting. Unlike `solve_positive` this needs no LAPACK, for which a
    process must first import SciPy.
    """

    def eliminate(rows: Array, index: Array) -> tuple[Array, None]:
        """Clear one column of [matrix | identity], but for a 1 in the row of the same index."""
        pivot_row = rows[index] / rows[index, index]
        return (rows - rows[:, index, None] * pivot_row).at[index].set(pivot_row), None

    count = len(matrix)
    rows = jnp.hstack([matrix, jnp.eye(count, dtype=matrix.dtype)])
    return jax.lax.scan(eliminate, rows, jnp.arange(count))[0][:, count:]


invert_positive.defjvps(lambda change, inverse, _: -inverse @ change @ inverse)


def solver_of(matrix: Array) -> Callable[[Array], Array]:
    """Factorise a positive definite matrix, and return a function that solves it for any target.

    No gradient reaches the matrix. Pass the function to `jax.lax.custom_linear_solve` to get one.
    """
    factor = _unbatched(factorise)(jax.lax.stop_gradient(matrix))
    return partial(_unbatched(substitute), factor)


# Each half of a solve is jitted, so that it is one named call, which an exporter can replace.
@jax.jit
def factorise(matrix: Array) -> Array:
    """Return the lower triangular Cholesky factor L, for which `L @ L.T == matrix`."""
    # The matrix is symmetric, and its transpose is already in LAPACK's order.
    return jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)


@jax.jit
def substitute(factor: Array, target: Array) -> Array:
    """Solve `factor @ factor.T @ x == target` for x, by forward and back substitution."""
    return jax.scipy.linalg.cho_solve((factor, True), target)


def _unbatched(function: Callable[..., Array]) -> Callable[..., Array]:
    """Make `vmap` loop over a function on a CPU, where a batched LAPACK call can deadlock."""
    on_cpu = jax.default_backend() == "cpu"
    return jax.custom_batching.sequential_vmap(function) if on_cpu else function
