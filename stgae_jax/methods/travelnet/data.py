"""Make TravelNet's training examples: moves that MuJoCo simulates, and captured motion.

Training calls `examples`. The archive is a pool of poses from all the captured motion, which is
fitted to recordings or generated. A move is the simulated way from one pose to another, on which
fingers go round each other, and a montage is several moves end to end.

Only training and evaluation import this module, so only they need MuJoCo.
"""

from collections.abc import Callable
from importlib import import_module

import numpy as np
from numpy.random import Generator
from scipy.spatial.transform import Rotation
from tqdm import tqdm

from stgae_jax.datasets.config import DataConfig
from stgae_jax.datasets.fingers import FPS, Fingers, draw_fingers, fitted_hands
from stgae_jax.datasets.splits import rest_and_test
from stgae_jax.datasets.windows import Sequence
from stgae_jax.errors import InputError, import_extra
from stgae_jax.kinematics.anatomy import (
    CAPSULES,
    FLAT,
    HIGH,
    HINGES,
    LOW,
    PAIRS,
    POINTS,
    Shape,
    flat_shape,
    size_of,
)
from stgae_jax.kinematics.collision import contacts
from stgae_jax.kinematics.forward import forward_kinematics, rest_axes, rest_offsets
from stgae_jax.methods.travelnet.network import POSES
from stgae_jax.motion.skeleton import Skeleton

_MM = 1e-3  # in metres, which MuJoCo works in
_HINGE_AXES = {"spread": (0, 0, -1), "flex": (-1, 0, 0)}
# Each hinge is a critically damped servo, whose own inertia outweighs its finger's.
_SERVO_INERTIA = 1e-3  # kg m²
_SERVO_FREQUENCY = 80.0  # radians per second
_TIME_STEP = 0.003  # seconds
_MOVE_STEPS = 100  # in which the servos' targets go from one pose to the next
_SETTLE_STEPS = 30  # in which the fingers come to rest
_CLEARANCE = 0.5  # mm at which a contact starts to push
_ARRIVAL_TOLERANCE = 0.06  # radians, for every angle
_IS_THUMB_ANGLE = np.arange(21) < 5
# How far the thumb and the fingers open towards a flat hand in mid-move, in the order of trying.
_OPENINGS = ((0, 0), (0.4, 0.1), (0.4, 0.4), (0.9, 0.3), (0.9, 0.9))

_VARIED_CLIPS = 4  # that each example holds for the joiner, since they are cheap beside simulating
_VARIED_RECORDED_SHARE = 0.5  # of those, if there are recordings
_ARCHIVE_STRIDE = 8  # frames between the poses that go into the archive
_CANDIDATES = 40  # poses drawn for the end of each move
_MOVE_TRIES = 3  # how many of those are simulated before the hand stays where it is
_BLOCKED_SHARE = 0.95  # of moves, which prefer a pose to which the straight way is blocked
_OWN_MOTION_SHARE = 0.15  # of moves, which end at a pose of the hand's own motion


class Simulator:
    """This is one hand in MuJoCo, with its palm held still and a servo on each hinge.

    Poses are (21,) radians, and lengths are in mm. It needs the extra `mujoco`.
    """

    def __init__(self, shape: Shape) -> None:
        """Build a body for each joint, a servo for each hinge, and the capsules that collide."""
        self._mujoco = mujoco = import_extra("mujoco", "mujoco", "Simulating the hand")
        spec = mujoco.MjSpec()
        spec.compiler.degree = False
        spec.option.timestep = _TIME_STEP
        spec.option.gravity = (0, 0, 0)
        spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST

        offsets = _MM * rest_offsets(shape)
        knuckle_rotations = Rotation.from_matrix(rest_axes(np.asarray(shape.thumb_roll)))
        bodies = {0: spec.worldbody}
        for point in range(1, 21):
            finger, joint = divmod(point - 1, 4)
            bodies[point] = bodies[POINTS.parents[point]].add_body(pos=offsets[point])
            if joint == 0:
                bodies[point].quat = knuckle_rotations[finger].as_quat(scalar_first=True)
        for index, hinge in enumerate(HINGES):
            bodies[1 + 4 * hinge.finger + hinge.joint].add_joint(
                name=str(index),
                axis=_HINGE_AXES[hinge.kind],
                range=(LOW[index], HIGH[index]),
                armature=_SERVO_INERTIA,
            )
            servo = spec.add_actuator(target=str(index), trntype=mujoco.mjtTrn.mjTRN_JOINT)
            servo.set_to_position(
                kp=_SERVO_INERTIA * _SERVO_FREQUENCY**2, kv=2 * _SERVO_INERTIA * _SERVO_FREQUENCY
            )

        # MuJoCo's own search for contacts is off, so that only the listed pairs collide.
        for capsule in CAPSULES:
            bodies[POINTS.parents[capsule.point]].add_geom(
                name=capsule.name,
                type=mujoco.mjtGeom.mjGEOM_CAPSULE,
                fromto=np.outer([capsule.start, capsule.end], offsets[capsule.point]).ravel(),
                size=(_MM * capsule.radius * size_of(shape), 0, 0),
                contype=0,
                conaffinity=0,
            )
        for one, other in PAIRS:
            spec.add_pair(
                geomname1=CAPSULES[one].name,
                geomname2=CAPSULES[other].name,
                condim=1,
                margin=_MM * _CLEARANCE,
                solref=(2 * _TIME_STEP, 1),
                solimp=(0.99, 0.99, 0.001, 0.5, 2),
            )
        self._model = spec.compile()
        self._data = mujoco.MjData(self._model)

    def points(self, pose: np.ndarray) -> np.ndarray:
        """Return the hand's (21, 3) joints in this pose."""
        self._place(pose)
        return self._data.xpos / _MM

    def penetration(self, pose: np.ndarray) -> float:
        """Return the mm by which capsules overlap in this pose, summed over MuJoCo's contacts."""
        self._place(pose)
        return float(np.maximum(-self._data.contact.dist, 0).sum() / _MM)

    def depenetrated(self, pose: np.ndarray) -> np.ndarray:
        """Let the contacts push overlapping fingers apart, and return the pose they settle in."""
        path = self._follow(pose, np.tile(pose, (_SETTLE_STEPS, 1)))
        return path[-1]

    def move(self, start: np.ndarray, end: np.ndarray, poses: int) -> np.ndarray | None:
        """Simulate a move, and return so many evenly spaced poses, or None if it never arrives.

        The servos aim straight, and contacts turn the fingers aside. Where they get stuck, the
        thumb or the whole hand opens on the way, as little as will do.
        """
        progress = np.minimum(np.arange(_MOVE_STEPS + _SETTLE_STEPS) / _MOVE_STEPS, 1)[:, None]
        straight = start + progress * (end - start)
        for thumb, fingers in _OPENINGS:
            opening = np.sin(np.pi * progress) * np.where(_IS_THUMB_ANGLE, thumb, fingers)
            path = self._follow(start, straight + opening * (FLAT - straight))
            if np.abs(path[-1] - end).max() < _ARRIVAL_TOLERANCE:
                return _evenly_spaced(np.vstack([start, path, end]), poses)
        return None

    def _place(self, pose: np.ndarray) -> None:
        """Put the hand in a pose and find its contacts, without letting time pass."""
        self._data.qpos = pose
        self._mujoco.mj_fwdPosition(self._model, self._data)

    def _follow(self, start: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Simulate one time step for each of the servos' (S, 21) targets, and return the poses."""
        state = np.concatenate([[0], start, np.zeros(21)])  # time, angles, speeds
        states, _ = import_module("mujoco.rollout").rollout(self._model, self._data, state, targets)
        return np.clip(states[0, :, 1:22], LOW, HIGH)


def _evenly_spaced(path: np.ndarray, poses: int) -> np.ndarray:
    """Resample a path to so many poses, at equal distances along it."""
    travelled = np.append(0, np.cumsum(np.linalg.norm(np.diff(path, axis=0), axis=-1)))
    wanted = np.linspace(0, travelled[-1], poses)
    return np.stack([np.interp(wanted, travelled, angle) for angle in path.T], -1)


def examples(config: DataConfig, seed: int) -> list[Sequence]:
    """Make the training examples, each one window long and for a hand of its own.

    Each has a `simulated` montage and `captured` angles as extras, and as constants its hand's
    `shape` and some `varied` clips of captured angles. Without `config.path`, all captured motion
    is generated.

    Raises:
        InputError: if a window does not hold a whole number of moves.
    """
    indices = tqdm(range(config.generated.sequences), "Simulating", leave=False, disable=None)
    return list(map(example_maker(config, seed), indices))


def example_maker(config: DataConfig, seed: int) -> Callable[[int], Sequence]:
    """Fit the recordings and fill the archive, and return a function that makes one example.

    It takes the example's number. Each has random draws of its own, so any order gives the same.
    """
    moves, remainder = divmod(config.window - 1, POSES - 1)
    if remainder or not moves:
        raise InputError(f"For TravelNet, data.window must be 1 plus a multiple of {POSES - 1}.")
    hands = fitted_hands(rest_and_test(config, seed)[0]) if config.path else []
    rng = np.random.default_rng([seed, 0])
    motions = [
        draw_fingers(rng, hands, config.generated.fingers_share, config.window)
        for _ in range(config.generated.sequences)
    ]
    archive = np.concatenate([motion.angles[::_ARCHIVE_STRIDE] for motion in motions])

    def example(index: int) -> Sequence:
        """Pair a captured motion with a montage that is simulated on the same hand."""
        rng = np.random.default_rng([seed, 1, index])
        motion = motions[index]
        varied = [
            draw_fingers(rng, hands, _VARIED_RECORDED_SHARE, config.window).angles
            for _ in range(_VARIED_CLIPS)
        ]
        extras = {
            "simulated": montage(rng, archive, motion, moves).astype(np.float32),
            "captured": motion.angles,
        }
        joints = forward_kinematics(*motion).points[None].astype(np.float32)
        return Sequence(
            joints,
            Skeleton.named("mediapipe21"),
            FPS,
            extras=extras,
            constants={"shape": flat_shape(motion.shape), "varied": np.stack(varied)},
        )

    return example


def montage(rng: Generator, archive: np.ndarray, motion: Fingers, moves: int) -> np.ndarray:
    """Simulate moves between random poses, and return them end to end.

    Args:
        rng: draws the poses.
        archive: (A, 21) poses, at which most moves end.
        motion: gives the hand's shape, the first pose, and the ends of the other moves.
        moves: how many to make. Where the fingers find no way, the hand stays still for that move.

    Returns:
        (moves * (POSES - 1) + 1, 21) radians, with a key pose at every (POSES - 1)th frame.
    """
    simulator = Simulator(motion.shape)
    path = [simulator.depenetrated(rng.choice(motion.angles))]
    for _ in range(moves):
        start = path[-1]
        pool = motion.angles if rng.random() < _OWN_MOTION_SHARE else archive
        ends = rng.choice(pool, _CANDIDATES)
        ends = np.clip(ends + rng.uniform(0, 0.1) * rng.standard_normal(ends.shape), LOW, HIGH)
        if rng.random() < _BLOCKED_SHARE:
            free = blockage(start, ends, motion.shape) < rng.uniform(1, 8)  # mm
            ends = ends[np.argsort(free, stable=True)]  # the blocked ones come first
        for end in ends[:_MOVE_TRIES]:
            move = simulator.move(start, simulator.depenetrated(end), POSES)
            if move is not None:
                path += list(move[1:])
                break
        else:
            path += [start] * (POSES - 1)
    return np.array(path)


def blockage(starts: np.ndarray, ends: np.ndarray, shape: Shape) -> np.ndarray:
    """Return how many mm deeper fingers overlap on each straight path than at its two ends.

    `ends` is (M, 21), and `starts` is the same or a single pose. A free path gives 0.
    """
    paths = np.linspace(np.broadcast_to(starts, ends.shape), ends, 7, dtype=np.float32)
    depths = np.maximum(contacts(forward_kinematics(paths, shape).points).depths, 0)
    return depths.max((0, -1)) - depths[[0, -1]].max((0, -1))
