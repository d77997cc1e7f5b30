"""Varied, plausible hand motion, made from nothing but a random generator."""

import numpy as np
from numpy.random import Generator
from scipy.interpolate import CubicSpline
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from stgae_jax.datasets.signals import drift, flicks, reaches, shake, switches, taps
from stgae_jax.kinematics.anatomy import HIGH, LOW, RELAXED, STANDARD, Shape, from_fingers, scaled
from stgae_jax.kinematics.forward import forward_kinematics
from stgae_jax.motion.layouts import retarget

# Radians, for each finger: sideways, then the bend of its three joints.
_OPEN = np.array([[0.9, -0.1, -0.1, -0.3], *([a, -0.25, 0, -0.05] for a in (0.3, 0.15, 0.05, 0))])
_CLOSED = np.array(
    [[0.2, 0.8, 0.9, 1.2], *([a, 1.45, 1.75, 1.2] for a in (-0.1, -0.15, -0.25, -0.5))]
)


def generate_hand(
    rng: Generator, frames: int, fps: float, layout: str = "mediapipe21", rough_share: float = 0.35
) -> np.ndarray:
    """(frames, N, 3) in mm: a left or right hand of random proportions, pace and habits."""
    time = np.arange(max(frames, 2)) / fps
    pace = _pace(rng)
    # Poses that were fitted to images are rough from frame to frame, and that is their truth.
    fitted = rng.random() < rough_share
    roughness = fitted * rng.uniform(0.05, 1) ** 1.3
    # A quick gesture or a tremor is easiest to mistake for noise when the hand is otherwise calm.
    liveliness = 1 if rng.random() > 0.2 else 0.3 * max(0, rng.uniform(-1, 1))
    angles = _finger_angles(rng, time, pace)
    angles = angles[0] + liveliness * (angles - angles[0])
    angles += 0.035 * _rough(rng, roughness, angles.shape)
    if rng.random() < 0.15:
        hand = _signing(rng, time, angles)
    elif rng.random() < (0.35 if liveliness == 1 else 0.85):
        hand = _with_flicks(rng, time, angles)
    else:
        hand = _pose(rng, angles)
    if rng.random() < 0.4:
        skin = drift(rng, time, 0.5 / pace, 2.5, hand[0].size).reshape(hand.shape)
        hand += liveliness * rng.uniform(0, 0.8) * skin
    hand = _carry(rng, hand, fps, pace, roughness, liveliness)
    return retarget(hand[:frames], layout).astype(np.float32)


def generate_angles(rng: Generator, frames: int, fps: float) -> np.ndarray:
    """(frames, 21) for the physical hand, inside its limits. Fingers may collide."""
    time, pace = np.arange(max(frames, 2)) / fps, _pace(rng)
    angles = from_fingers(_finger_angles(rng, time, pace))
    # People, and trackers, differ in how they hold the thumb and fan the fingers.
    habit = rng.normal(0, 1, 21) + drift(rng, time, 0.3 / pace, 3, 21) * rng.random()
    angles += habit * np.array([0.2, 0.17, 0.15, 0.12, 0.15, *[0.07, 0.08, 0.08, 0.08] * 4])
    angles[:, 5::4] += rng.random() * (RELAXED[5::4] - angles[:, 5::4].mean(0))
    return np.clip(angles[:frames], LOW, HIGH).astype(np.float32)


def random_shape(rng: Generator) -> Shape:
    roll, lengths = rng.uniform(0.7, 1.2), STANDARD.lengths * rng.lognormal(0, 0.12, (5, 3))
    knuckles = STANDARD.knuckles * rng.lognormal(0, 0.08, 3) + rng.normal(0, 2, (5, 3))
    return scaled(Shape(knuckles, lengths, roll), rng.uniform(0.8, 1.2))


def replay_hand(
    rng: Generator, recorded: np.ndarray, recorded_fps: float, frames: int, fps: float, layout: str
) -> np.ndarray:
    """Like `generate_hand`, with the fingers of a (T, 21, 3) recording, played to and fro."""
    last = len(recorded) - 1
    played = rng.uniform(0, 2 * last) + np.arange(frames) / fps * recorded_fps * rng.uniform(1, 2)
    hand = CubicSpline(range(last + 1), recorded)(np.abs(played % (2 * last) - last))
    return retarget(_carry(rng, hand - hand[0, 0], fps, _pace(rng)), layout).astype(np.float32)


def distorted(rng: Generator, joints: np.ndarray, fps: float) -> np.ndarray:
    """(T, N, 3) motion whose bones rightly change their length, which is not to be mended."""
    time, kind = np.arange(len(joints) + 1) / fps, rng.random()
    if kind < 0.25:
        # A user's skeleton may join any points, such as a fingertip and the wrist.
        return (
            joints[:, rng.permutation(joints.shape[1])] if kind < 0.06 else _regrouped(rng, joints)
        )
    # Image coordinates: one axis is squeezed or absent, and the hand grows as it comes nearer.
    axis = Rotation.from_quat(rng.standard_normal(4)).as_matrix()[0]
    squeeze = min(1, rng.uniform(0.05, 1.25))
    nearness = np.exp(
        rng.integers(2) * rng.uniform(0, 0.25) * drift(rng, time, 0.3, 3, 1)[1:, None]
    )
    flat = joints - squeeze * (joints @ axis)[..., None] * axis
    return (flat.mean(1, keepdims=True) + nearness * (flat - flat.mean(1, keepdims=True))).astype(
        np.float32
    )


def _regrouped(rng: Generator, joints: np.ndarray) -> np.ndarray:
    """Some joints trade places with the next but one, for the whole sequence."""
    order = np.arange(joints.shape[1])
    for joint in rng.choice(len(order) - 2, rng.integers(1, 6)):
        order[[joint, joint + 2]] = order[[joint + 2, joint]]
    return joints[:, order]


def _pace(rng: Generator) -> float:
    """The seconds that one move takes."""
    return float(np.exp(rng.uniform(np.log(0.2), np.log(1.2))))


def _carry(
    rng: Generator,
    hand: np.ndarray,
    fps: float,
    pace: float,
    roughness: float = 0.0,
    liveliness: float = 1.0,
) -> np.ndarray:
    """Move a (T, N, 3) hand through the room: the wrist turns, and the arm takes it along."""
    time = np.arange(len(hand)) / fps
    vigour = liveliness * rng.random() ** 0.6 * (rng.random() > 0.1)
    arm = _gesture(rng, time, 1.3 * pace, 6) - 0.5
    arm = arm @ (np.eye(6) + rng.normal(0, 0.3, (6, 6)))
    if rng.random() < 0.1:
        arm += taps(rng, time, rng.uniform(1, 3)) * rng.normal(0, 0.15, 6)
    turn = arm[:, :3] * 2.6 * vigour * rng.random() + 0.012 * _rough(rng, roughness, (len(time), 3))
    path = arm[:, 3:] * 350 * vigour * rng.random() ** 1.3
    path += 0.9 * _rough(rng, roughness, path.shape)
    if rng.random() < 0.1:
        jerk = flicks(rng, time, 6) * rng.random(2).repeat(3)
        turn, path = turn + 0.3 * jerk[:, :3], path + 40 * jerk[:, 3:]
    if rng.random() < (0.06 if liveliness == 1 else 0.25):
        tremor = shake(rng, time) * rng.uniform(0.2, 1) * rng.normal(0, 1, 6)
        turn, path = turn + 0.05 * rng.integers(2) * tremor[:, :3], path + 4 * tremor[:, 3:]
    moved = hand @ Rotation.from_rotvec(turn).as_matrix() + path[:, None]
    return moved @ Rotation.from_quat(rng.standard_normal(4)).as_matrix() * rng.choice([-1, 1])


def _gesture(rng: Generator, time: np.ndarray, pace: float, channels: int) -> np.ndarray:
    """Mostly in [0, 1]: deliberate moves, continuous drift, and small quick corrections."""
    deliberate = rng.beta(0.7, 0.7)
    slow = 0.5 + 0.25 * drift(rng, time, 0.45 / pace, rng.uniform(2.2, 4), channels)
    curve = deliberate * reaches(rng, time, pace, channels) + (1 - deliberate) * slow
    return curve + 0.05 * rng.random() ** 2 * reaches(rng, time, 0.13, channels)


def _finger_angles(rng: Generator, time: np.ndarray, pace: float) -> np.ndarray:
    """(T, 5, 4). Fingers follow the grip and their neighbours, and a tip its middle joint."""
    grip = _gesture(rng, time, pace, 1)[..., None]
    own = np.stack([_gesture(rng, time, pace, 5) for _ in range(5)], 1)
    activity = rng.beta(0.8, 0.6, (5, 1))
    own = 0.5 + activity * (own - 0.5)
    distance = np.abs(np.arange(5) - np.arange(5)[:, None])
    coupling = rng.uniform(0, 0.6) ** distance
    coupling[0, 1:] = coupling[1:, 0] = 0
    own = coupling / coupling.sum(1, keepdims=True) @ own
    together, jointly = rng.random() ** 1.5, rng.uniform(0.3, 0.9)
    curl = (
        jointly * (together * grip + (1 - together) * own[..., :1]) + (1 - jointly) * own[..., 1:]
    )
    curl[:, 1:, 3] += rng.uniform(0.4, 1) * (curl[:, 1:, 2] - curl[:, 1:, 3])
    curl[..., 0] += rng.random() * (own[..., 1] - curl[..., 0])
    reach = rng.uniform(0.15, 2) * (rng.random() > 0.06)
    curl = rng.uniform(0.15, 0.6) + rng.normal(0, 0.08, (5, 4)) + reach * (curl - 0.5)
    if rng.random() < 0.2:
        tapping = rng.random((5, 1)) < 0.3
        hertz = min(rng.uniform(1.5, 6), 0.2 / time[1])
        curl += (
            rng.uniform(0.1, 0.4) * taps(rng, time, hertz)[..., None] * tapping * (0, 1, 0.4, 0.2)
        )
    within_limits = 0.5 + 0.55 * np.tanh(2 * (curl - 0.5))
    return _OPEN + within_limits * (_CLOSED - _OPEN)


def _signing(rng: Generator, time: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Fingers that snap between open and closed, as a camera sees them: bent ones look shorter."""
    curl = switches(rng, time, 5)[..., None]
    hand = _pose(
        rng,
        _OPEN + curl * (_CLOSED - _OPEN) * rng.uniform(0.6, 1, (5, 4)) + 0.3 * (angles - angles[0]),
    )
    fingers = hand[:, 1:].reshape(-1, 5, 4, 3)
    bones = np.diff(fingers, axis=2, prepend=0)
    shrinking = rng.random() * rng.uniform(-0.1, 0.5, (5, 4)) * (0.2, 1, 1, 1)
    hand[:, 1:] = np.cumsum(bones * (1 - curl * shrinking)[..., None], 2).reshape(-1, 20, 3)
    return hand


def _with_flicks(rng: Generator, time: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Pinches, taps and snaps of one or two fingers."""
    fingers = np.isin(range(5), rng.choice(5, 2, p=(0.25, 0.35, 0.2, 0.1, 0.1)))
    moves = flicks(rng, time, 5 * 3).reshape(-1, 5, 3) * fingers[:, None] * rng.uniform(0.2, 1)
    if rng.random() < 0.6:
        return _pose(rng, angles + 0.5 * moves @ [[0.4, 0, 0, 0], [0, 1, 0.5, 0.3], [0, 0, 1, 0.6]])
    # Where the points are not at the joints, bones need not keep their length.
    outwards = np.linspace(0, 1, 4)[:, None] ** rng.uniform(0.5, 3)
    shifts = (25 * moves[:, :, None] * outwards).reshape(len(time), -1, 3)
    return _pose(rng, angles) + np.pad(shifts, ((0, 0), (1, 0), (0, 0)))


def _pose(rng: Generator, angles: np.ndarray) -> np.ndarray:
    """(T, 5, 4) angles -> (T, 21, 3) joints about the wrist."""
    return forward_kinematics(from_fingers(angles), random_shape(rng)).points


def _rough(rng: Generator, size: float, shape: tuple[int, ...]) -> np.ndarray:
    """Spiky noise that lasts a frame or two, and swells and fades."""
    if not size:
        return np.zeros(shape)
    swell = np.exp(rng.uniform(0, 0.6) * drift(rng, np.arange(shape[0] + 1.0), 0.02, 1.5, 1)[1:, 0])
    kicks = (swell * rng.laplace(0, 0.4, shape).T).T * rng.lognormal(0, 0.3)
    return size * lfilter([1], [1, -rng.uniform(0, 0.8)], kicks, axis=0)
