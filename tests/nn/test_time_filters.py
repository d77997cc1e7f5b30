import jax
import numpy as np

from stgae_jax.nn.time_filters import low_passes, smooth


def test_the_smoother_minimises_its_objective():
    rng = np.random.default_rng(0)
    x, trust = rng.normal(size=(3, 2, 32)), rng.lognormal(0, 2, (2, 32))
    first, second = (np.diff(np.eye(32), order, axis=0) for order in (1, 2))
    stiffness = second.T @ second + (2 * np.pi * 0.6 / 30) ** 2 * first.T @ first
    result = np.asarray(jax.jit(smooth)(x, trust, 30.0))
    np.testing.assert_allclose(trust * (result - x) + result @ stiffness, 0, atol=1e-3)


def test_low_passes_part_slow_from_quick_motion():
    time = np.arange(128) / 30
    slow, quick = 5 * time + np.sin(2 * np.pi * time), np.sin(2 * np.pi * 9 * time)
    (result,) = low_passes(slow + quick, 30.0, np.array([3.0]))
    np.testing.assert_allclose(result[10:-10], slow[10:-10], atol=0.03)
