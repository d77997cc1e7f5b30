"""A first calibration with no board, from one hand that each link's two cameras both saw.

Two pictures of a small object show the axis about which the cameras are turned against each other,
but not the angle. So angles all around are tried, and the best two are refined: one on each side,
since the mirror image of a hand fits almost as well. The hand's apparent size gives its distance.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from stgae_jax.cameras.adjustment import Adjusted, Samples, adjust, sampled
from stgae_jax.cameras.camera import Camera
from stgae_jax.cameras.timing import Link
from stgae_jax.cameras.views import View, apparent_size, known_quantile
from stgae_jax.errors import InputError

_ANGLES = np.radians([8, 15, 25, 40, 60, 80, 100, 120, 140, 160])  # that are tried, each way
_PAIR_SAMPLES = 40
_PAIR_STEPS = 15
_FEWEST_JOINTS = 12  # that both cameras must see in a sample
_SURE_DEPTH_AGREEMENT = 0.2  # a correlation with the tracker's depth, which tells the mirror image
_MIRRORED_AGREEMENT = 0.33  # for one view and against the other, which no true rig gives
_ROBUST_ROUNDS = 5


def first_cameras(views: Sequence[View], links: list[Link]) -> list[Camera]:
    """Return a camera for each view, in the first one's axes and in a standard hand's mm.

    Raises:
        InputError: if one view is a mirror image of what another shows.
    """
    cameras = [Camera.usual(view.path.stem, picture_size(view)) for view in views]
    for link in links:
        known, new = link.views
        usual = [Camera.usual(cameras[k].name, cameras[k].size) for k in link.views]
        fit = calibrate_pair(views, usual, link)
        agreements = _depth_agreements(fit, link_samples(views, link)[1])
        # Where the hand also looks left in one view and right in the other, less is enough.
        sides = views[known].labels[link.hands[0]] * views[new].labels[link.hands[1]]
        least = 0 if sides < 0 else _MIRRORED_AGREEMENT
        if agreements.min() < -least and agreements.max() > least:
            raise InputError(
                f"One of {views[known].path} and {views[new].path} is a mirror image, as some "
                "selfies are. Flip it back, with: ffmpeg -i IN -vf hflip OUT"
            )
        cameras[new] = fit.cameras[1].moved(cameras[known].rotation, cameras[known].translation)
    return cameras


def picture_size(view: View) -> np.ndarray:
    """Return the picture's width and height. If unknown, the hands count as its middle."""
    if view.size is not None:
        return view.size
    pixels = view.landmarks[..., :2].reshape(-1, 2)
    return np.maximum(2 * np.nanmedian(pixels, 0), np.nanquantile(np.abs(pixels), 0.999, 0)).round()


def link_samples(views: Sequence[View], link: Link) -> tuple[Samples, np.ndarray]:
    """Return samples spread over the time in which both views see a link's hand.

    Also returns the tracker's (2, K, 21) guesses of depth in them.
    """
    (first, second), (a, b) = (views[k] for k in link.views), link.hands
    both = first.landmarks[:, a, :, 0] + second.at(first.times - link.shift)[:, b, :, 0]
    counts = np.isfinite(both).sum(1)
    times = first.times[counts >= min(_FEWEST_JOINTS, counts.max())]
    times = times[np.unique(np.linspace(0, len(times) - 1, _PAIR_SAMPLES).astype(int))]
    own = [
        (first, times, np.full(len(times), a)),
        (second, times - link.shift, np.full(len(times), b)),
    ]
    pixels, velocities = np.stack([sampled(*arguments) for arguments in own], 1)
    depths = np.array([view.at(at)[:, slots[0], :, 2] for view, at, slots in own])
    weights = np.ones(pixels.shape[:-1])
    return Samples(pixels, velocities, weights, np.zeros(len(times), int)), depths


def calibrate_pair(views: Sequence[View], cameras: list[Camera], link: Link) -> Adjusted:
    """Find the pose of a link's second camera. Both of `cameras` must stand at the origin."""
    samples, depths = link_samples(views, link)
    places = np.array([x.undistorted(p) for x, p in zip(cameras, samples.pixels, strict=True)])
    middles = known_quantile(places.swapaxes(-1, -2))
    distances = 1 / apparent_size(places)[..., None]
    centres = np.concatenate([middles, np.ones_like(distances)], -1) * distances
    axes = _common_axis((places - middles[:, :, None]) * distances[..., None])
    roll = np.arctan2(axes[1, 1], axes[1, 0]) - np.arctan2(axes[0, 1], axes[0, 0])

    def posed(angle: float) -> list[Camera]:
        turn = Rotation.from_rotvec(angle * np.append(axes[1], 0)) * Rotation.from_rotvec(
            [0, 0, roll]
        )
        shift = np.nanmedian(centres[1] - centres[0] @ turn.as_matrix().T, 0)
        return [cameras[0], cameras[1]._replace(rotation=turn.as_matrix(), translation=shift)]

    def refined(start: list[Camera], steps: int) -> Adjusted:
        return adjust(start, samples, poses=True, lenses=False, delays=False, steps=steps)

    def best_of(angles: np.ndarray) -> Adjusted:
        start = min((posed(angle) for angle in angles), key=lambda x: refined(x, 0).cost)
        return refined(start, _PAIR_STEPS)

    better, worse = sorted([best_of(_ANGLES), best_of(-_ANGLES)], key=lambda fit: fit.cost)
    agreements = [_depth_agreements(fit, depths).mean() for fit in (better, worse)]
    is_mirrored = agreements[0] < -_SURE_DEPTH_AGREEMENT and agreements[1] > _SURE_DEPTH_AGREEMENT
    return worse if is_mirrored else better


def _common_axis(shapes: np.ndarray) -> np.ndarray:
    """Return the (2, 2) unit vectors in two pictures along which both show the same coordinate.

    `shapes` is (2, K, 21, 2) mm about each hand's middle. This is the affine epipolar constraint.
    """
    rows = np.concatenate(shapes, -1).reshape(-1, 4)
    rows = rows[np.isfinite(rows).all(1)]
    weights = np.ones((len(rows), 1))
    for _ in range(_ROBUST_ROUNDS):
        normal = np.linalg.eigh(rows.T @ (weights * rows)).eigenvectors[:, 0]
        errors = np.abs(rows @ normal)[:, None]
        weights = 1 / (errors + np.median(errors) + 1e-9) ** 2
    axes = normal.reshape(2, 2) * [[1], [-1]]
    return axes / (np.linalg.norm(axes, axis=1, keepdims=True) + 1e-12)


def _depth_agreements(fit: Adjusted, guessed: np.ndarray) -> np.ndarray:
    """Return, for each camera, the correlation of the joints' depths with the tracker's guesses."""
    found = np.array([fit.points @ camera.rotation[2] for camera in fit.cameras])
    a, b = (np.nan_to_num(x - known_quantile(x)[..., None]) for x in (found, guessed))
    # Each sample counts alike, so that a wild one does not decide.
    return np.mean((a * b).sum(-1) / np.sqrt((a**2).sum(-1) * (b**2).sum(-1) + 1e-12), 1)
