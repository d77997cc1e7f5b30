import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from stgae_jax import Skeleton
from stgae_jax.motion.gaps import fill_gaps, unfillable
from stgae_jax.motion.missing import find_lost, find_missing

HAND = Skeleton.named("mediapipe21")
fill_in_jax = jax.jit(fill_gaps, static_argnums=2)


@given(seed=st.integers(0, 999), share=st.floats(0, 1))
def test_filling_keeps_what_was_seen_and_agrees_in_numpy_and_jax(hand, seed, share):
    missing = np.random.default_rng(seed).random((40, 21)) < share
    joints = np.where(missing[..., None], np.nan, hand[:40])
    filled = fill_gaps(joints, missing, HAND)
    assert np.isfinite(filled).all()
    np.testing.assert_array_equal(filled[~missing], joints[~missing])
    np.testing.assert_allclose(fill_in_jax(joints, missing, HAND), filled, atol=0.01)


def test_a_lost_finger_and_a_lost_wrist_travel_with_the_hand(hand):
    rigid = hand[0] + 100 * np.sin(np.arange(40) / 3)[:, None, None]
    joints = rigid.copy()
    joints[5:30, 6:9], joints[20:, 0, 1] = np.nan, np.inf
    np.testing.assert_allclose(fill_gaps(joints, find_missing(joints), HAND), rigid, atol=1e-6)


def test_a_distant_sample_is_lost_unless_the_hand_travelled_there(hand):
    joints = hand.copy()
    joints[7, 3] = 1e9
    assert np.argwhere(find_lost(joints, HAND)).tolist() == [[7, 3]]
    walk = 5000 * (np.arange(300) - 280).clip(0)[:, None, None]
    assert not find_lost(hand + walk, HAND).any()


def test_only_gaps_beyond_the_limit_are_unfillable():
    missing = np.array([1, 1, 0, 1, 1, 1, 0, 1], bool)
    assert unfillable(missing, 2).tolist() == [0, 0, 0, 1, 1, 1, 0, 0]
    assert not unfillable(missing, None).any()
    assert unfillable(np.ones(3, bool), None).all()
