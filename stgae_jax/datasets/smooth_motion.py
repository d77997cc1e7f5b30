"""Smooth hand motion with quick moves that are real: keystrokes, taps, jabs, waves, tremors.

A denoiser must keep such moves and still remove glitches. What tells them apart is that a real
move has a run-up. `MotionSampler` draws a hand from `generator` or from recordings, and the
`with_...` functions each add one kind of move. `tracked_sequences` then adds a tracker's errors.

Hands are (T, 21, 3) in mm, in MediaPipe's layout. Bones keep their lengths unless a function says
otherwise. `reach` is the size of a move in mm, and `travel` its (T,) course in mm.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.interpolate import CubicSpline, make_interp_spline
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from stgae_jax.datasets.config import GeneratedConfig
from stgae_jax.datasets.generator import generate_hand, replay_hand
from stgae_jax.datasets.landmarks import (
    INDEX_KNUCKLE,
    INDEX_TIP,
    LITTLE_KNUCKLE,
    MIDDLE_TIP,
    THUMB_TIP,
    finger_points,
)
from stgae_jax.datasets.real_arms import Wrist, carried
from stgae_jax.datasets.signals import MAX_CYCLES_PER_FRAME, Range, drift, log_uniform
from stgae_jax.datasets.windows import Sequence

_FINGER_CHANCES = (0.17, 0.4, 0.21, 0.11, 0.11)  # that each is the one to move, thumb first
# Levers in mm, which turn a distance into an angle at a knuckle or at the wrist.
_FINGER_LENGTH = 90.0
_WRIST_LEVER = 110

_KEYSTROKE_MM = Range(10, 55)
_JAB_MM = Range(15, 160)
_WAVE_MM = Range(10, 50)
_WAVE_HERTZ = Range(1.5, 4)
_TAP_HERTZ = Range(3, 11)
_TREMOR_HERTZ = Range(3.5, 11)
# The largest amplitude times the frequency, in mm Hz: a faster oscillation is a smaller one.
_TAP_LIMIT = 60
_TREMOR_LIMIT = 50
_STRAIGHT_TREMOR_MM = Range(2, 12)
_STRAIGHT_TREMOR_HERTZ = Range(6, 12)
_SWING_MM = Range(6, 150)
_SWING_HERTZ = Range(0.25, 1.5)
_GRIP_MM = Range(50, 170)
_GRIP_HERTZ = Range(0.3, 1.6)
_GRIP_SECONDS = Range(0.12, 0.5)  # for a hand to close or to open
_KEYFRAME_SECONDS = Range(0.15, 1.5)  # between an animation's keys
_PLAIN_BLUR_SECONDS = Range(0.025, 0.06)  # takes the snaps and tremors out of a generated hand
_CALM_SHARE = 0.35  # of the hands: they are slowed down
_MAX_SLOWDOWN = 30.0  # the factor by which they are, at most
_MAX_SLOWDOWN_UNDER_BRIEF_MOVES = 6


class _Briefest(NamedTuple):
    """The least that a move lasts. It needs enough frames to show its run-up."""

    seconds: float
    frames: float

    def at(self, fps: float) -> float:
        """Return the seconds that meet both limits at this frame rate."""
        return max(self.seconds, self.frames / fps)


_BRIEFEST_KEYSTROKE = _Briefest(seconds=0.085, frames=2.8)
_BRIEFEST_JAB = _Briefest(seconds=0.12, frames=3.7)
_BRIEFEST_PINCH = _Briefest(seconds=0.06, frames=3.5)


class Repertoire(NamedTuple):
    """Which quick moves a hand makes, and how long and large they may be."""

    chances: tuple[float, ...]  # of keystrokes, taps, jabs, waves and a tremor
    longest: float  # a keystroke or a jab lasts up to about so many times the shortest
    widest: float  # scales the largest tap and tremor


EVERYDAY = Repertoire(chances=(0.3, 0.25, 0.22, 0.08, 0.17), longest=2.6, widest=1.0)
NOISE_LIKE = Repertoire(chances=(0.4, 0.55, 0.35, 0, 0.15), longest=1.5, widest=0.6)
"""The briefest and smallest moves, which are the easiest to mistake for noise."""


def with_quick_moves(
    rng: Generator, hand: np.ndarray, fps: float, repertoire: Repertoire = EVERYDAY
) -> np.ndarray:
    """Add a random choice of keystrokes, taps, jabs, waves and tremor to a hand's own motion.

    Keystrokes and taps bend a finger, now and then or in a rhythm. The others move the whole hand.
    """
    time = np.arange(len(hand)) / fps
    has_keystrokes, has_taps, has_jabs, has_waves, has_tremor = rng.random(5) < repertoire.chances
    for _ in range(has_keystrokes * rng.integers(1, 4)):
        reach = log_uniform(rng, *_KEYSTROKE_MM) * rng.choice([1, 1, -1])
        pulses = _pulses(rng, time, _BRIEFEST_KEYSTROKE.at(fps), repertoire.longest)
        hand = _bend_finger(rng, hand, reach * pulses)
    for _ in range(has_taps * rng.integers(1, 3)):
        hertz = log_uniform(rng, *_TAP_HERTZ)
        reach = log_uniform(rng, 1, repertoire.widest * _TAP_LIMIT / hertz)
        hand = _bend_finger(rng, hand, reach * rhythm(rng, time, hertz))
    for _ in range(has_jabs * rng.integers(1, 3)):
        pulses = _pulses(rng, time, _BRIEFEST_JAB.at(fps), repertoire.longest)
        reach = log_uniform(rng, *_JAB_MM)
        hand = _move_hand(rng, hand, reach * pulses, twist=0.3 * rng.integers(2))
    if has_waves:
        reach = rng.uniform(*_WAVE_MM)
        hertz = rng.uniform(*_WAVE_HERTZ)
        hand = _move_hand(rng, hand, reach * rhythm(rng, time, hertz), twist=1.5)
    if has_tremor:
        hertz = log_uniform(rng, *_TREMOR_HERTZ)
        reach = log_uniform(rng, 0.5, repertoire.widest * _TREMOR_LIMIT / hertz)
        travel = reach * rhythm(rng, time, hertz)
        hand = _move_hand(rng, hand, travel, twist=log_uniform(rng, 0.2, 4))
    return hand.astype(np.float32)


def with_straight_tremor(rng: Generator, hand: np.ndarray, fps: float) -> np.ndarray:
    """Shake the whole hand along one line. Only its rhythm tells that from depth noise."""
    wave = rhythm(rng, np.arange(len(hand)) / fps, rng.uniform(*_STRAIGHT_TREMOR_HERTZ))
    reach = log_uniform(rng, *_STRAIGHT_TREMOR_MM)
    return _move_hand(rng, hand, reach * wave, twist=0).astype(np.float32)


def with_slow_swing(rng: Generator, hand: np.ndarray, fps: float) -> np.ndarray:
    """Bend one finger slowly to and fro. Its bones shrink and grow, as a tracker shows them."""
    time = np.arange(len(hand)) / fps
    finger = rng.choice(5, p=_FINGER_CHANCES)
    steepness = rng.uniform(0.5, 2)
    wave = rhythm(rng, time, log_uniform(rng, *_SWING_HERTZ))
    bent = (1 + np.tanh(steepness * wave)) / 2  # from 0 to 1
    reach = log_uniform(rng, *_SWING_MM)
    hand = _bend_finger(rng, hand, reach * bent, finger)

    points = finger_points(finger)
    bones = np.diff(hand[:, points], axis=1)
    bone_changes = rng.uniform(-0.5, 0.2, (3, 1)) * bones + rng.normal(0, 4, (3, 3))
    bone_changes *= min(1, reach / _FINGER_LENGTH * 2)  # a small swing changes them less
    hand[:, points][:, 1:] += rng.random() * bent[:, None, None] * np.cumsum(bone_changes, 1)
    return hand


def with_pinches(rng: Generator, hand: np.ndarray, fps: float) -> np.ndarray:
    """Let the thumb meet the index or middle fingertip now and then, and part again at once.

    The joints go straight there, since a tracker does not keep the bones of so quick a move.
    """
    pulses = _pulses(rng, np.arange(len(hand)) / fps, _BRIEFEST_PINCH.at(fps), longest=2.5)
    closed = np.minimum(pulses * 1.2, 1)  # at 1 the tips touch
    tip = rng.choice([INDEX_TIP, MIDDLE_TIP], p=(0.8, 0.2))
    thumb_share = rng.uniform(0.2, 0.6)  # of the gap; the finger covers the rest
    towards_tip = np.linspace(0, 1, 4) ** rng.uniform(0.8, 2)
    shares_of_gap = np.zeros(21)
    shares_of_gap[finger_points(0)] = thumb_share * towards_tip
    shares_of_gap[tip - 3 : tip + 1] = (thumb_share - 1) * towards_tip
    gap = hand[:, [tip]] - hand[:, [THUMB_TIP]]
    return hand + (closed[:, None] * shares_of_gap)[..., None] * gap


def with_grips(rng: Generator, hand: np.ndarray, fps: float) -> np.ndarray:
    """Let the hand close and open briskly, with all fingers at once or one after another."""
    time = np.arange(len(hand)) / fps
    hertz = log_uniform(rng, *_GRIP_HERTZ)
    wave = rhythm(rng, time, hertz)
    reach = rng.uniform(*_GRIP_MM)
    # A tanh goes from a tenth to nine tenths of its way in 2.2 units.
    steepness = 2.2 / (2 * np.pi * hertz * log_uniform(rng, *_GRIP_SECONDS))
    stagger = rng.normal(0, 0.04)  # seconds from one finger to the next
    for finger in range(5):
        delayed = CubicSpline(time, wave)(np.clip(time - finger * stagger, 0, time[-1]))
        closed = (1 + np.tanh(max(steepness, 0.7) * delayed)) / 2
        # The fingers also open beyond the hand's own pose, and the thumb moves less than they do.
        travel = reach * rng.uniform(0.6, 1) * (closed - 0.3) * (1 if finger else 0.4)
        hand = _bend_finger(rng, hand, travel, finger)
    return hand


def keyframed(rng: Generator, hand: np.ndarray, fps: float) -> np.ndarray:
    """Turn a hand into an animation, which goes straight from key to key, and rests at some.

    The keys are the hand's poses at random frames. In half of the draws, the hand keeps its first
    pose and only its position is animated.
    """
    log_shortest, log_longest = np.log(_KEYFRAME_SECONDS)
    frames_between = fps * np.exp(rng.uniform(log_shortest, log_longest, len(hand)))
    keys = np.cumsum([0, *np.ceil(frames_between)]).astype(int)
    moves_on = rng.random(len(keys)) < 0.6  # the other keys repeat the pose before them
    poses = hand[np.maximum.accumulate(np.minimum(keys, len(hand) - 1) * moves_on)]
    if rng.integers(2):
        poses = poses[0] + (poses - poses[0]).mean(1, keepdims=True)
    return make_interp_spline(keys, poses, 1)(np.arange(len(hand)))


def _pulses(rng: Generator, time: np.ndarray, shortest: float, longest: float) -> np.ndarray:
    """Draw a (T,) curve that is zero but for smooth bumps of about unit height, at random times.

    A bump lasts at least `shortest` seconds, and up to about `longest` times that.
    """
    curve = np.zeros(len(time))
    usual_seconds = shortest * log_uniform(rng, 0.8, longest)
    per_second = log_uniform(rng, 0.2, 1.5)
    for _ in range(1 + rng.poisson(per_second * time[-1])):
        seconds = max(shortest, usual_seconds * rng.lognormal(0, 0.15))
        progress = np.clip((time - rng.uniform(0, time[-1])) / seconds, 0, 1)
        curve += rng.uniform(0.6, 1) * np.sin(np.pi * progress) ** 2
    return np.minimum(curve, 1.2)  # bumps may overlap


def rhythm(rng: Generator, time: np.ndarray, hertz: float) -> np.ndarray:
    """Draw a (T,) oscillation of about unit amplitude at about `hertz`. Both may wander.

    `time` is in seconds, and starts at 0.
    """
    frame_seconds = time[1]
    rate_drift, size_drift = (rng.random() * drift(rng, time, hertz=0.4, slope=3, channels=2)).T
    rate = np.minimum(hertz * (1 + 0.1 * rate_drift), MAX_CYCLES_PER_FRAME / frame_seconds)
    phase = 2 * np.pi * (rng.random() + np.cumsum(rate) * frame_seconds)
    overtone_fits = hertz * frame_seconds < MAX_CYCLES_PER_FRAME / 2
    overtone_size = 0.25 * rng.random() ** 2 * overtone_fits
    overtone = overtone_size * np.sin(2 * phase + rng.uniform(0, 7))
    return np.exp(0.45 * size_drift) * (np.sin(phase) + overtone)


def _bend_finger(
    rng: Generator, hand: np.ndarray, travel: np.ndarray, finger: int | None = None
) -> np.ndarray:
    """Return the hand with a finger bent so that its tip moves by about `travel`, (T,) in mm.

    The finger is random unless it is given. Its neighbour may follow it part of the way.
    """
    hand = hand.copy()
    if finger is None:
        finger = rng.choice(5, p=_FINGER_CHANCES)
    # Fingers bend about the line of the knuckles, give or take some mm. The thumb does so least.
    knuckle_line = hand[:, LITTLE_KNUCKLE] - hand[:, INDEX_KNUCKLE]
    axis = knuckle_line + rng.normal(0, 40 if finger == 0 else 8, 3)
    axis /= np.linalg.norm(axis, axis=-1, keepdims=True)
    curl = rng.integers(2) * rng.random()  # the middle joint's bend, as a share of the knuckle's
    neighbour = finger % 4 + 1
    neighbour_share = rng.integers(2) * rng.random() ** 2
    for bending, finger_share in ((finger, 1), (neighbour, neighbour_share)):
        points = finger_points(bending)
        for joint, joint_share in enumerate((1, curl, 0.6 * curl), points.start):
            angles = finger_share * joint_share * travel / (1 + curl) / _FINGER_LENGTH
            beyond = slice(joint + 1, points.stop)
            hand[:, beyond] = _rotate(hand[:, beyond], hand[:, [joint]], angles[:, None] * axis)
    return hand


def _move_hand(rng: Generator, hand: np.ndarray, travel: np.ndarray, twist: float) -> np.ndarray:
    """Move the whole hand by about `travel`, (T,) in mm, in a random direction.

    Part of the move is a shift and part a turn about the wrist. `twist` is the ratio of the turn's
    part to the shift's.
    """
    direction, axis = Rotation.from_quat(rng.standard_normal((2, 4))).apply([1, 0, 0])
    shift = travel[:, None] / np.hypot(1, twist)
    turned = _rotate(hand, hand[:, :1], shift * twist / _WRIST_LEVER * axis)
    return turned + (shift * direction)[:, None]


def _rotate(points: np.ndarray, pivot: np.ndarray, rotations: np.ndarray) -> np.ndarray:
    """Rotate (T, N, 3) points about a (T, 1, 3) pivot, by (T, 3) rotation vectors."""
    return pivot + (points - pivot) @ Rotation.from_rotvec(rotations).as_matrix().mT


class MotionSampler(NamedTuple):
    """A source of smooth (frames, 21, 3) hands in mm, which mixes generated and recorded motion.

    `sources.sampler_of` makes one from a config.
    """

    config: GeneratedConfig
    fingers: list[Sequence]  # recordings that lend their finger motion; may be empty
    wrists: list[Wrist]  # recordings that lend their arm motion; may be empty

    def sample(self, rng: Generator, frames: int, fps: float) -> np.ndarray:
        """Draw a (frames, 21, 3) hand in mm at an ordinary pace, with or without quick moves."""
        return with_quick_moves(rng, self._carried_hand(rng, frames, fps), fps)

    def _carried_hand(self, rng: Generator, frames: int, fps: float) -> np.ndarray:
        """Draw a hand whose fingers and whose arm are each either recorded or generated."""
        real_fingers, real_arm = rng.random(2) < (self.config.fingers_share, self.config.arms_share)
        if self.fingers and real_fingers:
            donor = self.fingers[rng.integers(len(self.fingers))]
            hand = replay_hand(rng, donor.views[0], donor.fps, frames, fps, "mediapipe21")
        else:
            hand = generate_hand(rng, frames, fps, rough_share=0)
        return carried(rng, hand, fps, self.wrists) if self.wrists and real_arm else hand

    def at_any_pace(self, rng: Generator, frames: int, fps: float) -> np.ndarray:
        """Draw a hand that may be slow or all but at rest, with or without quick moves.

        By the config's shares it is plain (blurred, with no quick moves), swings a finger or grips.
        """
        config = self.config
        shares = _CALM_SHARE, config.plain_share, config.swing_share, config.grip_share
        calm, plain, swings, grips = rng.random(4) < shares
        # Motion that is drawn for a higher frame rate plays in slow motion at `fps`.
        drawn_fps = fps * _MAX_SLOWDOWN ** rng.random() if calm or swings else fps
        if plain:
            hand = self._carried_hand(rng, frames, drawn_fps)
            blur = rng.uniform(*_PLAIN_BLUR_SECONDS) * fps
            hand = gaussian_filter1d(hand, blur, axis=0, mode="nearest")
        else:
            hand = self.sample(rng, frames, drawn_fps)
            if calm and rng.random() < 0.4:
                hand = with_quick_moves(rng, hand, fps)
        if swings:
            return with_slow_swing(rng, hand, fps)
        return with_grips(rng, hand, fps) if grips else hand

    def with_brief_moves(self, rng: Generator, frames: int, fps: float) -> np.ndarray:
        """Draw a slowed hand, and add small, brief moves that are easy to mistake for noise."""
        drawn_fps = fps * _MAX_SLOWDOWN_UNDER_BRIEF_MOVES ** rng.random()
        return with_quick_moves(rng, self.sample(rng, frames, drawn_fps), fps, NOISE_LIKE)
