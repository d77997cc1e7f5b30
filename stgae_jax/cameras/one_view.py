"""Placing the joints that only one camera sees, with the depth prior.

Such a joint stays on its ray. The prior tells how far along it the joint lies, and the frames in
which other cameras saw the joint too tell by how much the prior errs.
"""

import numpy as np

from stgae_jax.cameras.camera import Camera
from stgae_jax.cameras.views import USUAL_BONES
from stgae_jax.kinematics.reprojection import magnification
from stgae_jax.methods.depth.api import LABEL_ODDS, estimate_depth, fill_lost_joints, summarise_clip
from stgae_jax.methods.depth.method import DepthConfig
from stgae_jax.models.weights import open_method
from stgae_jax.motion.gaps import interpolate
from stgae_jax.motion.paths import most_likely_path

_MEMORY_SECONDS = 0.5  # in which the prior's last known error fades to its usual one
_KNOWN = 1e-6  # the variance of a known error, beside 1 for an unknown one


def along_rays(
    camera: Camera, landmarks: np.ndarray, joints: np.ndarray, side: str, fps: float
) -> np.ndarray:
    """Return a hand's (T, 21, 3) joints as one camera and the prior place them.

    Args:
        camera: the camera, in a standard hand's mm.
        landmarks: (T, 21, 3) pixels that it saw of this hand, or NaN.
        joints: (T, 21, 3) the joints that are known from several cameras, or NaN.
        side: "left" or "right".
        fps: frames per second.
    """
    places = camera.undistorted(landmarks[..., :2])
    undistorted = np.dstack([camera.focal * places, landmarks[..., 2]])
    undistorted = fill_lost_joints(undistorted.astype(np.float32))
    model = open_method("depth", DepthConfig)
    # The side is certain here, so the hand's look must not overrule it.
    label = (1 if side == "right" else -1) * 4 * LABEL_ODDS
    prior = estimate_depth(model, undistorted, fps, summarise_clip(model, undistorted, fps, label))
    mm_per_pixel = USUAL_BONES.sum() / np.exp(prior.log_size)[:, None]
    middle = camera.focal * magnification(undistorted[..., :2] / camera.focal)[:, None]
    ranges = mm_per_pixel * (middle + prior.depth - prior.depth.mean(1, keepdims=True))
    # The prior skips a frame that lacks many joints, which then takes its neighbours' ranges.
    ranges = np.maximum(interpolate(ranges, np.isnan(prior.log_size)), 1)

    errors = np.log(np.linalg.norm(joints - camera.position, axis=-1) / ranges)
    known = np.isfinite(errors + places[..., 0])
    if not known.any():
        return np.full_like(joints, np.nan)
    usual = np.ma.median(np.ma.array(errors, mask=~known), 0).filled(np.median(errors[known]))
    step_variance = np.full(errors.shape, (_MEMORY_SECONDS * fps) ** -2.0)
    step_variance[0] = np.nan
    values, variance = np.where(known, errors, usual), np.where(known, _KNOWN, 1)
    errors = most_likely_path(values, variance, np.zeros(errors.shape), step_variance)
    return camera.position + camera.rays(places) * (ranges * np.exp(errors))[..., None]
