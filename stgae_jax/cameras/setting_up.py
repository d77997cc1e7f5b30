"""Setting up a rig, by the steps of `timing`, `self_calibration`, `matching` and `adjustment`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from stgae_jax.cameras.adjustment import Samples, adjust, sampled
from stgae_jax.cameras.camera import Camera
from stgae_jax.cameras.checks import check_assignment, check_motion, checked_fit, reprojection_error
from stgae_jax.cameras.matching import match_hands
from stgae_jax.cameras.rig import Rig
from stgae_jax.cameras.self_calibration import (
    calibrate_pair,
    first_cameras,
    picture_size,
)
from stgae_jax.cameras.timing import Link, find_links, offsets_of
from stgae_jax.cameras.triangulation import triangulate_hand
from stgae_jax.cameras.views import View, known_quantile
from stgae_jax.errors import InputError

_SAMPLES = 100  # on which all cameras are adjusted together
_STEPS = 12  # of each adjustment
_ROUNDS = 2  # of matching and adjusting


def set_up(
    views: Sequence[View],
    calibrated: Sequence[Camera] | None,
    offsets: np.ndarray | None,
    hands: int | None,
    spare: Sequence[Camera] = (),
) -> Rig:
    """Find what is not given of the cameras and their offsets, and match the views' hands.

    `spare` are the calibration's other cameras, of which none may fit a view better than its own.

    Raises:
        InputError: if a view shares no hand with the others, the calibration does not fit, or
            there is none and the motion does not fix the cameras.
    """

    def error_of(link: Link) -> float:
        if calibrated:
            return reprojection_error(views, calibrated, link)[0]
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
    with _doubting(offsets):
        cameras = calibrated or first_cameras(views, links)
    rig = Rig(views, cameras, found if offsets is None else offsets, np.zeros(0))
    if offsets is None and (still := [views[x.views[1]].path.name for x in links if not x.moves]):
        note = f"The motion does not tell when {', '.join(still)} started, so no offset is assumed."
        rig = replace(rig, notes=(f"{note} If there is one, give --offsets.",))
    if calibrated:
        with _doubting(offsets):
            check_assignment(views, calibrated, spare, links)
            rig = checked_fit(rig, calibrated=True)

    find_offsets = offsets is None and any(link.moves for link in links)
    for _ in range(_ROUNDS if find_offsets or not calibrated else 0):
        samples = _samples(_matched(rig, None, probes_only=True))
        fit = adjust(rig.cameras, samples, not calibrated, not calibrated, find_offsets, _STEPS)
        rig = replace(rig, cameras=fit.cameras, offsets=rig.offsets + fit.delays)
    if not calibrated:
        check_motion(rig, fit.points, samples.hands, fit.uncertainty)
        with _doubting(offsets):
            checked_fit(rig, calibrated=False)
    return _matched(rig, hands)


@contextmanager
def _doubting(offsets: np.ndarray | None) -> Iterator[None]:
    """Name a user's offsets as the first suspect, if the block finds that the views do not fit."""
    try:
        yield
    except InputError as error:
        if offsets is None:
            raise
        raise InputError(
            "The views do not fit at these --offsets. Each is the seconds by which that input "
            "started after the first, and without the option they are found from the motion. If "
            f"they are right: {error}"
        ) from None


def _matched(rig: Rig, hands: int | None, probes_only: bool = False) -> Rig:
    """Return the rig with its `slots` filled in: in all frames, or in some spread over them."""
    times = rig.views[0].times
    frames = rig.probes if probes_only else np.arange(len(times))
    found = match_hands(rig.tracks(times[frames]), times[frames], hands)
    if not len(found):
        raise InputError(
            "No hand is seen alike by two cameras. Check that the inputs show one take, and that "
            "none of them is a mirror image."
        )
    slots = np.full((*found.shape[:2], len(times)), -1)
    slots[..., frames] = found
    return replace(rig, slots=slots)


def _samples(rig: Rig) -> Samples:
    """Choose samples that several cameras see, and that differ from each other most."""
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
