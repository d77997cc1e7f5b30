"""The physical hand's fit and GeneOH, against the time that the recording plays."""

from collections.abc import Iterator

import numpy as np
from timing import Row, fastest, noisy_hand

import stgae_jax as sj
from stgae_jax.methods.geneoh.evaluation import drifting, generated_grasp


def rows() -> Iterator[Row]:
    """Yield the times of `fit_hand` and `denoise_grasp`."""
    hand, rng = noisy_hand(1800, 30), np.random.default_rng(0)
    (time,) = fastest(lambda: sj.fit_hand(hand, "mediapipe21"), rounds=3)
    yield Row("fit_hand, 1,800 frames", "their time at 30 fps", time, 60_000)
    joints, ball = generated_grasp(rng, 60)
    noisy = drifting(rng, joints)
    (time,) = fastest(lambda: sj.denoise_grasp(noisy, ball), rounds=3)
    yield Row("denoise_grasp, 60 frames", "their time at 30 fps", time, 2000)
