"""The moves and the errors that the default and live models learn from."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from stgae_jax import Skeleton
from stgae_jax.datasets.config import GeneratedConfig
from stgae_jax.datasets.smooth_motion import keyframed, with_grips, with_pinches
from stgae_jax.datasets.sources import generated
from stgae_jax.datasets.tracker_errors import fitted
from stgae_jax.datasets.turning_axes import turning_axes
from stgae_jax.motion.geometry import HAND_SPREAD

PARENTS, CHILDREN = np.transpose(Skeleton.named("mediapipe21").bones)
rngs = st.integers(0, 9999).map(np.random.default_rng)


def bones(hand):
    return np.linalg.norm(hand[:, CHILDREN] - hand[:, PARENTS], axis=-1)


def test_a_pinch_brings_the_thumb_to_a_fingertip_and_leaves_the_wrist(hand):
    still = np.repeat(hand[:1], 600, 0)
    for seed in range(5):
        pinched = with_pinches(np.random.default_rng(seed), still, 60)
        gaps = np.linalg.norm(pinched[:, [8, 12]] - pinched[:, [4]], axis=-1)
        assert (gaps / gaps.max(0)).min() < 0.2
        np.testing.assert_array_equal(pinched[:, 0], still[:, 0])


@given(rngs)
def test_a_grip_moves_the_fingers_and_keeps_their_bones(hand, rng):
    gripping = with_grips(rng, hand, 30)
    assert np.abs(gripping - hand).max() > 2
    np.testing.assert_allclose(bones(gripping), bones(hand), atol=0.01)


@given(rngs)
def test_an_animation_goes_straight_between_its_keys(hand, rng):
    bends = np.abs(np.diff(keyframed(rng, hand, 30), 2, axis=0)).max((1, 2))
    assert (bends < 1e-3).mean() > 0.5


@given(rngs)
def test_a_fitted_tracker_moves_joints_more_than_it_stretches_bones(hand, rng):
    jitter = fitted(rng, hand, 30).jitter
    stretch = np.abs(bones(hand + jitter) - bones(hand)).mean()
    assert stretch < 0.2 * np.linalg.norm(jitter, axis=-1).mean()


@given(rngs)
def test_noisy_axes_are_still_those_of_a_rotation(hand, rng):
    truth, error = turning_axes(rng, hand)
    axes = (truth + error)[np.isfinite(error).all((1, 2))] / HAND_SPREAD
    assert np.nanmax(np.abs(error)) > 0.1
    np.testing.assert_allclose(axes @ axes.mT - np.eye(3), 0, atol=1e-4)
    np.testing.assert_allclose(np.linalg.det(axes), 1, atol=1e-4)


def test_a_share_of_the_sequences_are_axes():
    config = GeneratedConfig(("nyu14",), sequences=40, frames=32, smooth=True, axes_share=0.5)
    sizes = [len(sequence.skeleton) for sequence in generated(config, 0)]
    assert set(sizes) == {3, 14}
    assert 10 < sizes.count(3) < 30
