"""Bundle adjustment on hands: refining cameras and their offsets in time by least squares.

The residuals are each landmark's reprojection error, each bone's change of length, the bones'
distance from usual proportions, and a weak pull towards a usual lens. The joints are no unknowns:
they are triangulated anew for every trial of the cameras.

A "sample" is one hand at one moment, as all cameras saw it. K counts samples.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from stgae_jax.cameras.camera import Camera
from stgae_jax.cameras.triangulation import intersect
from stgae_jax.cameras.views import USUAL_BONES, View, apparent_size, bone_lengths

# Standard deviations.
_LANDMARK_NOISE = 3.0  # mm
_BONE_NOISE = 4.0  # mm by which a bone's length seems to vary
_PROPORTION_SPREAD = 0.1  # of the logarithm of a bone's share of the hand, between people
_FOCAL_SPREAD = 0.25  # of the logarithm of the focal length, between cameras
_DISTORTION_SPREAD = 0.1  # of the first radial coefficient
_OFFSET_SPREAD = 0.03  # seconds by which `timing` may be off

# A tracker repeats its errors whenever it sees a similar pose, and along each finger. So all
# samples together count as no more than so many independent ones.
_INDEPENDENT_SAMPLES = 6
_VELOCITY_SECONDS = 0.04  # before and after a sample, between which its velocity is measured

# Where each part lies among a camera's unknowns. All start at zero.
_TURN = slice(0, 3)  # a rotation vector, about the hands' middle
_SHIFT = slice(3, 6)  # in the camera's axes, as a share of its distance from there
_ZOOM = 6  # the logarithm of the change of focal length
_DISTORTION = 7
_DELAY = 8  # seconds
_UNKNOWNS = 9


class Samples(NamedTuple):
    """K samples in C cameras, with NaN for what a camera does not see."""

    pixels: np.ndarray  # (C, K, 21, 2)
    velocities: np.ndarray  # (C, K, 21, 2) pixels a second
    weights: np.ndarray  # (C, K, 21) from 0 to 1
    hands: np.ndarray  # (K,) the number of the hand that each shows


class Adjusted(NamedTuple):
    """The result of an adjustment."""

    cameras: list[Camera]
    delays: np.ndarray  # (C,) seconds to add to each view's offset
    cost: float
    points: np.ndarray  # (K, 21, 3) the samples' joints
    uncertainty: float  # mm by which the cameras' likely errors would bend those points


def sampled(view: View, times: np.ndarray, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return (K, 21, 2) pixels and velocities of a view's hands `slots`, at its own `times`.

    A slot of -1 gives NaN. The pixels are a mean over three moments. Otherwise a time between two
    frames would be favoured, since interpolation takes out some of the jitter.
    """
    rows = np.arange(len(times))
    before, now, after = (
        np.where(slots[:, None, None] < 0, np.nan, view.at(times + step)[rows, slots, :, :2])
        for step in (-_VELOCITY_SECONDS, 0, _VELOCITY_SECONDS)
    )
    steady = (before + 2 * now + after) / 4
    velocities = np.nan_to_num(after - before) / (2 * _VELOCITY_SECONDS)
    return np.where(np.isnan(steady), now, steady), velocities


def adjust(
    cameras: Sequence[Camera], samples: Samples, poses: bool, lenses: bool, delays: bool, steps: int
) -> Adjusted:
    """Refine the cameras' poses, lenses or delays on these samples, in at most so many steps.

    The first camera keeps its pose and its clock. If poses are refined, the hands come out at the
    standard size.
    """
    free = np.zeros((len(cameras), _UNKNOWNS), bool)
    free[1:, _TURN] = free[1:, _SHIFT] = poses
    free[:, [_ZOOM, _DISTORTION]] = lenses
    free[1:, _DELAY] = delays
    problem = _Problem(cameras, samples, free)
    start = np.zeros(free.sum())
    if not steps:
        cost = np.sum(problem.residuals(start) ** 2) / 2
        return Adjusted(list(cameras), np.zeros(len(cameras)), cost, problem.points(start), np.inf)
    fit = least_squares(problem.residuals, start, x_scale="jac", ftol=1e-3, max_nfev=steps)
    unknowns = problem.unpacked(fit.x)
    return Adjusted(
        [problem.changed(camera, own) for camera, own in zip(cameras, unknowns, strict=True)],
        unknowns[:, _DELAY],
        fit.cost,
        problem.points(fit.x),
        problem.uncertainty(fit.x, fit.jac) if poses else 0.0,
    )


class _Problem:
    """The residuals of some samples, as a function of those unknowns that are `free`."""

    def __init__(self, cameras: Sequence[Camera], samples: Samples, free: np.ndarray) -> None:
        self._cameras, self._samples, self._free = cameras, samples, free
        self._mm_per_pixel = 1 / apparent_size(samples.pixels)
        self._spread_in_pixels = _spread(samples.pixels)
        self._sample_weight = np.sqrt(min(1, _INDEPENDENT_SAMPLES / len(samples.hands)))
        self._same_hand = 1.0 * (np.unique(samples.hands)[:, None] == samples.hands)
        # Each trial changes one camera, so the others' rays are kept.
        self._kept: dict[int, tuple[bytes, Camera, np.ndarray, np.ndarray]] = {}
        self._middle = np.zeros(3)
        self._middle = np.nanmedian(self.points(np.zeros(free.sum())), (0, 1))

    def unpacked(self, x: np.ndarray) -> np.ndarray:
        """Return all (C, 9) unknowns, given the free ones."""
        unknowns = np.zeros(self._free.shape)
        unknowns[self._free] = x
        return unknowns

    def changed(self, camera: Camera, own: np.ndarray) -> Camera:
        """Return a camera after the changes that its nine unknowns stand for."""
        middle = camera.rotation @ self._middle + camera.translation
        rotation = Rotation.from_rotvec(own[_TURN]).as_matrix() @ camera.rotation
        middle = middle + np.linalg.norm(middle) * own[_SHIFT]
        matrix, distortions = camera.matrix.copy(), camera.distortions.copy()
        matrix[[0, 1], [0, 1]] *= np.exp(own[_ZOOM])
        distortions[0] += own[_DISTORTION]
        translation = middle - rotation @ self._middle
        return camera._replace(
            matrix=matrix, distortions=distortions, rotation=rotation, translation=translation
        )

    def points(self, x: np.ndarray) -> np.ndarray:
        """Return the samples' (K, 21, 3) joints."""
        return self._scene(x)[-1]

    def residuals(self, x: np.ndarray) -> np.ndarray:
        """Return all residuals, in standard deviations."""
        cameras, places, points = self._scene(x)
        # An error counts against the hand's own size in the picture, so no lens can shrink it.
        to_mm = self._mm_per_pixel * self._spread_in_pixels / _spread(places)
        errors = np.array([camera.places(points) for camera in cameras]) - places
        errors = _softened(errors * to_mm[..., None, None] / _LANDMARK_NOISE)
        errors *= np.sqrt(self._samples.weights)[..., None]

        lengths = bone_lengths(points)
        known = np.isfinite(lengths)
        # A geometric mean, which a few wild samples do not move far.
        logs = np.log(np.where(known, lengths, USUAL_BONES) / USUAL_BONES + 1e-9)
        of_hands = self._same_hand @ logs / (self._same_hand @ known + 1e-9)
        changes = (logs - self._same_hand.T @ of_hands) * USUAL_BONES * known
        changes = _softened(changes[..., None] / _BONE_NOISE)
        sizes = of_hands @ USUAL_BONES / USUAL_BONES.sum()
        proportions = _softened((of_hands - sizes[:, None])[..., None] / _PROPORTION_SPREAD)

        usual_focals = [Camera.usual("", camera.size).focal for camera in cameras]
        priors = [
            np.log([camera.focal for camera in cameras] / np.array(usual_focals)) / _FOCAL_SPREAD,
            np.array([camera.distortions[0] for camera in cameras]) / _DISTORTION_SPREAD,
        ]
        return np.concatenate(
            [
                self._sample_weight * errors.ravel(),
                self._sample_weight * changes.ravel(),
                proportions.ravel() / np.sqrt(len(sizes)),
                [sizes.mean() / _PROPORTION_SPREAD],  # nothing else fixes the scale
                *priors,
                self.unpacked(x)[:, _DELAY] / _OFFSET_SPREAD,
            ]
        )

    def uncertainty(self, x: np.ndarray, jacobian: np.ndarray) -> float:
        """Return the root mean square mm by which the unknowns' likely errors bend the points.

        What only moves, turns or scales all points together does not count.
        """
        points = self.points(x).reshape(-1, 3)
        known = np.isfinite(points[:, 0])
        centred = points[known] - points[known].mean(0)
        rigid = [*(np.cross(axis, centred) for axis in np.eye(3)), centred]
        rigid += [np.broadcast_to(axis, centred.shape) for axis in np.eye(3)]
        basis = np.linalg.qr(np.reshape(rigid, (len(rigid), -1)).T).Q
        step = 1e-5
        moves = [self.points(x + step * unit).reshape(-1, 3) - points for unit in np.eye(len(x))]
        slopes = np.reshape([move[known] for move in moves], (len(x), -1)).T / step
        slopes -= basis @ (basis.T @ slopes)
        covariance = np.linalg.inv(jacobian.T @ jacobian + 1e-6 * np.eye(len(x)))
        return float(np.sqrt(np.sum(slopes.T @ slopes * covariance) / known.sum()))

    def _scene(self, x: np.ndarray) -> tuple[list[Camera], np.ndarray, np.ndarray]:
        """Return the changed cameras, the landmarks' undistorted places, and the joints."""
        for index, own in enumerate(self.unpacked(x)):
            if index not in self._kept or self._kept[index][0] != own.tobytes():
                camera = self.changed(self._cameras[index], own)
                # A camera that started later saw this moment earlier on its own clock.
                pixels = self._samples.pixels[index] - own[_DELAY] * self._samples.velocities[index]
                places = camera.undistorted(pixels)
                self._kept[index] = own.tobytes(), camera, places, camera.rays(places)
        _, cameras, places, rays = zip(*self._kept.values(), strict=True)
        origins = np.array([camera.position for camera in cameras])
        points = intersect(origins, np.array(rays), self._samples.weights + 1e-6)
        return list(cameras), np.array(places), points


def _spread(hands: np.ndarray) -> np.ndarray:
    """Return the summed lengths of the bones that are seen in (..., 21, 2) hands."""
    return np.nansum(bone_lengths(hands), -1) + 1e-12


def _softened(residuals: np.ndarray) -> np.ndarray:
    """Shrink (..., D) residuals so that their squares give Cauchy's loss. NaN becomes 0."""
    residuals = np.where(np.isnan(residuals), 0, residuals)
    squares = np.einsum("...i,...i", residuals, residuals)[..., None] / 4 + 1e-12
    return residuals * np.sqrt(np.log1p(squares) / squares)
