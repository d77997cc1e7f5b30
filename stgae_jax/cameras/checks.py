"""Refusing a rig that cannot give a true result: cameras that do not fit, or that nothing fixes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations, product

import numpy as np

from stgae_jax.cameras.adjustment import adjust
from stgae_jax.cameras.camera import Camera
from stgae_jax.cameras.matching import meeting_of
from stgae_jax.cameras.rig import Rig
from stgae_jax.cameras.self_calibration import link_samples
from stgae_jax.cameras.timing import Link
from stgae_jax.cameras.triangulation import intersect
from stgae_jax.cameras.views import View, apparent_size, known_quantile
from stgae_jax.errors import InputError

_STEPS = 12  # of the adjustment that tries whether a camera has moved
_FEWEST_FRAMES = 5  # that two tracks must share to be compared
_FAIR_SHARE = 0.3  # of the frames that two other tracks of the same views share, likewise
# Reprojection errors in mm. Hard views of real hands have up to 7.5, and most have under 4.
_WORST_FIT = 8.5  # beyond this, a camera does not fit
_DOUBTFUL_FIT = 4.0  # beyond this, it does not if a move of the camera would mend most of it
_GOOD_FIT = 1.5  # below this, no other camera of the calibration is tried
_BETTER_SHARE = 0.6  # of the error, which such a camera must get below
_MENDED_SHARE = 0.4  # of the error, which is left after such a move
_LEAST_AGREEMENT = 0.25  # of two views' changes of pose. Real ones mostly have 0.55 to 0.95.
_LEAST_AGREEMENT_IN_DOUBT = 0.7
_MOST_UNCERTAINTY = 8.0  # mm by which a self-calibration may bend the hands' paths
_LEAST_TRAVEL = 15.0  # mm by which the joints must typically be away from their usual places
_LEAST_ANGLE = 3.0  # degrees between two cameras, as the hand sees them

_HOW_TO_MOVE = (
    "For some seconds, move an open hand all around the space that the cameras see, near and far, "
    "and turn it. Or give --calibration from a take in which you did."
)


def reprojection_error(
    views: Sequence[View], cameras: Sequence[Camera], link: Link
) -> tuple[float, float]:
    """Return a link's median reprojection error, in a standard hand's mm and pixels."""
    pair = [cameras[k] for k in link.views]
    pixels = link_samples(views, link)[0].pixels
    places = np.array([camera.undistorted(x) for camera, x in zip(pair, pixels, strict=True)])
    rays = np.array([camera.rays(x) for camera, x in zip(pair, places, strict=True)])
    points = intersect(np.array([camera.position for camera in pair]), rays)
    errors = np.linalg.norm([camera.places(points) for camera in pair] - places, axis=-1)
    in_mm = errors / apparent_size(places)[..., None]
    in_pixels = errors * np.array([camera.focal for camera in pair])[:, None, None]
    # A point behind a camera is nowhere in its picture.
    in_pixels = np.minimum(in_pixels, max(camera.size.max() for camera in pair))
    mm, pixel = (float(known_quantile(x.max(0).ravel())) for x in (in_mm, in_pixels))
    return (np.inf, np.inf) if np.isnan(mm) else (mm, pixel)


def check_assignment(
    views: Sequence[View], cameras: Sequence[Camera], spare: Sequence[Camera], links: Sequence[Link]
) -> None:
    """Refuse a calibration in which some view is fitted far better by another of its cameras.

    Two cameras that stand alike on either side fit tolerably in each other's places, and give the
    hand's mirror image. `spare` are the calibration's cameras that no view was given.
    """
    errors = [reprojection_error(views, cameras, link) for link in links]
    better = []
    for view, other in combinations(range(len(cameras) + len(spare)), 2):
        own = [k for k, link in enumerate(links) if {view, other} & set(link.views)]
        if view >= len(views) or not own or max(errors[k][0] for k in own) < _GOOD_FIT:
            continue
        traded = [*cameras, *spare]
        traded[view], traded[other] = traded[other], traded[view]
        if np.array_equal(traded[view].size, traded[other].size):
            before = np.mean([errors[k] for k in own], 0)
            after = np.mean([reprojection_error(views, traded, links[k]) for k in own], 0)
            if after[0] < min(_WORST_FIT, _BETTER_SHARE * before[0]):
                better.append((after[0], view, traded[view].name, before[1], after[1]))
    if better:
        _, view, name, before, after = min(better)
        raise InputError(
            f"The calibration does not fit as its cameras were matched. With "
            f"{views[view].path.name} as {name}, and not as {cameras[view].name}, the reprojection "
            f"error falls from {before:.1f} to {after:.1f} pixels. Check the names and the order."
        )


def _motion_agreement(rig: Rig, link: Link) -> float:
    """Return the correlation of how a link's two views see the hand change its pose.

    Cameras can be found that fit a short stretch of another take. But then the joints' moves across
    the epipolar lines, which both cameras must see alike, have little in common.
    """
    pixels, cameras = link_samples(rig.views, link)[0].pixels, [rig.cameras[k] for k in link.views]
    baseline = cameras[1].position - cameras[0].position
    moves = []
    for camera, own in zip(cameras, pixels + 0 * pixels[::-1], strict=True):
        # Each joint's epipolar plane, as its angle about the baseline from the hand's middle.
        normals = np.cross(baseline, camera.rays(camera.undistorted(own)))
        normals /= np.linalg.norm(normals, axis=-1, keepdims=True)
        angles = np.cross(known_quantile(normals.mT)[:, None], normals) @ baseline
        moves.append(np.nan_to_num(angles - known_quantile(angles.T)))
    # Each sample counts by the root of its size, so that a tracker's leap does not decide.
    a, b = (x / np.sqrt(np.linalg.norm(x, axis=1, keepdims=True) + 1e-12) for x in moves)
    return float(np.sum(a * b) / np.sqrt(np.sum(a**2) * np.sum(b**2) + 1e-30))


def _shared_hands(rig: Rig) -> Iterator[tuple[Link, float]]:
    """Yield a link for each two tracks that are seen together for long, and their hand's size.

    A link's `evidence` is its number of frames. The size is a multiple of the standard one, in the
    cameras' own unit.
    """
    times = rig.views[0].times[rig.probes]
    tracks = rig.tracks(times)
    for views in combinations(range(len(rig.views)), 2):
        pairs = list(product(*([x for x in tracks if x.view == view] for view in views)))
        counts = [np.isfinite(one.rays + other.rays).any((1, 2)).sum() for one, other in pairs]
        least = max(min(_FEWEST_FRAMES, len(times)), _FAIR_SHARE * max(counts))
        shift = rig.offsets[views[1]] - rig.offsets[views[0]]
        for (one, other), count in zip(pairs, counts, strict=True):
            if count >= least:
                size = float(known_quantile(meeting_of(one, other).size))
                yield Link(views, (one.slot, other.slot), shift, count, moves=True), size


def _fits(rig: Rig, link: Link, error: float, calibrated: bool) -> bool:
    """Tell whether two cameras fit a link's hand, whose reprojection error is so many mm."""
    if not calibrated:
        least = _LEAST_AGREEMENT if error <= _DOUBTFUL_FIT else _LEAST_AGREEMENT_IN_DOUBT
        return error < _WORST_FIT and _motion_agreement(rig, link) > least
    if not _DOUBTFUL_FIT < error < _WORST_FIT:
        return error < _WORST_FIT
    cameras, samples = list(rig.cameras), link_samples(rig.views, link)[0]
    pair = [cameras[view] for view in link.views]
    moved = adjust(pair, samples, poses=True, lenses=False, delays=False, steps=_STEPS)
    cameras[link.views[1]] = moved.cameras[1]
    return reprojection_error(rig.views, cameras, link)[0] > _MENDED_SHARE * error


def checked_fit(rig: Rig, calibrated: bool) -> Rig:
    """Refuse cameras that do not fit the views, and scale those that do to a standard hand's mm.

    A camera fits if some hand in it agrees with one in another. Most must, and a note names the
    rest, which `matching` will outvote.
    """
    shared = [
        (*reprojection_error(rig.views, rig.cameras, x), x, size) for x, size in _shared_hands(rig)
    ]
    shared.sort(key=lambda row: row[0])
    misfits = []
    sizes = [size for error, _, _, size in shared if error < min(_WORST_FIT, 2 * shared[0][0])]
    scale = float(np.median(sizes)) if sizes else 1.0
    rig = replace(rig, cameras=[x.scaled(1 / scale) for x in rig.cameras], scale=scale)
    for index, view in enumerate(rig.views):
        own = [row for row in shared if index in row[2].views]
        if not own:
            misfits.append(f"unknown in {view.path.name}")
        elif not _fits(rig, own[0][2], own[0][0], calibrated):
            misfits.append(f"{own[0][1]:.0f} pixels in {view.path.name}")
    if not misfits:
        return rig
    error = f"the reprojection error is {', '.join(misfits)}"
    if len(misfits) < len(rig.views) / 2:
        note = f"Not every camera fits, so the others outvote it: {error}."
        return replace(rig, notes=(*rig.notes, note))
    if not calibrated:
        raise InputError(
            f"No cameras explain the hand's poses in these views: {error}. Check that the inputs "
            f"show one take, that no camera moves, and that none is a mirror image. {_HOW_TO_MOVE}"
        )
    pairs = (f"{x.path.name} as {c.name}" for x, c in zip(rig.views, rig.cameras, strict=True))
    raise InputError(
        f"The calibration does not fit: {error}. The cameras were matched so: {', '.join(pairs)}. "
        "If that is right, a camera has moved, or the inputs show different takes. Without "
        "--calibration, the hands give one."
    )


def check_motion(rig: Rig, points: np.ndarray, hands: np.ndarray, uncertainty: float) -> None:
    """Refuse a self-calibration whose samples, with these (K, 21, 3) joints, do not fix it."""
    usual = {hand: known_quantile(points[hands == hand].T).T for hand in np.unique(hands)}
    travel = np.nanmedian(np.linalg.norm(points - [usual[hand] for hand in hands], axis=-1))
    towards = rig.origins - np.nanmedian(points, (0, 1))
    towards /= np.linalg.norm(towards, axis=1, keepdims=True)
    angle = np.degrees(np.arccos(np.abs(towards @ towards.T).min().clip(0, 1)))
    if angle < _LEAST_ANGLE:
        raise InputError(
            "The cameras see the hand along one line, so they cannot tell its depth. Stand them 30 "
            "to 120 degrees apart."
        )
    if travel < _LEAST_TRAVEL:
        raise InputError(
            f"The hand stays in one place, which does not fix the cameras. {_HOW_TO_MOVE}"
        )
    if not uncertainty < _MOST_UNCERTAINTY:
        raise InputError(
            f"The motion does not fix the cameras: the result could be {uncertainty:.0f} mm off. "
            f"Stand them 30 to 120 degrees apart. {_HOW_TO_MOVE}"
        )
