"""MediaPipe's real errors on arms and hands, to be replayed on other motion.

Apart from the motion that they came from, they keep their size, their course in time and how the
joints err together, but not what the tracker makes of a drawn person's looks.
"""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from numpy.random import Generator

from stgae_jax.datasets.film.takes import read_takes
from stgae_jax.datasets.windows import Sequence
from stgae_jax.errors import InputError, import_extra
from stgae_jax.kinematics.arms import SHOULDER, WRIST
from stgae_jax.methods.pahmt.keypoints import (
    FPS,
    SPINE_LENGTH,
    bone_errors,
    bones_of,
    random_camera,
)
from stgae_jax.motion.gaps import interpolate
from stgae_jax.system import PathLike

_MIN_SEEN = 0.75  # share of a film's frames; a film with fewer is left out


def hand_errors(folder: PathLike) -> list[np.ndarray]:
    """Return the hand tracker's errors in each film of a folder, as (T, 21, 2) mm at 30 fps.

    They lie in the image's plane, and are NaN where the hand was lost.

    Raises:
        InputError: if no film has a fitting rate and shows the hand for long enough.
    """
    takes = [x for x in read_takes(folder) if x.kind == "image" and x.fps % FPS == 0]
    errors = [(x.tracked - x.truth)[:: round(x.fps / FPS), :, :2] for x in takes]
    errors = [x for x in errors if np.isfinite(x).mean() > _MIN_SEEN]
    if not errors:
        raise InputError(f"{folder} has no film at 30 or 60 fps in which the hand is in view.")
    return errors


def arm_errors(rng: Generator, sequences: Iterable[Sequence]) -> list[np.ndarray]:
    """Film each example on a drawn person, and return the pose network's `bone_errors`.

    Raises:
        InputError: if the pose network fails on every example.
    """
    network, errors = pose_network(), []
    for sequence in sequences:
        assert sequence.extras is not None
        torso = sequence.extras["torso"]
        camera = np.asarray(_camera(jax.random.key(rng.integers(2**31)), torso[0], 0.0))
        joints = sequence.views[0].reshape(-1, 2, 24, 3) @ camera.T
        torso = camera @ torso
        if (found := tracked(rng, network, joints, torso)) is not None:
            truth = bones_of(joints[:, :, SHOULDER : WRIST + 1], SPINE_LENGTH * torso[..., 1])
            errors.append(bone_errors(bones_of(*found), truth))
    if not errors:
        raise InputError("MediaPipe's pose network found none of the filmed people.")
    return errors


def pose_network() -> Any:
    """Load MediaPipe's pose network, which needs the `video` extra."""
    for module in ("cv2", "av", "ai_edge_litert"):
        import_extra(module, "video", "Filming arms")
    from stgae_jax.video.models import Network, find_models

    return Network(find_models(None)["pose_landmark_full"])


def tracked(
    rng: Generator, network: Any, joints: np.ndarray, torso: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Track a drawn person, and return the (T, 2, 3, 3) arms and the (T, 3) spine in mm.

    Short gaps are bridged. The result is None if the person is often lost.
    """
    from stgae_jax.methods.pahmt.mannequin import tracked_arms

    found = tracked_arms(rng, network, joints, torso)
    if (lost := np.isnan(found).any(-1)).mean() > 1 - _MIN_SEEN:
        return None
    found = interpolate(found, lost)
    found = found - found[:, :, :1].mean(1, keepdims=True)
    return found[:, :, :3], -found[:, :, 3].mean(1)


def piece_of(rng: Generator, errors: list[np.ndarray], frames: int) -> np.ndarray:
    """Cut `frames` frames from a random place in one series of errors, played to and fro."""
    some = errors[rng.integers(len(errors))]
    last, places = len(some) - 1, rng.integers(2 * len(some)) + np.arange(frames)
    return some[last - np.abs(places % max(2 * last, 1) - last)]


_camera = jax.jit(random_camera, static_argnums=2)
