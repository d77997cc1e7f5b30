"""Physical hands in space, from one camera: gather what is known of their depth, and fit them.

One camera cannot see scale. So every hand is given the same length, and its distance follows.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from stgae_jax.errors import InputError, check_number
from stgae_jax.formats.fitted_hands import Take
from stgae_jax.formats.recording import Recording, timeline, to_square_pixels
from stgae_jax.kinematics.anatomy import HAND_LENGTH, POINTS, scaled
from stgae_jax.kinematics.hand import Hand, resampled
from stgae_jax.kinematics.reprojection import View, fit_to_view
from stgae_jax.methods.depth.api import Depth, bridged, with_depth
from stgae_jax.methods.depth.method import DepthConfig
from stgae_jax.methods.depth.recordings import (
    JudgedHand,
    has_pixels,
    judge_hands,
    seen_hands,
    why_not_correctable,
)
from stgae_jax.models.weights import open_method
from stgae_jax.motion.clock import USUAL_FPS
from stgae_jax.motion.gaps import interpolate
from stgae_jax.motion.image_landmarks import with_world_depth
from stgae_jax.pipeline.recordings import denoise_recording
from stgae_jax.system import PathLike
from stgae_jax.video.api import tracked
from stgae_jax.video.camera import Y_UP, Camera

if TYPE_CHECKING:
    from stgae_jax.video.tracking import Tracked

_HAND_LENGTHS = 4, 35  # cm
# The standard deviations of a tracker's own depth, as shares of all 20 bones end to end.
_WORLD_NOISE, _IMAGE_NOISE = 0.03, 0.02
_SIZE_NOISE = 0.08  # of the logarithm of that sum


class Placing(NamedTuple):
    """What the user says of the scene, and of how to read it."""

    fov: float | None = None  # degrees across the picture's longer side
    hand_length: float | None = None  # cm
    correct_depth: bool = True
    model: PathLike = "depth"


def checked_placing(
    fov: float | None, hand_length: float | None, correct_depth: bool, model: PathLike
) -> Placing:
    """Check the options before any tracking. A hand's length may also be in mm or m."""
    open_method(model, DepthConfig)
    if hand_length is not None:
        low, high = _HAND_LENGTHS
        given = check_number("--hand-length", hand_length, 0)
        # No hand's length in mm or m could be another's in cm.
        fitting = (given * x for x in (100, 0.1) if low <= given * x <= high)
        hand_length = check_number("--hand-length, in cm,", next(fitting, given), low, high)
    fov = None if fov is None else check_number("--fov", fov, 1, 170)
    return Placing(fov, hand_length, correct_depth, model)


def fit_video(
    path: PathLike,
    *,
    fov: float | None = None,
    hand_length: float | None = None,
    hands: int | None = None,
    side: Literal["left", "right"] | None = None,
    mirrored: bool = False,
    fps: float | None = None,
    models: PathLike | None = None,
    progress: bool = True,
) -> dict[str, Hand]:
    """Track the hands in a video and place each in space, as `stgae fit` does.

    It needs the `video` extra.

    Args:
        path: a video file, or a folder with a picture for each frame.
        fov: the camera's view across the picture's longer side, in degrees. None takes 65.
        hand_length: from the wrist to the middle fingertip, in cm. None takes an adult's 18.5.
        hands: how many hands to keep, as in `track`.
        side: keep only the "left" or only the "right" hands.
        mirrored: the video is a mirror image. It is flipped back first.
        fps: frames per second, in place of the file's time stamps.
        models: for a machine that is offline, as in `track`.
        progress: show progress bars, if there is a terminal.

    Returns:
        Each `Hand` by its name, such as "right hand", with a pose and a `time` for every frame.
        Lengths are in cm about the camera, which looks along -Z with Y up.

    Raises:
        InputError: if an option is out of range, or as `track` does.

    Examples:
        >>> import stgae_jax as sj
        >>> hands = sj.fit_video("take.mp4")  # doctest: +SKIP
        >>> sj.write_hands("hands.bvh", hands)  # doctest: +SKIP
    """
    placing = checked_placing(fov, hand_length, True, "depth")
    found = tracked(path, hands, False, mirrored, fps, models, progress, side)
    takes, _ = place_tracked(found, placing)
    return {take.name: replace(take.hand, time=take.times) for take in takes}


def place_tracked(found: "Tracked", placing: Placing) -> tuple[list[Take], list[str]]:
    """Clean and place the hands that were tracked in a video. Also returns notes."""
    recording, model = found.recording, open_method(placing.model, DepthConfig)
    hands = judge_hands(model, recording, recording.joints)
    if placing.correct_depth:
        world = np.concatenate([with_world_depth(x.image, x.world) for x in found.tracks], 1)
        hands = [
            hand._replace(
                estimate=_weighed(hand.estimate, other.estimate, world[:, hand.part.points])
            )
            for hand, other in zip(hands, judge_hands(model, recording, world), strict=True)
        ]
    else:
        hands = _uncorrected(hands, recording)
    clean = denoise_recording(_with_estimates(recording, hands), correct_depth=False).recording
    takes, notes = _placed(clean, hands, Camera.of_picture(found.size, placing.fov), placing)
    # The first note is about pixels, which the result does not have.
    return takes, [*recording.notes[1:], *notes]


def place_landmarks(
    recording: Recording, aspect: float | None, picture: tuple[int, int] | None, placing: Placing
) -> tuple[list[Take], list[str]]:
    """Place the hands of a file of image landmarks, without cleaning them. Also returns notes.

    `picture` is the video's width and height in pixels, which such a file does not give.
    """
    notes, in_pixels = list(recording.notes), has_pixels(recording)
    unseen = [x for x in recording.parts if x.is_hand and x not in seen_hands(recording)]
    notes += [f"{part.name} is never seen whole, and is left out." for part in unseen]
    if picture and not in_pixels:
        aspect = picture[0] / picture[1]
    if reason := why_not_correctable(recording, aspect):
        raise InputError(reason)
    if not in_pixels:
        size = to_square_pixels(aspect)[:2]
    elif picture:
        size = np.array(picture, float)
        if (np.nanmedian(_places(recording), 0) > size).any():
            raise InputError(f"The hands lie outside a picture of {picture[0]} by {picture[1]}.")
    else:
        size = _likely_picture(recording)
        notes.append(
            f"The picture is taken to be {size[0]:.0f} by {size[1]:.0f} pixels. If it is not, give "
            "--picture-size."
        )
    recording = replace(recording, joints=recording.joints * to_square_pixels(aspect))
    for part in seen_hands(recording):
        recording.joints[:, part.points] = bridged(recording.joints[:, part.points])
    hands = judge_hands(open_method(placing.model, DepthConfig), recording, recording.joints)
    if placing.correct_depth:
        notes.append("The hands' depth was corrected by a prior over hands.")
    else:
        hands = _uncorrected(hands, recording)
    notes.append(
        "The landmarks were not cleaned. If they come straight from MediaPipe, first run "
        "stgae denoise --correct-depth on them."
    )
    camera = Camera.of_picture(size, placing.fov)
    takes, of_hands = _placed(_with_estimates(recording, hands), hands, camera, placing)
    return takes, notes + of_hands


def _places(recording: Recording) -> np.ndarray:
    """Return x and y of all the hands' points in all frames, as (K, 2)."""
    points = np.concatenate([part.points for part in seen_hands(recording)])
    return recording.joints[:, points, :2].reshape(-1, 2)


def _likely_picture(recording: Recording) -> np.ndarray:
    """Guess a picture's size. People film with their hands about in the middle."""
    places = _places(recording)
    size = np.maximum(2 * np.nanmedian(places, 0), np.nanmax(places, 0))
    return size.round()


def _as_estimate(hand: np.ndarray, noise: float) -> Depth:
    """Take a tracker's own depth for an estimate."""
    size = np.linalg.norm(hand[:, 1:] - hand[:, POINTS.parents[1:]], axis=-1).sum(1)
    variance = np.tile((noise * size[:, None]) ** 2, 21)
    depth = hand[..., 2] - hand[:, :1, 2]
    return Depth(depth, variance, np.log(size), np.full(len(hand), _SIZE_NOISE**2))


def _uncorrected(hands: list[JudgedHand], recording: Recording) -> list[JudgedHand]:
    """Keep only the side of what the prior found."""
    own = (_as_estimate(recording.joints[:, x.part.points], _IMAGE_NOISE) for x in hands)
    return [x._replace(estimate=estimate) for x, estimate in zip(hands, own, strict=True)]


def _weighed(of_image: Depth, of_world: Depth, world: np.ndarray) -> Depth:
    """Weigh by their variances the prior's two depths and that of the world landmarks.

    A frame has one weight for each, since weights that differ along a finger would bend it. All
    three come from one picture, so together they are taken to be no surer than the first.
    """
    opinions = of_image, of_world, _as_estimate(world, _WORLD_NOISE)
    weights = np.array([1 / x.variance.mean(1, keepdims=True) for x in opinions])
    depth = (weights * [x.depth for x in opinions]).sum(0) / weights.sum(0)
    return of_image._replace(depth=depth, log_size=(of_image.log_size + of_world.log_size) / 2)


def _with_estimates(recording: Recording, hands: list[JudgedHand]) -> Recording:
    joints = recording.joints.copy()
    for part, estimate, _ in hands:
        joints[:, part.points] = with_depth(joints[:, part.points], estimate.depth)
    return replace(recording, joints=joints)


def _placed(
    recording: Recording, hands: list[JudgedHand], camera: Camera, placing: Placing
) -> tuple[list[Take], list[str]]:
    """Fit each hand to its points in the recording, and give it in cm with Y up."""
    frames, times = np.arange(len(recording.joints)), timeline(recording)
    seconds = frames / USUAL_FPS if times is None else times
    length = placing.hand_length or HAND_LENGTH / 10
    factor = np.float32(length / HAND_LENGTH)
    takes, notes = [], []
    for part, estimate, right in hands:
        points = recording.joints[:, part.points]
        seen = np.isfinite(points).all((1, 2))
        view = View(*(x[seen] for x in _view(points, estimate, camera)))
        hand = fit_to_view(view, seconds[seen], "right" if right > 0 else "left")
        hand = resampled(hand, seconds[seen], seconds)
        hand = replace(
            hand,
            position=factor * Y_UP * hand.position,
            rotation=Y_UP[:, None] * hand.rotation,
            shape=scaled(hand.shape, factor),
            seen=seen,
        )
        takes.append(Take(part.name, hand, frames, times, recording.fps, "cm"))
        distance = np.median(np.linalg.norm(hand.position[seen], axis=-1))
        notes.append(f"{part.name}: {length:.1f} cm long, about {distance:.0f} cm away.")
        if {"left": "right", "right": "left"}[hand.side] in part.name:
            notes.append(
                f"The {part.name} looks like a {hand.side} one, and is fitted so. The video or "
                "its names are mirrored."
            )
        if absent := np.sum(~seen):
            notes.append(
                f"The {part.name} is away for {absent:,} frames. A BVH or a table of angles "
                "interpolates those, and a file of joints leaves them empty."
            )
    notes.append("Lengths are in cm about the camera, which looks along -Z with Y up.")
    options = {"--fov": placing.fov, "--hand-length": placing.hand_length}
    if guessed := [name for name, x in options.items() if not x]:
        notes.append(f"The scale is a guess. For a true one, give {' and '.join(guessed)}.")
    return takes, notes


def _view(points: np.ndarray, estimate: Depth, camera: Camera) -> View:
    """Describe a hand to the solver. A frame that was filled gets its neighbours' variances."""
    lost = np.isnan(estimate.log_size)
    variance = interpolate(estimate.variance, lost)
    size = interpolate(np.column_stack([estimate.log_size, estimate.log_size_variance]), lost)
    return View(
        (points[..., :2] - camera.size / 2) / camera.focal,
        (points[..., 2] - points[..., 2].mean(1, keepdims=True)) / camera.focal,
        variance / camera.focal**2,
        size[:, 0] - np.log(camera.focal),
        size[:, 1],
    )
