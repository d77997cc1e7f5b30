"""One table of trackers' faults, and what every entry point must make of each."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from stgae_jax.datasets.generator import generate_hand

FRAMES, FPS, TIP = 150, 30, 8
FRAME = np.arange(FRAMES)
TRUTH = generate_hand(np.random.default_rng(0), FRAMES, FPS) + np.float32([100, 200, 400])
HISS = np.random.default_rng(1).normal(0, 1, TRUTH.shape).astype(np.float32)
TIP_ONLY, ASIDE = np.arange(21) == TIP, np.float32([1, 0, 0])
NOTHING = np.zeros((FRAMES, 21), bool)


class Fault(NamedTuple):
    given: np.ndarray
    truth: np.ndarray = TRUTH
    lost: np.ndarray = NOTHING  # the samples that say nothing of the truth
    empty: np.ndarray = NOTHING  # those that a recording leaves so
    empty_live: np.ndarray = NOTHING  # and a stream, which cannot know how long a gap will be
    needs_future: tuple[int, ...] = ()  # the frames that a stream may get wrong
    time: np.ndarray = FRAME / FPS
    cuts: tuple[int, ...] = ()


def during(start, stop, joints=True):
    return np.isin(FRAME, range(start, stop))[:, None] & joints | NOTHING


def spelled(value, lost, truth=TRUTH, **expected):
    given = np.where(lost[..., None], np.float32(value), truth + HISS)
    return Fault(given, truth, lost, **expected)


def cut(truth, **expected):
    return Fault(truth + HISS, truth, cuts=(70,), **{"needs_future": (70,)} | expected)


def shifted(by, start=70, stop=FRAMES):
    return TRUTH + by * ASIDE * during(start, stop)[..., None]


def long_lost_tip(value):
    lost = during(40, 110, TIP_ONLY)
    return spelled(value, lost, empty=lost, empty_live=during(70, 110, TIP_ONLY))


def false_detection():
    fault = spelled(np.nan, during(60, 74))
    fault.given[66:70] = shifted(400, 66, 70)[66:70]
    return fault


def frozen():
    fault = spelled(np.nan, during(60, 72))
    fault.given[60:72] = fault.given[59]
    return fault


def garbage_at_the_start(garbage):
    fault = spelled(np.nan, during(0, 1), empty=during(0, 1), needs_future=(0,))
    fault.given[0] = garbage
    return fault


def pinned_wrist():
    truth = TRUTH - TRUTH[:, :1]
    fault = spelled(0, during(60, 68) | during(90, 100, TIP_ONLY), truth)
    fault.given[:, 0] = 0
    return fault


def pause():
    lost, truth = during(139, 140), shifted(500, 140)
    return spelled(np.nan, lost, truth, empty=lost, time=FRAME / FPS + 60 * (FRAME >= 140))


def slow_tracker():
    calm, newest = gaussian_filter1d(TRUTH, 3, axis=0), np.maximum((FRAME - 1) // 2 * 2 + 1, 0)
    # A stream shows each pose until the next one comes.
    return Fault((calm + HISS)[newest], calm, needs_future=tuple(FRAME[2::2]))


def another_take():
    other = generate_hand(np.random.default_rng(5), FRAMES, FPS)
    truth = np.where(during(70, FRAMES)[..., None], other - other[70].mean(0) + TRUTH[69, 0], TRUTH)
    return cut(truth, needs_future=tuple(range(70, 79)))


def turn_in_place():
    centre = TRUTH[70].mean(0)
    turned = centre + (TRUTH - centre)[..., [2, 1, 0]] * np.float32([1, 1, -1])
    return cut(
        np.where(during(70, FRAMES)[..., None], turned, TRUTH), needs_future=tuple(range(70, 79))
    )


def cut_with_a_frame_between():
    truth = (shifted(600) + shifted(600, 71)) / 2
    return Fault(truth + HISS, truth, needs_future=(70, 71), cuts=(70, 71))


def keyframes():
    truth = TRUTH[0] + np.interp(FRAME, [40, 70], [0, 90]).astype("f4")[:, None, None] * ASIDE
    return Fault(truth, truth)


FAULTS = {
    "a tip is NaN": spelled(np.nan, during(60, 72, TIP_ONLY)),
    "a tip is zeros": spelled(0, during(60, 72, TIP_ONLY)),
    "a tip is zeros from the start": spelled(
        0, during(0, 12, TIP_ONLY), empty_live=during(0, 12, TIP_ONLY)
    ),
    "the hand is -1": spelled(-1, during(60, 70)),
    "the hand lies on one point": spelled((150, 250, 300), during(60, 70)),
    "the hand lies on a line": spelled(
        np.linspace(0, 99, 21)[:, None] * (1, 2, 3) + 9, during(60, 70)
    ),
    "the tracker freezes": frozen(),
    "a wrist at the origin, and zeros": pinned_wrist(),
    "a tip is NaN for long": long_lost_tip(np.nan),
    "a tip is at a million for long": long_lost_tip(1e6),
    "the hand is gone for long": spelled(
        np.nan, during(40, 110), empty=during(40, 110), empty_live=during(55, 110)
    ),
    "the hand comes late and leaves early": spelled(
        np.nan, ~during(20, 140), empty=~during(20, 140), empty_live=during(0, 20)
    ),
    "the first frame is far away": garbage_at_the_start(TRUTH[0] + 1e6),
    "the first frame is scattered": garbage_at_the_start(1e6 * HISS[0]),
    "a false detection": false_detection(),
    "a small cut": cut(shifted(60)),
    "a cut": cut(shifted(300)),
    "a teleport of 50 m": cut(shifted(50_000)),
    "a cut to another pose": another_take(),
    "a turn in place": turn_in_place(),
    "a cut with a frame between": cut_with_a_frame_between(),
    "keyframes that are held": keyframes(),
    "a tip is at a billion": spelled(1e9, during(60, 72, TIP_ONLY)),
    "a brief sighting after a pause": pause(),
    "a slow tracker": slow_tracker(),
}


def check(fault, result, live):
    """The result is empty where it must be, close where the hand was seen, and near where not."""
    judged = ~np.isin(FRAME, fault.needs_future if live else ())
    empty = fault.empty_live if live else fault.empty
    np.testing.assert_array_equal(np.isnan(result).any(-1)[judged], empty[judged])
    errors = np.linalg.norm(np.nan_to_num(result - fault.truth), axis=-1)[judged]
    lost = fault.lost[judged]
    assert (errors * ~lost).mean(1).max() < 3
    assert errors[lost].max(initial=0) < 100
