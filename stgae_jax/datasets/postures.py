"""Hands as a camera meets them: in everyday postures, of many proportions, and from every side.

The denoisers need true motion, and hardly care about the pose. A prior over hands needs the
opposite, so these hands go from one natural posture to the next. All are right hands, in mm.
"""

import numpy as np
from numpy.random import Generator
from scipy.spatial.transform import Rotation

from stgae_jax.datasets.signals import drift, progress_through_moves
from stgae_jax.kinematics.anatomy import HAND_LENGTH, HIGH, LOW, STANDARD, Shape, scaled
from stgae_jax.kinematics.collision import contacts
from stgae_jax.kinematics.forward import forward_kinematics

TRACKED_SHAPE = Shape(
    np.array([[29, 22, -9], [27, 92, 0], [2, 94, 2], [-19, 86, 0], [-37, 73, -4]], np.float32),
    np.array([[38, 30, 24], [39, 23, 20], [43, 26, 22], [39, 24, 21], [29, 19, 18]], np.float32),
    STANDARD.thumb_roll,
)
"""Where MediaPipe puts the joints. Its palm is longer than an anatomist's, its fingers shorter."""

# Degrees of bend at a finger's three joints: the means, then the standard deviations.
_FINGER_BENDS = {
    "straight": ((-2, 3, 1), (11, 7, 5)),
    "relaxed": ((18, 25, 12), (14, 13, 8)),
    "gripping": ((36, 48, 26), (16, 16, 12)),
    "hooked": ((5, 75, 48), (15, 18, 15)),
    "tilted": ((58, 12, 4), (18, 11, 6)),
    "curled": ((68, 94, 50), (16, 11, 17)),
}
_BEND_CHANCES = (0.29, 0.27, 0.2, 0.05, 0.06, 0.13)
# Degrees of the thumb's five hinges, likewise.
_THUMB_BENDS = {
    "out": ((62, -6, 0, 0, -12), (12, 14, 8, 12, 16)),
    "relaxed": ((42, 8, 0, 13, 6), (13, 16, 8, 13, 16)),
    "alongside": ((18, 0, 0, 12, 6), (11, 14, 8, 14, 18)),
    "across": ((20, 28, 0, 32, 32), (18, 16, 10, 17, 25)),
}
_THUMB_CHANCES = (0.28, 0.42, 0.15, 0.15)
# Which of the four fingers stand up in a sign: pointing, counting, and a few more.
_SIGNS = ("1000", "1000", "1000", "1100", "1100", "1110", "0111", "0001", "1001", "0011", "0100")
_TOGETHER, _FANNED = np.array([[-3, -1, 1, 2], [16, 0, -14, -34]])  # degrees of spread
_DEEPEST_OVERLAP = 6.0  # mm of one finger in another; flesh gives way a little
_THUMBS, _THUMB_TRIES = 1920, 192  # drawn in all, and tried for each posture
_TOUCHING = 14.0  # mm between the points of two fingers that touch
_MIRROR = np.array([-1, 1, 1])  # the physical hand is a left one


def everyday_postures(rng: Generator, count: int) -> np.ndarray:
    """Draw nearly `count` rows of 21 angles: open hands, grips, fists, signs and pinches."""
    angles = np.hstack(
        [_free_thumbs(rng, count), np.radians([_fingers(rng) for _ in range(count)])]
    )
    angles = np.clip(angles, LOW, HIGH)
    # The thumb often meets a bent index finger, and seldom a straight one.
    touching = rng.random(count) < np.where(angles[:, 6:9].sum(1) > 1.2, 0.55, 0.1)
    angles[touching, :5] = _touching_thumbs(rng, angles[touching])
    overlap = contacts(forward_kinematics(angles, TRACKED_SHAPE).points).depths.max(1)
    return angles[overlap < _DEEPEST_OVERLAP].astype(np.float32)


def _fingers(rng: Generator) -> np.ndarray:
    """Draw the 16 degrees of four fingers, which mostly do alike."""
    kinds, lot = [rng.choice([*_FINGER_BENDS], p=_BEND_CHANCES)] * 4, rng.random()
    if lot < 0.25:
        up = "straight" if rng.random() < 0.75 else "relaxed"
        down = "curled" if rng.random() < 0.7 else "gripping"
        kinds = [up if x == "1" else down for x in rng.choice(_SIGNS)]
    elif lot < 0.42:
        kinds[rng.choice(4, p=(0.45, 0.22, 0.13, 0.2))] = rng.choice([*_FINGER_BENDS])
    mean, deviation = np.array([_FINGER_BENDS[kind] for kind in kinds], float).swapaxes(0, 1)
    towards_little = np.linspace(-1, 1, 4)[:, None] * rng.normal(0.1, 0.45)
    shared, own = rng.normal(0, 0.75, 3), rng.normal(0, 0.4, (4, 3))
    bends = mean + deviation * (shared + own + towards_little)
    bends[:, 2] += 0.4 * (bends[:, 1] - mean[:, 1])
    # Bent knuckles cannot fan.
    fan = rng.beta(1.2, 1.5) * np.clip(1.1 - bends[:, 0] / 80, 0, 1)
    spread = _TOGETHER + fan * (_FANNED - _TOGETHER) + rng.normal(-4, 5) + rng.normal(0, 2.5, 4)
    return np.column_stack([spread, bends]).ravel()


def _free_thumbs(rng: Generator, count: int) -> np.ndarray:
    kinds = rng.choice(len(_THUMB_BENDS), count, p=_THUMB_CHANCES)
    mean, deviation = np.array([*_THUMB_BENDS.values()])[kinds].swapaxes(0, 1)
    return np.clip(np.radians(rng.normal(mean, deviation)), LOW[:5], HIGH[:5])


def _touching_thumbs(rng: Generator, angles: np.ndarray) -> np.ndarray:
    """Find thumbs whose tip lies on a finger: on its tip in a pinch, or on its side in a fist."""
    tries = np.zeros((_THUMBS, 21))
    tries[:, :5] = _free_thumbs(rng, len(tries))
    tries[::2, 1] = rng.uniform(0, HIGH[1], len(tries) // 2)
    tips = forward_kinematics(tries, TRACKED_SHAPE).points[:, 4]
    points = forward_kinematics(angles, TRACKED_SHAPE).points
    touched = rng.choice([8, 8, 8, 12, 16, 6, 7, 11], len(angles))
    targets = points[np.arange(len(angles)), touched]
    offered = rng.integers(len(tries), size=(len(angles), _THUMB_TRIES))
    gaps = np.abs(np.linalg.norm(tips[offered] - targets[:, None], axis=-1) - _TOUCHING)
    return tries[offered[np.arange(len(angles)), gaps.argmin(1)], :5]


def varied_shape(rng: Generator, amount: float = 1.0) -> Shape:
    """Draw one person's proportions, as one tracker or one data set's labels would have them."""
    anatomical = rng.normal(0.1, 0.4 * amount)
    ends = zip(TRACKED_SHAPE, STANDARD, strict=True)
    knuckles, lengths, _ = (x + anatomical * (y - x) for x, y in ends)
    knuckles = knuckles * rng.lognormal(0, amount * np.array([0.07, 0.04, 0.3]))
    knuckles += amount * rng.normal(0, np.c_[[4, 1.5, 1, 1.5, 2]], (5, 3))
    by_joint, by_finger = rng.normal(0, (0.04, 0.06, 0.08)), rng.normal(0, 0.03, (5, 1))
    lengths = lengths * np.exp(amount * (by_joint + by_finger + rng.normal(0, 0.03, (5, 3))))
    lengths[0] *= rng.lognormal(0, 0.07 * amount, 3)
    shape = Shape(knuckles, lengths, rng.uniform(0.7, 1.25))
    return scaled(shape, HAND_LENGTH / (np.linalg.norm(knuckles[2]) + lengths[2].sum()))


def wandering_angles(
    rng: Generator, postures: np.ndarray, time: np.ndarray, pace: float, liveliness: float
) -> np.ndarray:
    """Move from posture to posture, in `pace` seconds each. A calm hand stays near its first."""
    move, progress = progress_through_moves(rng, time, pace)
    stops = postures[rng.integers(len(postures), size=move.max() + 2)]
    moving = np.ones(5) if rng.random() < 0.8 else np.eye(5)[rng.integers(5)]
    stops = stops[0] + liveliness * moving.repeat([5, 4, 4, 4, 4]) * (stops - stops[0])
    angles = stops[move] + progress[:, None] * (stops[move + 1] - stops[move])
    return np.clip(angles + 0.03 * liveliness * drift(rng, time, 0.5 / pace, 3, 21), LOW, HIGH)


def posed(rng: Generator, angles: np.ndarray, shape: Shape) -> np.ndarray:
    """Return (T, 21, 3) joints about the wrist. Unlike the physical hand's, this palm can cup."""
    hand = forward_kinematics(angles, shape).points
    cupping = rng.normal(0.02, 0.04) + rng.uniform(0, 0.16) * angles[:, [14, 18]].mean(1)
    for finger, share in ((3, 0.45), (4, 1)):
        turn = Rotation.from_rotvec(np.outer(-share * cupping, [1, 0.6, 0])).as_matrix()
        points = slice(4 * finger + 1, 4 * finger + 5)
        hand[:, points] = hand[:, points] @ turn.mT
    return hand * _MIRROR


def turning(rng: Generator, time: np.ndarray, pace: float, swing: float) -> np.ndarray:
    """Draw (T, 3, 3) rotations from the palm's axes to a camera's, which swing by so many radians.

    People often show a camera the palm or the back, so those views are drawn more often.
    """
    if rng.random() < 0.55:
        start = Rotation.from_quat(rng.standard_normal(4))
    else:
        facing = Rotation.from_euler("y", np.pi * rng.integers(2))
        askew = Rotation.from_rotvec(rng.normal(0, rng.uniform(0.15, 0.6), 3))
        start = Rotation.from_euler("z", rng.uniform(0, 2 * np.pi)) * askew * facing
    # The forearm twists further than the wrist bends.
    turns = swing * drift(rng, time, 0.25 / pace, 3, 3) * (0.6, 1, 0.4)
    return (start * Rotation.from_rotvec(turns)).as_matrix()


def hand_from_every_side(
    rng: Generator, frames: int, fps: float, postures: np.ndarray
) -> np.ndarray:
    """Draw a lively (frames, 21, 3) hand in a camera's axes, which shows many poses in one film."""
    time, pace = np.arange(frames) / fps, rng.uniform(0.3, 0.8)
    angles = wandering_angles(rng, postures, time, pace, liveliness=1)
    hand = posed(rng, angles, scaled(varied_shape(rng, 0.6), rng.uniform(0.9, 1.1)))
    hand = (hand - hand[:, [9]] / 2) @ turning(rng, time, pace, rng.uniform(0.2, 0.7)).mT
    return hand + rng.uniform(0, 25) * drift(rng, time, 0.3, 3, 3)[:, None]
