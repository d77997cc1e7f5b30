"""Smooth hand motion with quick moves that are real: keystrokes, taps, jabs, waves, tremors.

All of it has a run-up, and no bone changes its length. Hands are (T, 21, 3) in mm.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.interpolate import CubicSpline, make_interp_spline
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from stgae_jax.datasets.config import GeneratedConfig
from stgae_jax.datasets.generator import generate_hand, replay_hand
from stgae_jax.datasets.real_arms import Wrist, carried
from stgae_jax.datasets.signals import drift
from stgae_jax.datasets.windows import Sequence

_FINGER_SHARES = (0.17, 0.4, 0.21, 0.11, 0.11)
_FINGER_LENGTH = 90.0  # mm
_BRIEFEST_PINCH = 0.06  # seconds
_GRIP_SECONDS = 0.12, 0.5  # for a hand to close or to open
_KEYFRAME_SECONDS = 0.15, 1.5  # between an animation's keys
_PLAIN_BLUR = 0.025, 0.06  # seconds, which take the snaps and tremors out of a generated hand
_CALM_SHARE, _SLOWEST = 0.35, 30.0


class Repertoire(NamedTuple):
    chances: tuple[float, ...]  # of keystrokes, taps, jabs, waves and a tremor
    longest: float  # a keystroke or a jab lasts up to so many times the shortest
    widest: float  # scales the largest tap and tremor


EVERYDAY = Repertoire((0.3, 0.25, 0.22, 0.08, 0.17), 2.6, 1.0)
NOISE_LIKE = Repertoire((0.4, 0.55, 0.35, 0, 0.15), 1.5, 0.6)
"""The briefest and smallest moves, which are the easiest to mistake for noise."""


def with_quick_moves(
    rng: Generator, hand: np.ndarray, fps: float, repertoire: Repertoire = EVERYDAY
) -> np.ndarray:
    """A random choice of these moves, on top of the hand's own motion."""
    time, (chances, longest, widest) = np.arange(len(hand)) / fps, repertoire
    strokes, taps, jabs, waves, tremor = rng.random(5) < chances
    for _ in range(strokes * rng.integers(1, 4)):
        reach = _log_uniform(rng, 10, 55) * rng.choice([1, 1, -1])
        hand = _bent(rng, hand, reach * _pulses(rng, time, max(0.085, 2.8 / fps), longest))
    for _ in range(taps * rng.integers(1, 3)):
        hertz = _log_uniform(rng, 3, 11)
        reach = _log_uniform(rng, 1, widest * 60 / hertz)
        hand = _bent(rng, hand, reach * rhythm(rng, time, hertz))
    for _ in range(jabs * rng.integers(1, 3)):
        pulses = _pulses(rng, time, max(0.12, 3.7 / fps), longest)
        hand = _moved(rng, hand, _log_uniform(rng, 15, 160) * pulses, 0.3 * rng.integers(2))
    if waves:
        hand = _moved(rng, hand, rng.uniform(10, 50) * rhythm(rng, time, rng.uniform(1.5, 4)), 1.5)
    if tremor:
        hertz = _log_uniform(rng, 3.5, 11)
        reach = _log_uniform(rng, 0.5, widest * 50 / hertz)
        hand = _moved(rng, hand, reach * rhythm(rng, time, hertz), _log_uniform(rng, 0.2, 4))
    return hand.astype(np.float32)


def with_straight_tremor(rng: Generator, hand: np.ndarray, fps: float) -> np.ndarray:
    """The hand shakes along one line. Only its rhythm tells that from a camera's depth noise."""
    wave = rhythm(rng, np.arange(len(hand)) / fps, rng.uniform(5, 10.5))
    return _moved(rng, hand, _log_uniform(rng, 2, 12) * wave, 0).astype(np.float32)


def with_slow_swing(rng: Generator, hand: np.ndarray, fps: float) -> np.ndarray:
    """Let a finger bend to and fro. Through a tracker, its bones shrink and grow meanwhile."""
    time, finger = np.arange(len(hand)) / fps, rng.choice(5, p=_FINGER_SHARES)
    wave = (1 + np.tanh(rng.uniform(0.5, 2) * rhythm(rng, time, _log_uniform(rng, 0.25, 1.5)))) / 2
    reach = _log_uniform(rng, 6, 150)
    hand = _bent(rng, hand, reach * wave, finger)
    joints = slice(4 * finger + 1, 4 * finger + 5)
    bones = np.diff(hand[:, joints], axis=1)
    errors = rng.uniform(-0.5, 0.2, (3, 1)) * bones + rng.normal(0, 4, (3, 3))
    errors *= min(1, reach / _FINGER_LENGTH * 2)
    hand[:, joints][:, 1:] += rng.random() * wave[:, None, None] * np.cumsum(errors, 1)
    return hand


def with_pinches(rng: Generator, hand: np.ndarray, fps: float) -> np.ndarray:
    """Let the thumb meet a fingertip now and then, and part again at once.

    The joints go straight there, since a tracker does not keep the bones of so quick a move.
    """
    closed = _pulses(rng, np.arange(len(hand)) / fps, max(_BRIEFEST_PINCH, 3.5 / fps), 2.5)
    tip, of_thumb = rng.choice([8, 12], p=(0.8, 0.2)), rng.uniform(0.2, 0.6)
    along_finger, shares = np.linspace(0, 1, 4) ** rng.uniform(0.8, 2), np.zeros(21)
    shares[1:5], shares[tip - 3 : tip + 1] = of_thumb * along_finger, (of_thumb - 1) * along_finger
    apart = hand[:, [tip]] - hand[:, [4]]
    return hand + (np.minimum(closed * 1.2, 1)[:, None] * shares)[..., None] * apart


def with_grips(rng: Generator, hand: np.ndarray, fps: float) -> np.ndarray:
    """Let the hand close and open briskly, with all fingers at once or one after another."""
    time, hertz = np.arange(len(hand)) / fps, _log_uniform(rng, 0.3, 1.6)
    wave, reach = rhythm(rng, time, hertz), rng.uniform(50, 170)
    # A tanh goes from a tenth to nine tenths of its way in 2.2 units.
    steepness = 2.2 / (2 * np.pi * hertz * _log_uniform(rng, *_GRIP_SECONDS))
    stagger = rng.normal(0, 0.04)
    for finger in range(5):
        late = CubicSpline(time, wave)(np.clip(time - finger * stagger, 0, time[-1]))
        closed = (1 + np.tanh(max(steepness, 0.7) * late)) / 2
        travel = reach * rng.uniform(0.6, 1) * (closed - 0.3) * (1 if finger else 0.4)
        hand = _bent(rng, hand, travel, finger)
    return hand


def keyframed(rng: Generator, hand: np.ndarray, fps: float) -> np.ndarray:
    """Turn a hand into an animation, which goes straight from key to key, and rests at some."""
    gaps = fps * np.exp(rng.uniform(*np.log(_KEYFRAME_SECONDS), len(hand)))
    keys = np.cumsum([0, *np.ceil(gaps)]).astype(int)
    moves_on = rng.random(len(keys)) < 0.6
    poses = hand[np.maximum.accumulate(np.minimum(keys, len(hand) - 1) * moves_on)]
    if rng.integers(2):
        poses = poses[0] + (poses - poses[0]).mean(1, keepdims=True)
    return make_interp_spline(keys, poses, 1)(np.arange(len(hand)))


def _pulses(rng: Generator, time: np.ndarray, shortest: float, longest: float) -> np.ndarray:
    """(T,) trips from 0 to about 1 and back, of `shortest` seconds or more."""
    curve, usual = np.zeros(len(time)), shortest * _log_uniform(rng, 0.8, longest)
    for _ in range(1 + rng.poisson(_log_uniform(rng, 0.2, 1.5) * time[-1])):
        seconds = max(shortest, usual * rng.lognormal(0, 0.15))
        progress = np.clip((time - rng.uniform(0, time[-1])) / seconds, 0, 1)
        curve += rng.uniform(0.6, 1) * np.sin(np.pi * progress) ** 2
    return np.minimum(curve, 1.2)


def rhythm(rng: Generator, time: np.ndarray, hertz: float) -> np.ndarray:
    """(T,) an oscillation of unit size, whose rate and strength hold or wander."""
    pace, swell = (rng.random() * drift(rng, time, 0.4, 3, 2)).T
    rate = np.minimum(hertz * (1 + 0.1 * pace), 0.4 / time[1])
    phase = 2 * np.pi * (rng.random() + np.cumsum(rate) * time[1])
    overtone = 0.25 * rng.random() ** 2 * (hertz * time[1] < 0.2)
    return np.exp(0.45 * swell) * (np.sin(phase) + overtone * np.sin(2 * phase + rng.uniform(0, 7)))


def _bent(
    rng: Generator, hand: np.ndarray, travel: np.ndarray, finger: int | None = None
) -> np.ndarray:
    """One finger bends, so that its tip travels about so many mm. Its neighbour may follow."""
    hand, finger = hand.copy(), rng.choice(5, p=_FINGER_SHARES) if finger is None else finger
    across = hand[:, 17] - hand[:, 5]
    askew = rng.normal(0, 40 if finger == 0 else 8, 3)
    curl = rng.integers(2) * rng.random()
    for which, share in ((finger, 1), (finger % 4 + 1, rng.integers(2) * rng.random() ** 2)):
        axis = across + askew
        axis /= np.linalg.norm(axis, axis=-1, keepdims=True)
        for joint, part in enumerate((1, curl, 0.6 * curl), 4 * which + 1):
            angles = share * part * travel / (1 + curl) / _FINGER_LENGTH
            beyond = slice(joint + 1, 4 * which + 5)
            hand[:, beyond] = _turned(hand[:, beyond], hand[:, [joint]], angles[:, None] * axis)
    return hand


def _moved(rng: Generator, hand: np.ndarray, travel: np.ndarray, twist: float) -> np.ndarray:
    """The whole hand travels so many mm. `twist` is its turn about the wrist, over its shift."""
    way, axis = Rotation.from_quat(rng.standard_normal((2, 4))).apply([1, 0, 0])
    travel = travel[:, None] / np.hypot(1, twist)
    return _turned(hand, hand[:, :1], travel * twist / 110 * axis) + (travel * way)[:, None]


def _turned(points: np.ndarray, pivot: np.ndarray, rotations: np.ndarray) -> np.ndarray:
    return pivot + (points - pivot) @ Rotation.from_rotvec(rotations).as_matrix().mT


def _log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


class MotionSampler(NamedTuple):
    config: GeneratedConfig
    fingers: list[Sequence]
    wrists: list[Wrist]

    def sample(self, rng: Generator, frames: int, fps: float) -> np.ndarray:
        """Return a (frames, 21, 3) hand in mm, with or without quick moves."""
        return with_quick_moves(rng, self._carried_hand(rng, frames, fps), fps)

    def _carried_hand(self, rng: Generator, frames: int, fps: float) -> np.ndarray:
        real_fingers, real_arm = rng.random(2) < (self.config.fingers_share, self.config.arms_share)
        if self.fingers and real_fingers:
            donor = self.fingers[rng.integers(len(self.fingers))]
            hand = replay_hand(rng, donor.views[0], donor.fps, frames, fps, "mediapipe21")
        else:
            hand = generate_hand(rng, frames, fps, rough_share=0)
        return carried(rng, hand, fps, self.wrists) if self.wrists and real_arm else hand

    def at_any_pace(self, rng: Generator, frames: int, fps: float) -> np.ndarray:
        """Return a hand that may be slow or all but at rest, with or without quick moves."""
        config = self.config
        shares = _CALM_SHARE, config.plain_share, config.swing_share, config.grip_share
        calm, plain, swings, grips = rng.random(4) < shares
        slowed = fps * _SLOWEST ** rng.random() if calm or swings else fps
        if plain:
            hand = self._carried_hand(rng, frames, slowed)
            hand = gaussian_filter1d(hand, rng.uniform(*_PLAIN_BLUR) * fps, axis=0, mode="nearest")
        else:
            hand = self.sample(rng, frames, slowed)
            hand = with_quick_moves(rng, hand, fps) if calm and rng.random() < 0.4 else hand
        if swings:
            return with_slow_swing(rng, hand, fps)
        return with_grips(rng, hand, fps) if grips else hand

    def with_brief_moves(self, rng: Generator, frames: int, fps: float) -> np.ndarray:
        """A calm hand with moves that are easy to mistake for noise."""
        hand = self.sample(rng, frames, fps * 6 ** rng.random())
        return with_quick_moves(rng, hand, fps, NOISE_LIKE)
