"""Hands in everyday postures, and films of them."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import stgae_jax as sj
from stgae_jax.datasets.postures import TRACKED_SHAPE, everyday_postures, hand_from_every_side
from stgae_jax.datasets.real_arms import palm_axes
from stgae_jax.kinematics.forward import forward_kinematics

POSTURES = everyday_postures(np.random.default_rng(0), 1000)


def test_there_are_open_hands_fists_pointing_and_pinches_within_the_limits():
    assert ((sj.Hand.limits[:, 0] <= POSTURES) & (sj.Hand.limits[:, 1] >= POSTURES)).all()
    bends = np.degrees(POSTURES[:, 5:].reshape(-1, 4, 4)[..., 1:].sum(2))
    straight, curled = bends < 40, bends > 150
    tips = forward_kinematics(POSTURES, TRACKED_SHAPE).points[:, [4, 8]]
    pinching = np.linalg.norm(tips[:, 0] - tips[:, 1], axis=-1) < 20
    for kind in (straight.all(1), curled.all(1), straight[:, 0] & curled[:, 1:].all(1), pinching):
        assert kind.mean() > 0.01


@given(seed=st.integers(0, 9999))
def test_a_hand_keeps_its_bones_and_moves_without_jumps(seed):
    hand = hand_from_every_side(np.random.default_rng(seed), 120, 60, POSTURES)
    parents, children = np.transpose(sj.Skeleton.named("mediapipe21").bones)
    assert np.linalg.norm(hand[:, children] - hand[:, parents], axis=-1).std(0).max() < 0.01
    assert np.linalg.norm(np.diff(hand, axis=0), axis=-1).mean(1).max() < 30


def test_right_hands_are_seen_from_every_side():
    rng = np.random.default_rng(0)
    hands = np.concatenate([hand_from_every_side(rng, 2, 30, POSTURES) for _ in range(100)])
    out_of_palm = palm_axes(hands)[:, 2]
    assert np.histogram(out_of_palm[:, 2], 5, (-1, 1))[0].min() > 10
    assert ((hands[:, 8::4] - hands[:, 5::4]) @ out_of_palm[..., None]).mean() > 10
