import jax
import numpy as np
from scipy import stats

from stgae_jax.training.prng import GENERATOR


def test_draws_are_uniform_and_related_keys_are_independent():
    roots = [jax.random.key(seed, impl=GENERATOR) for seed in (0, 1)]
    keys = [
        *roots,
        *jax.random.split(roots[0], 3),
        *(jax.random.fold_in(roots[0], i) for i in (0, 1)),
    ]
    draws = np.array([jax.random.uniform(key, (100_000,)) for key in keys])
    assert min(stats.kstest(row, "uniform").pvalue for row in draws) > 1e-3
    shifted = [np.roll(draws[0], lag) for lag in (1, 2, 32, 1024)]
    assert np.abs(np.triu(np.corrcoef([*draws, *shifted]), 1)).max() < 0.015


def test_the_keys_of_a_long_run_never_repeat():
    root = jax.random.key(0, impl=GENERATOR)
    keys = jax.vmap(lambda step: jax.random.split(jax.random.fold_in(root, step), 8))(
        np.arange(50_000)
    )
    data = np.asarray(jax.random.key_data(keys)).reshape(-1, 2)
    assert len(np.unique(data.view(np.uint64))) == len(data)
    firsts = jax.vmap(jax.random.uniform)(keys.ravel())
    assert stats.kstest(np.asarray(firsts), "uniform").pvalue > 1e-3
