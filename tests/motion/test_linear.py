import re

import jax
import jax.numpy as jnp
import numpy as np

from stgae_jax.motion.linear import invert_positive, solve_positive

ROOTS, TARGETS = np.random.default_rng(0).normal(size=(2, 5, 7, 7)).astype(np.float32)


def total(solve):
    """Return a jitted function for the value and the gradients of a sum over a batch of solves."""

    def one(root, target):
        return jnp.sin(solve(root @ root.T + jnp.eye(7), target)).sum()

    return jax.jit(jax.value_and_grad(lambda *x: jax.vmap(one)(*x).sum(), (0, 1)))


def test_values_and_gradients_are_those_of_a_general_solver():
    ours, theirs = (total(x)(ROOTS, TARGETS) for x in (solve_positive, jnp.linalg.solve))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-3), ours, theirs)


def test_the_inverse_and_its_gradient_are_those_of_a_general_solver_without_lapack():
    by_inverse = total(lambda matrix, target: invert_positive(matrix) @ target)
    ours, theirs = (x(ROOTS, TARGETS) for x in (by_inverse, total(jnp.linalg.solve)))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-3), ours, theirs)
    assert "lapack" not in by_inverse.lower(ROOTS, TARGETS).as_text()


def test_lapack_never_gets_a_batch():
    def batched(solve):
        lines = total(solve).lower(ROOTS, TARGETS).as_text().splitlines()
        return [line for line in lines if re.search("@lapack.*tensor<5x", line)]

    assert not batched(solve_positive)
    assert batched(jnp.linalg.solve) or jax.default_backend() != "cpu"
