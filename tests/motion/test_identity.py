import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from stgae_jax.datasets.generator import generate_hand
from stgae_jax.motion.continuity import find_cuts, find_false_detections, usual_size
from stgae_jax.motion.identity import find_duplicates, slots_of_hands


def swapped_frames(hands, fps):
    """Mark the frames in which the first of two hands is found in the second slot."""
    return slots_of_hands(hands, fps)[:, 0] == 1


def false_frames(hand, fps):
    return find_false_detections(hand, np.arange(len(hand)) / fps, usual_size(hand))


def cuts(hand, fps):
    return np.flatnonzero(find_cuts(hand, np.arange(len(hand)) / fps, usual_size(hand))).tolist()


def two_hands(seed):
    """Return (120, 2, 21, 3): two noisy hands at 60 fps, 300 mm apart on each axis."""
    rng = np.random.default_rng(seed)
    hands = np.stack([generate_hand(rng, 120, 60) for _ in range(2)], 1)
    return hands + np.array([0, 300])[:, None, None] + rng.normal(0, 2, hands.shape)


@given(seed=st.integers(0, 99), start=st.integers(0, 80), length=st.integers(0, 40))
def test_a_swapped_span_is_found(seed, start, length):
    hands, swapped = two_hands(seed), np.isin(range(120), range(start, start + length))
    hands[swapped] = hands[swapped, ::-1]
    np.testing.assert_array_equal(swapped_frames(hands, 60), swapped)


def test_a_lone_hand_that_a_logger_puts_first_is_found():
    hands = two_hands(0)
    hands[20:100, 0], hands[20:100, 1] = hands[20:100, 1], np.nan
    assert np.flatnonzero(swapped_frames(hands, 60)).tolist() == list(range(20, 100))


def test_a_leap_to_where_the_other_hand_later_shows_is_that_hand():
    hands = two_hands(0)
    hands[:40, 1] = hands[60:, 0] = np.nan
    hands[30:40, 0] = two_hands(0)[30:40, 1]
    assert np.flatnonzero(swapped_frames(hands, 60)).tolist() == list(range(30, 40))


def test_hands_that_cross_or_are_never_seen_are_left():
    hands = two_hands(0)[:1] - np.array([0, 300])[:, None, None] + np.zeros((120, 1, 1, 1))
    hands[..., 0] += np.linspace(-200, 200, 120)[:, None, None] * np.array([1, -1])[:, None]
    assert not swapped_frames(hands, 60).any()
    hands[:, 1] = np.nan
    assert not swapped_frames(hands, 60).any()


@given(seed=st.integers(0, 20), count=st.integers(3, 5))
def test_any_number_of_hands_keep_their_identities(seed, count):
    rng = np.random.default_rng(seed)
    pairs = [two_hands(seed + i) + np.array([700 * i, 0, 0]) for i in range(3)]
    hands = np.hstack(pairs)[:, :count]
    hands[50:60, 0] = np.nan
    seen = hands.copy()
    for start in (10, 45, 90):
        seen[start : start + 12] = hands[start : start + 12, rng.permutation(count)]
    slots = slots_of_hands(seen, 60)
    np.testing.assert_array_equal(np.take_along_axis(seen, slots[..., None, None], 1), hands)


def test_labels_that_flip_as_two_hands_cross_are_put_back():
    hands = np.tile(two_hands(0)[0, 0], (120, 2, 1, 1))
    hands[..., 0] += np.linspace(-380, 220, 120)[:, None, None] * np.array([1, -1])[:, None]
    hands[76:] = hands[76:, ::-1].copy()
    assert np.flatnonzero(swapped_frames(hands, 60)).tolist() == list(range(76, 120))


@given(seed=st.integers(0, 30), start=st.integers(46, 60), length=st.integers(1, 8))
def test_a_far_detection_in_a_gap_is_false_and_a_glimpse_of_the_hand_is_not(seed, start, length):
    whole, glimpse = two_hands(seed)[:, 0], np.isin(range(120), range(start, start + length))
    hand = whole.copy()
    hand[45:70] = np.nan
    hand[glimpse] = whole[glimpse]
    assert not false_frames(hand, 60).any()
    hand[glimpse] += 400
    np.testing.assert_array_equal(false_frames(hand, 60), glimpse)


@given(
    seed=st.integers(0, 99),
    frame=st.integers(3, 116),
    power=st.floats(-4, 4),
    lost=st.integers(0, 2),
)
def test_a_step_that_stays_is_a_cut_in_any_unit(seed, frame, power, lost):
    hand = two_hands(seed)[:, 0]
    assert cuts(hand * 10**power, 60) == []
    hand[frame:] += 200
    hand[max(frame - lost, 3) : frame] = np.nan
    assert cuts(hand * 10**power, 60) == [frame]


@given(seed=st.integers(0, 99), frames=st.integers(1, 20))
def test_a_step_that_is_undone_a_jab_and_heavy_noise_are_no_cuts(seed, frames):
    glitch, jab, noisy = two_hands(seed)[None, :, 0].repeat(3, 0)
    glitch[50 : 50 + frames] += 200
    jab[50:] += 100 * np.arange(1, 71).clip(max=frames + 2)[:, None, None]
    noisy[..., 2] += np.random.default_rng(seed).normal(0, 40, (120, 1))
    assert cuts(glitch, 60) == cuts(jab, 60) == cuts(noisy, 60) == []


def test_of_two_slots_that_coincide_the_one_that_appears_there_is_the_duplicate():
    hands = two_hands(0)
    closeness = np.interp(range(120), [20, 50, 60, 90], [0, 1, 1, 0])[:, None, None]
    hands[:, 1] += closeness * (hands[:, 0] + 1 - hands[:, 1])
    assert not find_duplicates(hands).any()
    hands[:50, 1] = hands[60:, 1] = np.nan
    assert np.argwhere(find_duplicates(hands)).tolist() == [[x, 1] for x in range(50, 60)]
