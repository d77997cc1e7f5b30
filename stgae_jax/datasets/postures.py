"""Hands as a camera meets them: in everyday postures, of many proportions, and from every side.

The denoisers need true motion, and hardly care about the pose. A prior over hands needs the
opposite, so these hands go from one natural posture to the next. All are right hands, in mm.
The depth method trains on them, and `stgae film` can film them.

A posture is a row of 21 angles in radians, in the order of `anatomy.HINGES`: five for the thumb,
then for each other finger its sideways spread and its three bends.
"""

import numpy as np
from numpy.random import Generator
from scipy.spatial.transform import Rotation

from stgae_jax.datasets.landmarks import MIDDLE_KNUCKLE, THUMB_TIP, finger_points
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
_SIGN_SHARE = 0.25  # of the postures
_SIGN_OR_ODD_FINGER_SHARE = 0.42  # those, and the postures in which one finger differs
_ODD_FINGER_CHANCES = (0.45, 0.22, 0.13, 0.2)  # index finger first
# Degrees of spread of the four fingers.
_TOGETHER = np.array([-3, -1, 1, 2])
_FANNED = np.array([16, 0, -14, -34])
_DEEPEST_OVERLAP = 6.0  # mm of one finger in another; flesh gives way a little
_THUMB_CANDIDATES = 1920  # random thumbs, among which one is sought that touches a finger
_THUMB_TRIES = 192  # of those, for each posture
# The landmarks that a thumb may touch: mostly the index fingertip, else another tip or a joint.
_TOUCHED_POINTS = [8, 8, 8, 12, 16, 6, 7, 11]
_BENT_INDEX = 1.2  # radians, summed over its joints, above which an index finger counts as bent
_TOUCHING = 14.0  # mm between the points of two fingers that touch
_MIRROR = np.array([-1, 1, 1])  # the physical hand is a left one

# Columns of a posture.
_THUMB_ANGLES = slice(0, 5)
_THUMB_BASE_BEND = 1
_INDEX_BENDS = slice(6, 9)
_RING_AND_LITTLE_KNUCKLE_BENDS = [14, 18]


def everyday_postures(rng: Generator, count: int) -> np.ndarray:
    """Draw postures, as rows of 21 angles: open hands, grips, fists, signs and pinches.

    Those in which fingers pass through each other are dropped, so fewer than `count` may return.
    """
    thumbs = _free_thumbs(rng, count)
    fingers = np.radians([_finger_degrees(rng) for _ in range(count)])
    angles = np.clip(np.hstack([thumbs, fingers]), LOW, HIGH)
    # The thumb often meets a bent index finger, and seldom a straight one.
    index_is_bent = angles[:, _INDEX_BENDS].sum(1) > _BENT_INDEX
    touching = rng.random(count) < np.where(index_is_bent, 0.55, 0.1)
    angles[touching, _THUMB_ANGLES] = _touching_thumbs(rng, angles[touching])
    overlap = contacts(forward_kinematics(angles, TRACKED_SHAPE).points).depths.max(1)
    return angles[overlap < _DEEPEST_OVERLAP].astype(np.float32)


def _finger_degrees(rng: Generator) -> np.ndarray:
    """Draw the 16 angles, in degrees, of the four fingers beside the thumb in one posture.

    Mostly all four are bent alike. Otherwise they make a sign, or one differs from the rest.
    """
    kinds = [rng.choice([*_FINGER_BENDS], p=_BEND_CHANCES)] * 4
    draw = rng.random()
    if draw < _SIGN_SHARE:
        up = "straight" if rng.random() < 0.75 else "relaxed"
        down = "curled" if rng.random() < 0.7 else "gripping"
        kinds = [up if digit == "1" else down for digit in rng.choice(_SIGNS)]
    elif draw < _SIGN_OR_ODD_FINGER_SHARE:
        odd_kind = rng.choice([*_FINGER_BENDS])
        kinds[rng.choice(4, p=_ODD_FINGER_CHANCES)] = odd_kind
    mean, deviation = np.array([_FINGER_BENDS[kind] for kind in kinds], float).swapaxes(0, 1)
    towards_little = np.linspace(-1, 1, 4)[:, None] * rng.normal(0.1, 0.45)
    shared = rng.normal(0, 0.75, 3)
    own = rng.normal(0, 0.4, (4, 3))
    bends = mean + deviation * (shared + own + towards_little)
    bends[:, 2] += 0.4 * (bends[:, 1] - mean[:, 1])  # the last joint follows the middle one
    # Bent knuckles cannot fan.
    fan = rng.beta(1.2, 1.5) * np.clip(1.1 - bends[:, 0] / 80, 0, 1)
    spread = _TOGETHER + fan * (_FANNED - _TOGETHER) + rng.normal(-4, 5) + rng.normal(0, 2.5, 4)
    return np.column_stack([spread, bends]).ravel()


def _free_thumbs(rng: Generator, count: int) -> np.ndarray:
    """Draw (count, 5) thumb angles in radians, without regard to the other fingers."""
    kinds = rng.choice(len(_THUMB_BENDS), count, p=_THUMB_CHANCES)
    mean, deviation = np.array([*_THUMB_BENDS.values()])[kinds].swapaxes(0, 1)
    return np.clip(np.radians(rng.normal(mean, deviation)), LOW[_THUMB_ANGLES], HIGH[_THUMB_ANGLES])


def _touching_thumbs(rng: Generator, angles: np.ndarray) -> np.ndarray:
    """Return (P, 5) thumb angles that lay the thumb's tip on a finger of each of P postures.

    It lies on a fingertip in a pinch, or on a finger's side in a fist. The search is by trial:
    each posture gets the best of many random thumbs.
    """
    candidates = np.zeros((_THUMB_CANDIDATES, 21))
    candidates[:, _THUMB_ANGLES] = _free_thumbs(rng, len(candidates))
    # Half are bent towards the palm, where the fingers are.
    candidates[::2, _THUMB_BASE_BEND] = rng.uniform(0, HIGH[_THUMB_BASE_BEND], len(candidates) // 2)
    tips = forward_kinematics(candidates, TRACKED_SHAPE).points[:, THUMB_TIP]

    rows = np.arange(len(angles))
    points = forward_kinematics(angles, TRACKED_SHAPE).points
    targets = points[rows, rng.choice(_TOUCHED_POINTS, len(angles))]
    tried = rng.integers(len(candidates), size=(len(angles), _THUMB_TRIES))
    misses = np.abs(np.linalg.norm(tips[tried] - targets[:, None], axis=-1) - _TOUCHING)
    return candidates[tried[rows, misses.argmin(1)], _THUMB_ANGLES]


def varied_shape(rng: Generator, amount: float = 1.0) -> Shape:
    """Draw one person's proportions, as one tracker or one data set's labels would have them.

    `amount` scales the variation around `TRACKED_SHAPE`. The hand is always `HAND_LENGTH` long.
    """
    anatomical = rng.normal(0.1, 0.4 * amount)  # 0 is MediaPipe's hand, and 1 an anatomist's
    knuckles = TRACKED_SHAPE.knuckles + anatomical * (STANDARD.knuckles - TRACKED_SHAPE.knuckles)
    lengths = TRACKED_SHAPE.lengths + anatomical * (STANDARD.lengths - TRACKED_SHAPE.lengths)

    # Stretch the palm along each axis, and then move each knuckle by a few mm.
    knuckles = knuckles * rng.lognormal(0, amount * np.array([0.07, 0.04, 0.3]))
    knuckles += amount * rng.normal(0, np.c_[[4, 1.5, 1, 1.5, 2]], (5, 3))

    by_joint = rng.normal(0, (0.04, 0.06, 0.08))
    by_finger = rng.normal(0, 0.03, (5, 1))
    by_bone = rng.normal(0, 0.03, (5, 3))
    lengths = lengths * np.exp(amount * (by_joint + by_finger + by_bone))
    lengths[0] *= rng.lognormal(0, 0.07 * amount, 3)  # thumbs vary more

    shape = Shape(knuckles, lengths, thumb_roll=rng.uniform(0.7, 1.25))
    wrist_to_middle_tip = np.linalg.norm(knuckles[2]) + lengths[2].sum()
    return scaled(shape, HAND_LENGTH / wrist_to_middle_tip)


def wandering_angles(
    rng: Generator, postures: np.ndarray, time: np.ndarray, pace: float, liveliness: float
) -> np.ndarray:
    """Draw (T, 21) angles that move from one random posture to the next.

    Args:
        rng: The source of all randomness.
        postures: (P, 21) angles to choose from.
        time: (T,) seconds.
        pace: About how many seconds a move takes.
        liveliness: At 1 each posture is reached, and at 0 the hand stays in its first.
    """
    move, progress = progress_through_moves(rng, time, pace)
    stops = postures[rng.integers(len(postures), size=move.max() + 2)]
    # Either all five fingers move, or only one.
    finger_moves = np.ones(5) if rng.random() < 0.8 else np.eye(5)[rng.integers(5)]
    angle_moves = finger_moves.repeat([5, 4, 4, 4, 4])
    stops = stops[0] + liveliness * angle_moves * (stops - stops[0])
    angles = stops[move] + progress[:, None] * (stops[move + 1] - stops[move])
    wobble = 0.03 * liveliness * drift(rng, time, hertz=0.5 / pace, slope=3, channels=21)
    return np.clip(angles + wobble, LOW, HIGH)


def posed(rng: Generator, angles: np.ndarray, shape: Shape) -> np.ndarray:
    """Turn (T, 21) angles into the (T, 21, 3) joints of a right hand with its wrist at 0.

    The hand model's palm is rigid. This one cups by a random amount as the ring and little fingers
    bend: both turn about the wrist.
    """
    hand = forward_kinematics(angles, shape).points
    knuckle_bend = angles[:, _RING_AND_LITTLE_KNUCKLE_BENDS].mean(1)
    cupping = rng.normal(0.02, 0.04) + rng.uniform(0, 0.16) * knuckle_bend  # radians
    for finger, share in ((3, 0.45), (4, 1)):
        turn = Rotation.from_rotvec(np.outer(-share * cupping, [1, 0.6, 0])).as_matrix()
        points = finger_points(finger)
        hand[:, points] = hand[:, points] @ turn.mT
    return hand * _MIRROR


def turning(rng: Generator, time: np.ndarray, pace: float, swing: float) -> np.ndarray:
    """Draw (T, 3, 3) rotations from the palm's axes to a camera's.

    They wander around a random view by about `swing` radians, more slowly if `pace`, the seconds
    of one move, is longer. People often show a camera the palm or the back, so those views are
    drawn more often.
    """
    if rng.random() < 0.55:
        start = Rotation.from_quat(rng.standard_normal(4))
    else:
        facing = Rotation.from_euler("y", np.pi * rng.integers(2))
        askew = Rotation.from_rotvec(rng.normal(0, rng.uniform(0.15, 0.6), 3))
        start = Rotation.from_euler("z", rng.uniform(0, 2 * np.pi)) * askew * facing
    # The forearm twists further than the wrist bends.
    turns = swing * drift(rng, time, hertz=0.25 / pace, slope=3, channels=3) * (0.6, 1, 0.4)
    return (start * Rotation.from_rotvec(turns)).as_matrix()


def hand_from_every_side(
    rng: Generator, frames: int, fps: float, postures: np.ndarray
) -> np.ndarray:
    """Draw a lively (frames, 21, 3) hand in a camera's axes, which shows many poses in one film."""
    time = np.arange(frames) / fps
    pace = rng.uniform(0.3, 0.8)
    angles = wandering_angles(rng, postures, time, pace, liveliness=1)
    shape = scaled(varied_shape(rng, amount=0.6), rng.uniform(0.9, 1.1))
    hand = posed(rng, angles, shape)
    palm_centre = hand[:, [MIDDLE_KNUCKLE]] / 2
    hand = (hand - palm_centre) @ turning(rng, time, pace, swing=rng.uniform(0.2, 0.7)).mT
    path = rng.uniform(0, 25) * drift(rng, time, hertz=0.3, slope=3, channels=3)
    return hand + path[:, None]
