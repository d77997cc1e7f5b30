"""TravelNet's examples: moves that MuJoCo simulates between poses, and motion as it was."""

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
    Shape,
    flat_shape,
    size_of,
)
from stgae_jax.kinematics.collision import contacts
from stgae_jax.kinematics.forward import forward_kinematics, rest_axes, rest_offsets
from stgae_jax.methods.travelnet.network import POSES
from stgae_jax.motion.skeleton import Skeleton

_MM = 1e-3
_AXES = {"spread": (0, 0, -1), "flex": (-1, 0, 0)}
# Each hinge is a critically damped servo, whose own inertia outweighs its finger's.
_INERTIA, _RESPONSE = 1e-3, 80.0  # kg m², radians per second
_TIME_STEP, _MOVE_STEPS, _REST_STEPS = 0.003, 100, 30
_CLEARANCE = 0.5  # mm at which a contact starts to push
_ARRIVED = 0.06  # radians
_THUMB = np.arange(21) < 5
_CANDIDATES = 40  # for each next pose
_COLLIDING = 0.95  # the share of moves that prefer a pose to which the straight way is blocked
_NEARBY = 0.15  # the share of moves that stay within one stretch of motion


class Simulator:
    """One hand, with its palm held still. Poses are (..., 21) radians, and lengths are in mm."""

    def __init__(self, shape: Shape) -> None:
        self._mujoco = mujoco = import_extra("mujoco", "mujoco", "Simulating the hand")
        spec = mujoco.MjSpec()
        spec.compiler.degree = False
        spec.option.timestep, spec.option.gravity = _TIME_STEP, (0, 0, 0)
        spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
        offsets, bodies = _MM * rest_offsets(shape), {0: spec.worldbody}
        rests = Rotation.from_matrix(rest_axes(np.asarray(shape.thumb_roll)))
        for point in range(1, 21):
            finger, joint = divmod(point - 1, 4)
            bodies[point] = bodies[point - 1 if joint else 0].add_body(pos=offsets[point])
            if joint == 0:
                bodies[point].quat = rests[finger].as_quat(scalar_first=True)
        for index, hinge in enumerate(HINGES):
            bodies[1 + 4 * hinge.finger + hinge.joint].add_joint(
                name=str(index),
                axis=_AXES[hinge.kind],
                range=(LOW[index], HIGH[index]),
                armature=_INERTIA,
            )
            servo = spec.add_actuator(target=str(index), trntype=mujoco.mjtTrn.mjTRN_JOINT)
            servo.set_to_position(kp=_INERTIA * _RESPONSE**2, kv=2 * _INERTIA * _RESPONSE)
        for capsule in CAPSULES:
            bodies[capsule.point - 1 if (capsule.point - 1) % 4 else 0].add_geom(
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
        """(21, 3)."""
        self._place(pose)
        return self._data.xpos / _MM

    def penetration(self, pose: np.ndarray) -> float:
        """The sum of the depths of MuJoCo's contacts."""
        self._place(pose)
        return float(np.maximum(-self._data.contact.dist, 0).sum() / _MM)

    def depenetrated(self, pose: np.ndarray) -> np.ndarray:
        """A pose nearby in which no fingers overlap."""
        path = self._follow(pose, np.tile(pose, (_REST_STEPS, 1)))
        return path[-1]

    def move(self, start: np.ndarray, end: np.ndarray, poses: int) -> np.ndarray | None:
        """Poses evenly spaced along the way, or None if the fingers find none.

        The servos aim straight, and contacts turn the fingers aside. Where they get stuck, the
        thumb or the whole hand opens on the way, as little as will do.
        """
        share = np.minimum(np.arange(_MOVE_STEPS + _REST_STEPS) / _MOVE_STEPS, 1)[:, None]
        straight = start + share * (end - start)
        for thumb, fingers in ((0, 0), (0.4, 0.1), (0.4, 0.4), (0.9, 0.3), (0.9, 0.9)):
            opening = np.sin(np.pi * share) * np.where(_THUMB, thumb, fingers)
            path = self._follow(start, straight + opening * (FLAT - straight))
            if np.abs(path[-1] - end).max() < _ARRIVED:
                return _evenly_spaced(np.vstack([start, path, end]), poses)
        return None

    def _place(self, pose: np.ndarray) -> None:
        self._data.qpos = pose
        self._mujoco.mj_fwdPosition(self._model, self._data)

    def _follow(self, start: np.ndarray, aims: np.ndarray) -> np.ndarray:
        state = np.concatenate([[0], start, np.zeros(21)])  # time, angles, speeds
        states, _ = import_module("mujoco.rollout").rollout(self._model, self._data, state, aims)
        return np.clip(states[0, :, 1:22], LOW, HIGH)


def _evenly_spaced(path: np.ndarray, poses: int) -> np.ndarray:
    along = np.append(0, np.cumsum(np.linalg.norm(np.diff(path, axis=0), axis=-1)))
    wanted = np.linspace(0, along[-1], poses)
    return np.stack([np.interp(wanted, along, angle) for angle in path.T], -1)


def examples(config: DataConfig, seed: int) -> list[Sequence]:
    """Each has `simulated` and `captured` angles, and the `shape` of its hand."""
    moves, extra = divmod(config.window - 1, POSES - 1)
    if extra or not moves:
        raise InputError(f"For TravelNet, data.window must be 1 plus a multiple of {POSES - 1}.")
    hands = fitted_hands(rest_and_test(config, seed)[0]) if config.path else []
    rng, plan = np.random.default_rng([seed, 0]), config.generated
    motions = [
        draw_fingers(rng, hands, plan.fingers_share, config.window) for _ in range(plan.sequences)
    ]
    archive = np.concatenate([motion.angles[::8] for motion in motions])

    def example(motion: Fingers) -> Sequence:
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
            constants={"shape": flat_shape(motion.shape)},
        )

    return [example(motion) for motion in tqdm(motions, "Simulating", leave=False, disable=None)]


def montage(rng: Generator, archive: np.ndarray, motion: Fingers, moves: int) -> np.ndarray:
    """Moves end to end, with a key pose at every (POSES - 1)th frame."""
    simulator = Simulator(motion.shape)
    path = [simulator.depenetrated(rng.choice(motion.angles))]
    for _ in range(moves):
        poses = rng.choice(motion.angles if rng.random() < _NEARBY else archive, _CANDIDATES)
        poses = np.clip(poses + rng.uniform(0, 0.1) * rng.standard_normal(poses.shape), LOW, HIGH)
        if rng.random() < _COLLIDING:
            free = blockage(path[-1], poses, motion.shape) < rng.uniform(1, 8)
            poses = poses[np.argsort(free, stable=True)]
        tries = (simulator.move(path[-1], simulator.depenetrated(end), POSES) for end in poses[:3])
        path += list(next((x[1:] for x in tries if x is not None), [path[-1]] * (POSES - 1)))
    return np.array(path)


def blockage(starts: np.ndarray, ends: np.ndarray, shape: Shape) -> np.ndarray:
    """The mm by which the straight way between each two poses goes deeper than its ends."""
    paths = np.linspace(np.broadcast_to(starts, ends.shape), ends, 7, dtype=np.float32)
    depths = np.maximum(contacts(forward_kinematics(paths, shape).points).depths, 0)
    return depths.max((0, -1)) - depths[[0, -1]].max((0, -1))
