"""The physical hand in MuJoCo, which makes TravelNet's moves and judges its in-betweens."""

from importlib import import_module

import numpy as np
from scipy.spatial.transform import Rotation

from stgae_jax.errors import import_extra
from stgae_jax.motion.hand.anatomy import CAPSULES, FLAT, HIGH, HINGES, LOW, PAIRS, Shape, size_of
from stgae_jax.motion.hand.kinematics import rest_axes, rest_offsets

_MM = 1e-3
_AXES = {"spread": (0, 0, -1), "flex": (-1, 0, 0)}
# Each hinge is a critically damped servo, whose own inertia outweighs its finger's.
_INERTIA, _RESPONSE = 1e-3, 80.0  # kg m², radians per second
_TIME_STEP, _MOVE_STEPS, _REST_STEPS = 0.003, 100, 30
_CLEARANCE = 0.5  # mm at which a contact starts to push
_ARRIVED = 0.06  # radians
_THUMB = np.arange(21) < 5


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

    def settled(self, pose: np.ndarray) -> np.ndarray:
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
