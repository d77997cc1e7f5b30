"""Setting up a rig: each view's camera and offset in time, and which hands its tracks show.

`set_up` joins the steps of `timing`, `self_calibration`, `matching` and `adjustment`, and refuses
what cannot give a true result.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product

import numpy as np

from stgae_jax.cameras.adjustment import Samples, adjust, sampled
from stgae_jax.cameras.camera import Camera
from stgae_jax.cameras.matching import Track, match_hands, meeting_of
from stgae_jax.cameras.self_calibration import (
    calibrate_pair,
    first_cameras,
    link_samples,
    picture_size,
)
from stgae_jax.cameras.timing import Link, find_links, offsets_of
from stgae_jax.cameras.triangulation import intersect, triangulate_hand
from stgae_jax.cameras.views import View, apparent_size, known_quantile
from stgae_jax.errors import InputError

_SAMPLES = 100  # on which all cameras are adjusted together
_STEPS = 12  # of each adjustment
_ROUNDS = 2  # of matching and adjusting
_PROBES = 300  # frames on which a calibration is checked, and from which samples are chosen
_FEWEST_FRAMES = 5  # that two tracks must share to be compared
_FAIR_SHARE = 0.3  # of the frames that two other tracks of the same views share, likewise
# Reprojection errors in mm. Hard views of real hands have up to 7.5, and most have under 4.
_WORST_FIT = 8.5  # beyond this, a camera does not fit
_DOUBTFUL_FIT = 4.0  # beyond this, it does not if a move of the camera would mend most of it
_MENDED_SHARE = 0.4  # of the error, which is left after such a move
_MOST_UNCERTAINTY = 8.0  # mm by which a self-calibration may bend the hands' paths
_LEAST_TRAVEL = 15.0  # mm by which the joints must typically be away from their usual places
_LEAST_ANGLE = 3.0  # degrees between two cameras, as the hand sees them

_HOW_TO_MOVE = (
    "For some seconds, move an open hand all around the space that the cameras see, near and far, "
    "and turn it. Or give --calibration from a take in which you did."
)


@dataclass(frozen=True, eq=False)
class Rig:
    """Views with their cameras and clocks.

    Attributes:
        views: what each camera saw.
        cameras: in a standard hand's mm.
        offsets: (C,) the time on the first view's clock at which each has its first frame.
        slots: (hands, C, T) each hand's slot in each view, on the first view's frames, or -1.
        scale: the length in the calibration's own unit of such a millimetre. 1 without one.
        notes: what the user should know.
    """

    views: Sequence[View]
    cameras: Sequence[Camera]
    offsets: np.ndarray
    slots: np.ndarray
    scale: float = 1.0
    notes: tuple[str, ...] = ()

    @property
    def origins(self) -> np.ndarray:
        """The (C, 3) places of the cameras."""
        return np.array([camera.position for camera in self.cameras])

    def landmarks(self, hand: int, frames: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return (C, T, 21, 3): one hand as each camera saw it at the first view's frames."""
        times, result = self.views[0].times[frames], []
        for view, offset, slots in zip(self.views, self.offsets, self.slots[hand], strict=True):
            own = view.at(times - offset)[np.arange(len(times)), slots[frames]]
            result.append(np.where(slots[frames, None, None] < 0, np.nan, own))
        return np.array(result)

    def rays(self, landmarks: np.ndarray) -> np.ndarray:
        """Return the (C, ..., 3) rays towards each camera's landmarks."""
        pairs = zip(self.cameras, landmarks, strict=True)
        return np.array([camera.rays(camera.undistorted(x[..., :2])) for camera, x in pairs])

    def tracks(self, times: np.ndarray) -> list[Track]:
        """Return every hand of every view, at these times on the first view's clock."""
        tracks = []
        for index, (view, camera) in enumerate(zip(self.views, self.cameras, strict=True)):
            rays = camera.rays(camera.undistorted(view.at(times - self.offsets[index])[..., :2]))
            tracks += [
                Track(index, k, camera.position, x) for k, x in enumerate(rays.swapaxes(0, 1))
            ]
        return tracks


def set_up(
    views: Sequence[View],
    calibrated: Sequence[Camera] | None,
    offsets: np.ndarray | None,
    hands: int | None,
) -> Rig:
    """Find what is not given of the cameras and their offsets, and match the views' hands.

    Raises:
        InputError: if a view shares no hand with the others, the calibration does not fit, or
            there is none and the motion does not fix the cameras.
    """

    def error_of(link: Link) -> float:
        if calibrated:
            return _reprojection_error(views, calibrated, link)[0]
        usual = [Camera.usual("", picture_size(views[k])) for k in link.views]
        return calibrate_pair(views, usual, link).cost

    links = find_links(views, offsets, error_of)
    found = offsets_of(links, len(views))
    if np.isnan(found).any():
        alone = ", ".join(
            str(view.path) for view, x in zip(views, found, strict=True) if np.isnan(x)
        )
        raise InputError(
            f"No hand is seen in {alone} at the same time as in {views[0].path} or the other "
            f"views. Check {'that they show one take' if offsets is None else '--offsets'}."
        )
    cameras = calibrated or first_cameras(views, links)
    rig = Rig(views, cameras, found if offsets is None else offsets, np.zeros(0))
    if offsets is None and (still := [views[x.views[1]].path.name for x in links if not x.moves]):
        note = f"The motion does not tell when {', '.join(still)} started, so no offset is assumed."
        rig = replace(rig, notes=(f"{note} If there is one, give --offsets.",))
    if calibrated:
        rig = _checked(rig, calibrated=True)

    find_offsets = offsets is None and any(link.moves for link in links)
    for _ in range(_ROUNDS if find_offsets or not calibrated else 0):
        samples = _samples(_matched(rig, None, probes_only=True))
        fit = adjust(rig.cameras, samples, not calibrated, not calibrated, find_offsets, _STEPS)
        rig = replace(rig, cameras=fit.cameras, offsets=rig.offsets + fit.delays)
    if not calibrated:
        _check_motion(rig, fit.points, samples.hands, fit.uncertainty)
        _checked(rig, calibrated=False)
    return _matched(rig, hands)


def _matched(rig: Rig, hands: int | None, probes_only: bool = False) -> Rig:
    """Return the rig with its `slots` filled in: in all frames, or only in some spread over them."""
    times = rig.views[0].times
    frames = _probes(len(times)) if probes_only else np.arange(len(times))
    found = match_hands(rig.tracks(times[frames]), times[frames], hands)
    if not len(found):
        raise InputError(
            "No hand is seen alike by two cameras. Check that the inputs show one take, and that "
            "none of them is a mirror image."
        )
    slots = np.full((*found.shape[:2], len(times)), -1)
    slots[..., frames] = found
    return replace(rig, slots=slots)


def _probes(frames: int) -> np.ndarray:
    return np.unique(np.linspace(0, frames - 1, _PROBES).astype(int))


def _samples(rig: Rig) -> Samples:
    """Choose samples that several cameras see, and that differ from each other as much as can be."""
    hands, frames = np.nonzero((rig.slots >= 0).sum(1) > 1)
    times, slots = rig.views[0].times[frames], rig.slots[hands, :, frames].T
    own = zip(rig.views, times - rig.offsets[:, None], slots, strict=True)
    pixels, velocities = np.stack([sampled(*arguments) for arguments in own], 1)
    points, weights = triangulate_hand(rig.origins, rig.rays(pixels))

    # Each next sample is the one that lies farthest from all that are chosen.
    chosen, distances = [], np.full(len(points), np.inf)
    for _ in range(min(_SAMPLES, len(points))):
        chosen.append(int(distances.argmax()))
        to_newest = known_quantile(np.linalg.norm(points - points[chosen[-1]], axis=-1))
        distances = np.minimum(distances, np.nan_to_num(to_newest))
        distances[chosen[-1]] = -1
    return Samples(pixels[:, chosen], velocities[:, chosen], weights[:, chosen], hands[chosen])


def _reprojection_error(
    views: Sequence[View], cameras: Sequence[Camera], link: Link
) -> tuple[float, float]:
    """Return the median reprojection error of a link's hand, in a standard hand's mm and in pixels."""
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


def _shared_hands(rig: Rig) -> Iterator[tuple[Link, float]]:
    """Yield a link for each two tracks that are seen together for long, and their hand's size.

    A link's `evidence` is its number of frames. The size is a multiple of the standard one, in the
    cameras' own unit.
    """
    times = rig.views[0].times[_probes(len(rig.views[0].times))]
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


def _fits(rig: Rig, link: Link, error: float) -> bool:
    """Tell whether two cameras fit a link's hand, whose reprojection error is so many mm."""
    if not _DOUBTFUL_FIT < error < _WORST_FIT:
        return error < _WORST_FIT
    cameras, samples = list(rig.cameras), link_samples(rig.views, link)[0]
    pair = [cameras[view] for view in link.views]
    moved = adjust(pair, samples, poses=True, lenses=False, delays=False, steps=_STEPS)
    cameras[link.views[1]] = moved.cameras[1]
    return _reprojection_error(rig.views, cameras, link)[0] > _MENDED_SHARE * error


def _checked(rig: Rig, calibrated: bool) -> Rig:
    """Refuse cameras that do not fit the views, and scale those that do to a standard hand's mm.

    A camera fits if some hand in it agrees with one in another. Most must, and a note names the
    rest, which `matching` will outvote.
    """
    shared = [
        (*_reprojection_error(rig.views, rig.cameras, x), x, size) for x, size in _shared_hands(rig)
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
        elif not _fits(rig, own[0][2], own[0][0]):
            misfits.append(f"{own[0][1]:.0f} pixels in {view.path.name}")
    if not misfits:
        return rig
    error = f"the reprojection error is {', '.join(misfits)}"
    if len(misfits) < len(rig.views) / 2:
        note = f"Not every camera fits, so the others outvote it: {error}."
        return replace(rig, notes=(*rig.notes, note))
    if not calibrated:
        raise InputError(
            f"No cameras explain these views: {error}. Check that the inputs show one take, that "
            "no camera moves, and that none is a mirror image."
        )
    pairs = (f"{x.path.name} as {c.name}" for x, c in zip(rig.views, rig.cameras, strict=True))
    raise InputError(
        f"The calibration does not fit: {error}. The cameras were matched so: {', '.join(pairs)}. "
        "If that is right, a camera has moved, or the inputs show different takes. Without "
        "--calibration, the hands give one."
    )


def _check_motion(rig: Rig, points: np.ndarray, hands: np.ndarray, uncertainty: float) -> None:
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
