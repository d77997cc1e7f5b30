"""Varied, plausible hand motion, made from nothing but a random generator.

A hand is built in three steps: random curves become finger angles, forward kinematics turns those
into joints, and a random arm carries the hand through the room. `sources.generated` calls this
directly, and `smooth_motion` adds further moves to it.

Terms:
    pace: The seconds that one deliberate move takes.
    liveliness: A factor on the size of all deliberate motion. It is 1, except for calm hands.
    roughness: The size of frame-to-frame unevenness that counts as true motion. Poses that were
        fitted to images, such as NYU's labels, have it.
    curl: A finger's joint angle as a share of its way from open (0) to closed (1).
"""

import numpy as np
from numpy.random import Generator
from scipy.interpolate import CubicSpline
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from stgae_jax.datasets.signals import (
    Range,
    drift,
    flicks,
    log_uniform,
    reaches,
    shake,
    switches,
    taps,
)
from stgae_jax.kinematics.anatomy import HIGH, LOW, RELAXED, STANDARD, Shape, from_fingers, scaled
from stgae_jax.kinematics.forward import forward_kinematics
from stgae_jax.motion.layouts import retarget

_PACE_SECONDS = Range(0.2, 1.2)
_CALM_SHARE = 0.2  # of the hands
_SIGNING_SHARE = 0.15
_SLIDING_SKIN_SHARE = 0.4  # of the hands: their points drift a little against the bones

# The size of each kind of motion, as a factor on a random curve of about unit size.
_ARM_RADIANS = 2.6
_ARM_MM = 350
_JERK_RADIANS = 0.3
_JERK_MM = 40
_TREMOR_RADIANS = 0.05
_TREMOR_MM = 4
_ROUGH_FINGER_RADIANS = 0.035
_ROUGH_WRIST_RADIANS = 0.012
_ROUGH_WRIST_MM = 0.9
_FLICK_MM = 25

# The standard deviation in radians of a person's habitual offset in each of the 21 angles.
_HABIT_RADIANS = np.array([0.2, 0.17, 0.15, 0.12, 0.15, *[0.07, 0.08, 0.08, 0.08] * 4])
_SPREAD_ANGLES = slice(5, None, 4)  # the sideways angles of the four fingers, among the 21
# Three ways to flick a finger (sideways, from the knuckle, from the middle joint), in its 4 angles.
_FLICK_PATTERNS = [[0.4, 0, 0, 0], [0, 1, 0.5, 0.3], [0, 0, 1, 0.6]]
_FLICK_CHANCES = (0.25, 0.35, 0.2, 0.1, 0.1)  # of each finger, thumb first
_TAP_PATTERN = (0, 1, 0.4, 0.2)  # how much each of a finger's 4 angles takes part in a tap

# Radians, for each finger: sideways, then the bend of its three joints.
_OPEN = np.array([[0.9, -0.1, -0.1, -0.3], *([a, -0.25, 0, -0.05] for a in (0.3, 0.15, 0.05, 0))])
_CLOSED = np.array(
    [[0.2, 0.8, 0.9, 1.2], *([a, 1.45, 1.75, 1.2] for a in (-0.1, -0.15, -0.25, -0.5))]
)


def generate_hand(
    rng: Generator, frames: int, fps: float, layout: str = "mediapipe21", rough_share: float = 0.35
) -> np.ndarray:
    """Generate the motion of a left or right hand of random proportions, pace and habits.

    Args:
        rng: The source of all randomness.
        frames: The length of the motion.
        fps: Its frame rate.
        layout: The name of the hand layout to return.
        rough_share: The chance that the motion is rough from frame to frame, as the labels of
            data sets are whose poses were fitted to images.

    Returns:
        (frames, N, 3) float32 joints in mm.
    """
    time = np.arange(max(frames, 2)) / fps
    pace = log_uniform(rng, *_PACE_SECONDS)
    is_rough = rng.random() < rough_share
    roughness = is_rough * rng.uniform(0.05, 1) ** 1.3
    # A quick gesture or a tremor is easiest to mistake for noise when the hand is otherwise calm.
    liveliness = 1 if rng.random() > _CALM_SHARE else 0.3 * max(0, rng.uniform(-1, 1))
    flick_chance = 0.35 if liveliness == 1 else 0.85

    angles = _finger_angles(rng, time, pace)
    angles = angles[0] + liveliness * (angles - angles[0])
    angles += _ROUGH_FINGER_RADIANS * _rough_noise(rng, roughness, angles.shape)
    if rng.random() < _SIGNING_SHARE:
        hand = _signing_hand(rng, time, angles)
    elif rng.random() < flick_chance:
        hand = _flicking_hand(rng, time, angles)
    else:
        hand = _pose_random_hand(rng, angles)
    if rng.random() < _SLIDING_SKIN_SHARE:
        sliding = drift(rng, time, hertz=0.5 / pace, slope=2.5, channels=hand[0].size)
        hand += liveliness * rng.uniform(0, 0.8) * sliding.reshape(hand.shape)
    hand = _carry(rng, hand, fps, pace, roughness, liveliness)
    return retarget(hand[:frames], layout).astype(np.float32)


def generate_angles(rng: Generator, frames: int, fps: float) -> np.ndarray:
    """Generate (frames, 21) joint angles in radians for the hand model of `kinematics`.

    The angles keep to the joints' limits, but fingers may pass through each other.
    """
    time = np.arange(max(frames, 2)) / fps
    pace = log_uniform(rng, *_PACE_SECONDS)
    angles = from_fingers(_finger_angles(rng, time, pace))
    # People, and trackers, differ in how they hold the thumb and fan the fingers.
    habit = rng.normal(0, 1, 21)
    habit_drift = drift(rng, time, hertz=0.3 / pace, slope=3, channels=21) * rng.random()
    angles += (habit + habit_drift) * _HABIT_RADIANS
    towards_relaxed = RELAXED[_SPREAD_ANGLES] - angles[:, _SPREAD_ANGLES].mean(0)
    angles[:, _SPREAD_ANGLES] += rng.random() * towards_relaxed
    return np.clip(angles[:frames], LOW, HIGH).astype(np.float32)


def random_shape(rng: Generator) -> Shape:
    """Draw a hand's size and proportions, scattered around the standard hand's."""
    thumb_roll = rng.uniform(0.7, 1.2)
    lengths = STANDARD.lengths * rng.lognormal(0, 0.12, (5, 3))
    knuckles = STANDARD.knuckles * rng.lognormal(0, 0.08, 3) + rng.normal(0, 2, (5, 3))
    return scaled(Shape(knuckles, lengths, thumb_roll), rng.uniform(0.8, 1.2))


def replay_hand(
    rng: Generator, recorded: np.ndarray, recorded_fps: float, frames: int, fps: float, layout: str
) -> np.ndarray:
    """Replay a recorded (T, 21, 3) hand on a generated arm, and return (frames, N, 3) joints.

    The recording starts at a random frame, runs at up to twice its speed, and plays backwards
    whenever it reaches an end. Lengths are in mm.
    """
    last = len(recorded) - 1
    start = rng.uniform(0, 2 * last)
    played = start + np.arange(frames) / fps * recorded_fps * rng.uniform(1, 2)
    source_frames = np.abs(played % (2 * last) - last)
    hand = CubicSpline(range(last + 1), recorded)(source_frames)
    pace = log_uniform(rng, *_PACE_SECONDS)
    return retarget(_carry(rng, hand - hand[0, 0], fps, pace), layout).astype(np.float32)


def distorted(rng: Generator, joints: np.ndarray, fps: float) -> np.ndarray:
    """Distort (T, N, 3) motion so that its bones change length without that being an error.

    Either the joints are reordered, or the motion is made to look like image coordinates. A model
    that trains on such motion learns not to force every bone to a fixed length.
    """
    kind = rng.random()
    # A user's skeleton may join any points, such as a fingertip and the wrist.
    if kind < 0.06:
        return joints[:, rng.permutation(joints.shape[1])]
    if kind < 0.25:
        return _swap_some_joints(rng, joints)

    # Image coordinates: one axis is squeezed or absent, and the hand grows as it comes nearer.
    time = np.arange(len(joints) + 1) / fps  # one spare frame, as `drift` needs at least two
    axis = Rotation.from_quat(rng.standard_normal(4)).as_matrix()[0]
    squeeze = min(1, rng.uniform(0.05, 1.25))
    zoom_size = rng.integers(2) * rng.uniform(0, 0.25)
    zoom = np.exp(zoom_size * drift(rng, time, hertz=0.3, slope=3, channels=1)[1:, None])
    flat = joints - squeeze * (joints @ axis)[..., None] * axis
    centre = flat.mean(1, keepdims=True)
    return (centre + zoom * (flat - centre)).astype(np.float32)


def _swap_some_joints(rng: Generator, joints: np.ndarray) -> np.ndarray:
    """Swap up to five random joints j with joint j + 2, for the whole sequence."""
    order = np.arange(joints.shape[1])
    for joint in rng.choice(len(order) - 2, rng.integers(1, 6)):
        order[[joint, joint + 2]] = order[[joint + 2, joint]]
    return joints[:, order]


def _carry(
    rng: Generator,
    hand: np.ndarray,
    fps: float,
    pace: float,
    roughness: float = 0.0,
    liveliness: float = 1.0,
) -> np.ndarray:
    """Move a (T, N, 3) hand through the room: the wrist turns, and the arm takes it along.

    The result faces a random way, and in half of the draws it is mirrored into the other hand.
    """
    time = np.arange(len(hand)) / fps
    vigour = liveliness * rng.random() ** 0.6 * (rng.random() > 0.1)
    # Six channels: a rotation vector, then a translation. Mixing them makes them correlated.
    arm = _gesture(rng, time, 1.3 * pace, channels=6) - 0.5
    arm = arm @ (np.eye(6) + rng.normal(0, 0.3, (6, 6)))
    if rng.random() < 0.1:
        arm += taps(rng, time, hertz=rng.uniform(1, 3)) * rng.normal(0, 0.15, 6)
    turn = arm[:, :3] * _ARM_RADIANS * vigour * rng.random()
    turn += _ROUGH_WRIST_RADIANS * _rough_noise(rng, roughness, turn.shape)
    path = arm[:, 3:] * _ARM_MM * vigour * rng.random() ** 1.3
    path += _ROUGH_WRIST_MM * _rough_noise(rng, roughness, path.shape)

    if rng.random() < 0.1:
        jerk = flicks(rng, time, channels=6) * rng.random(2).repeat(3)
        turn += _JERK_RADIANS * jerk[:, :3]
        path += _JERK_MM * jerk[:, 3:]
    tremor_chance = 0.06 if liveliness == 1 else 0.25
    if rng.random() < tremor_chance:
        tremor = shake(rng, time) * rng.uniform(0.2, 1) * rng.normal(0, 1, 6)
        turn += _TREMOR_RADIANS * rng.integers(2) * tremor[:, :3]
        path += _TREMOR_MM * tremor[:, 3:]

    moved = hand @ Rotation.from_rotvec(turn).as_matrix() + path[:, None]
    orientation = Rotation.from_quat(rng.standard_normal(4)).as_matrix()
    return moved @ orientation * rng.choice([-1, 1])


def _gesture(rng: Generator, time: np.ndarray, pace: float, channels: int) -> np.ndarray:
    """Draw a (T, channels) mix of deliberate moves, slow drift and small quick corrections.

    Its values lie mostly in [0, 1].
    """
    deliberate_share = rng.beta(0.7, 0.7)
    slow = 0.5 + 0.25 * drift(rng, time, 0.45 / pace, rng.uniform(2.2, 4), channels)
    curve = deliberate_share * reaches(rng, time, pace, channels) + (1 - deliberate_share) * slow
    corrections = 0.05 * rng.random() ** 2 * reaches(rng, time, seconds=0.13, channels=channels)
    return curve + corrections


def _finger_angles(rng: Generator, time: np.ndarray, pace: float) -> np.ndarray:
    """Draw (T, 5, 4) radians: for each finger its sideways angle and its three bends.

    The angles are correlated. Fingers follow the whole hand's grip and their neighbours, and a
    finger's last joint follows its middle one.
    """
    grip = _gesture(rng, time, pace, channels=1)[..., None]
    # (T, finger, 5): channel 0 curls the whole finger, and the others one angle each.
    own = np.stack([_gesture(rng, time, pace, channels=5) for _ in range(5)], 1)
    activity = rng.beta(0.8, 0.6, (5, 1))
    own = 0.5 + activity * (own - 0.5)

    fingers_apart = np.abs(np.arange(5) - np.arange(5)[:, None])
    coupling = rng.uniform(0, 0.6) ** fingers_apart
    coupling[0, 1:] = coupling[1:, 0] = 0  # the thumb moves on its own
    own = coupling / coupling.sum(1, keepdims=True) @ own

    grip_share = rng.random() ** 1.5
    whole_finger_share = rng.uniform(0.3, 0.9)
    whole_finger = grip_share * grip + (1 - grip_share) * own[..., :1]
    curl = whole_finger_share * whole_finger + (1 - whole_finger_share) * own[..., 1:]
    # The last joint follows the middle one, and the sideways angle is freer than the bends.
    curl[:, 1:, 3] += rng.uniform(0.4, 1) * (curl[:, 1:, 2] - curl[:, 1:, 3])
    curl[..., 0] += rng.random() * (own[..., 1] - curl[..., 0])

    amplitude = rng.uniform(0.15, 2) * (rng.random() > 0.06)  # a few hands hold their pose
    mean_curl = rng.uniform(0.15, 0.6) + rng.normal(0, 0.08, (5, 4))
    curl = mean_curl + amplitude * (curl - 0.5)
    if rng.random() < 0.2:
        is_tapping = rng.random((5, 1)) < 0.3
        hertz = min(rng.uniform(1.5, 6), 0.2 / time[1])  # at least five frames for each tap
        strokes = rng.uniform(0.1, 0.4) * taps(rng, time, hertz)[..., None]
        curl += strokes * is_tapping * _TAP_PATTERN
    within_limits = 0.5 + 0.55 * np.tanh(2 * (curl - 0.5))
    return _OPEN + within_limits * (_CLOSED - _OPEN)


def _signing_hand(rng: Generator, time: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Return a (T, 21, 3) hand whose fingers snap between open and closed, as in signing.

    A little of the motion in the (T, 5, 4) `angles` is kept. The bones of a bent finger shrink,
    as they seem to through a camera.
    """
    curl = switches(rng, time, channels=5)[..., None]
    signs = _OPEN + curl * (_CLOSED - _OPEN) * rng.uniform(0.6, 1, (5, 4))
    hand = _pose_random_hand(rng, signs + 0.3 * (angles - angles[0]))
    fingers = hand[:, 1:].reshape(-1, 5, 4, 3)
    bones = np.diff(fingers, axis=2, prepend=0)
    # The first bone of each finger lies in the palm, and shrinks less.
    shrinking = rng.random() * rng.uniform(-0.1, 0.5, (5, 4)) * (0.2, 1, 1, 1)
    hand[:, 1:] = np.cumsum(bones * (1 - curl * shrinking)[..., None], 2).reshape(-1, 20, 3)
    return hand


def _flicking_hand(rng: Generator, time: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Pose a (T, 21, 3) hand by (T, 5, 4) angles, and add quick flicks of one or two fingers."""
    is_flicking = np.isin(range(5), rng.choice(5, 2, p=_FLICK_CHANCES))
    moves = flicks(rng, time, channels=5 * 3).reshape(-1, 5, 3)
    moves = moves * is_flicking[:, None] * rng.uniform(0.2, 1)
    if rng.random() < 0.6:
        return _pose_random_hand(rng, angles + 0.5 * moves @ _FLICK_PATTERNS)
    # Otherwise shift the points themselves, more towards the tip. Where a tracker's points are
    # not at the joints, bones need not keep their length.
    towards_tip = np.linspace(0, 1, 4)[:, None] ** rng.uniform(0.5, 3)
    shifts = (_FLICK_MM * moves[:, :, None] * towards_tip).reshape(len(time), -1, 3)
    shifts = np.pad(shifts, ((0, 0), (1, 0), (0, 0)))  # the wrist stays
    return _pose_random_hand(rng, angles) + shifts


def _pose_random_hand(rng: Generator, angles: np.ndarray) -> np.ndarray:
    """Turn (T, 5, 4) angles into the (T, 21, 3) joints of a random hand with its wrist at 0."""
    return forward_kinematics(from_fingers(angles), random_shape(rng)).points


def _rough_noise(rng: Generator, size: float, shape: tuple[int, ...]) -> np.ndarray:
    """Draw spiky noise that lasts a frame or two, and swells and fades. Time is the first axis."""
    if not size:
        return np.zeros(shape)
    frames = np.arange(shape[0] + 1.0)  # so that `hertz` counts cycles for each frame
    swell_size = rng.uniform(0, 0.6)
    swell = np.exp(swell_size * drift(rng, frames, hertz=0.02, slope=1.5, channels=1)[1:, 0])
    spikes = (swell * rng.laplace(0, 0.4, shape).T).T * rng.lognormal(0, 0.3)
    persistence = rng.uniform(0, 0.8)
    return size * lfilter([1], [1, -persistence], spikes, axis=0)
