"""Placing physical hands in space from one camera, for `sj.fit_video` and `stgae fit`.

The depth prior estimates each joint's depth and the hand's size in the picture. Then
`kinematics.reprojection` fits a hand with fixed bones to those and to the landmarks. One camera
cannot see scale, so every hand is given the same length, and its distance follows. The result for
each hand is a `Take`: the fitted hand with its name and times, in cm about the camera with Y up.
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
from stgae_jax.methods.depth.api import Depth, fill_lost_joints, with_depth
from stgae_jax.methods.depth.method import DepthConfig
from stgae_jax.methods.depth.recordings import (
    HandEstimate,
    estimate_hands,
    has_pixels,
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

_HAND_LENGTH_RANGE = 4, 35  # cm
_FOV_RANGE = 1, 170  # degrees
_CM_PER_M = 100
_CM_PER_MM = 0.1

# The standard deviations of a tracker's own depth, as shares of all 20 bones end to end.
_WORLD_NOISE = 0.03  # of world landmarks
_IMAGE_NOISE = 0.02  # of image landmarks
_SIZE_NOISE = 0.08  # the standard deviation of the logarithm of that sum of bones


class Placing(NamedTuple):
    """The user's options for placing hands. With None, a usual value is assumed."""

    fov: float | None = None  # degrees across the picture's longer side
    hand_length: float | None = None  # cm from the wrist to the middle fingertip
    correct_depth: bool = True  # False keeps the tracker's own depth
    model: PathLike = "depth"  # the depth prior: the shipped one, or a training run


def checked_placing(
    fov: float | None, hand_length: float | None, correct_depth: bool, model: PathLike
) -> Placing:
    """Check the options, so that a bad one is refused before any tracking, and return them.

    `hand_length` may be in cm, mm or m, and is returned in cm.

    Raises:
        InputError: if a number is out of range, or `model` is no depth prior.
    """
    open_method(model, DepthConfig)
    fov = None if fov is None else check_number("--fov", fov, *_FOV_RANGE)
    return Placing(fov, checked_hand_length(hand_length), correct_depth, model)


def checked_hand_length(hand_length: float | None) -> float | None:
    """Return in cm a hand's length that is given in cm, mm or m, or refuse one that no hand has."""
    if hand_length is None:
        return None
    low, high = _HAND_LENGTH_RANGE
    given = check_number("--hand-length", hand_length, 0)
    # No hand's length in mm or m could be another's in cm.
    conversions = (given * _CM_PER_M, given * _CM_PER_MM)
    in_cm = next((length for length in conversions if low <= length <= high), given)
    return check_number("--hand-length, in cm,", in_cm, low, high)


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
    placing = checked_placing(fov, hand_length, correct_depth=True, model="depth")
    found = tracked(
        path,
        hands,
        body=False,
        mirrored=mirrored,
        fps=fps,
        models=models,
        progress=progress,
        side=side,
    )
    takes, _ = place_tracked(found, placing)
    return {take.name: replace(take.hand, time=take.times) for take in takes}


def place_tracked(found: "Tracked", placing: Placing) -> tuple[list[Take], list[str]]:
    """Correct the depth of the hands tracked in a video, denoise them, and fit each in space.

    Returns:
        A `Take` for each hand, and notes for the user.
    """
    recording = found.recording
    model = open_method(placing.model, DepthConfig)
    hands = estimate_hands(model, recording, recording.joints)
    if placing.correct_depth:
        world = np.concatenate([with_world_depth(x.image, x.world) for x in found.tracks], 1)
        for index, of_world in enumerate(estimate_hands(model, recording, world)):
            hand = hands[index]
            combined = _combine_depths(hand.estimate, of_world.estimate, world[:, hand.part.points])
            hands[index] = hand._replace(estimate=combined)
    else:
        hands = _with_tracker_depth(hands, recording)
    clean = denoise_recording(
        _with_estimated_depth(recording, hands), correct_depth=False
    ).recording
    takes, notes = _fit_hands(clean, hands, Camera.of_picture(found.size, placing.fov), placing)
    # The first note is about pixels, which the result does not have.
    return takes, [*recording.notes[1:], *notes]


def place_landmarks(
    recording: Recording, aspect: float | None, picture: tuple[int, int] | None, placing: Placing
) -> tuple[list[Take], list[str]]:
    """Fit the hands of a file of image landmarks in space, without denoising them.

    Args:
        recording: landmarks in pixels, or in shares of the picture's width and height.
        aspect: the picture's width over its height. Shares need this or `picture`.
        picture: the video's width and height in pixels, which such a file does not give. For
            landmarks in pixels, it is guessed if it is None.
        placing: the user's other options.

    Returns:
        A `Take` for each hand, and notes for the user.

    Raises:
        InputError: if the points are not one camera's image landmarks, or lie outside `picture`.
    """
    notes = list(recording.notes)
    in_pixels = has_pixels(recording)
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
        if (np.nanmedian(_hand_pixels(recording), 0) > size).any():
            raise InputError(f"The hands lie outside a picture of {picture[0]} by {picture[1]}.")
    else:
        size = _guess_picture_size(recording)
        notes.append(
            f"The picture is taken to be {size[0]:.0f} by {size[1]:.0f} pixels. If it is not, give "
            "--picture-size."
        )
    recording = replace(recording, joints=recording.joints * to_square_pixels(aspect))
    for part in seen_hands(recording):
        recording.joints[:, part.points] = fill_lost_joints(recording.joints[:, part.points])
    hands = estimate_hands(open_method(placing.model, DepthConfig), recording, recording.joints)
    if placing.correct_depth:
        notes.append("The hands' depth was corrected by a prior over hands.")
    else:
        hands = _with_tracker_depth(hands, recording)
    notes.append(
        "This does not clean landmarks. If they come straight from MediaPipe, first run "
        "stgae denoise --correct-depth on them."
    )
    camera = Camera.of_picture(size, placing.fov)
    takes, fit_notes = _fit_hands(_with_estimated_depth(recording, hands), hands, camera, placing)
    return takes, notes + fit_notes


def _hand_pixels(recording: Recording) -> np.ndarray:
    """Return x and y of all the hands' points in all frames, as (K, 2)."""
    points = np.concatenate([part.points for part in seen_hands(recording)])
    return recording.joints[:, points, :2].reshape(-1, 2)


def _guess_picture_size(recording: Recording) -> np.ndarray:
    """Guess a picture's width and height in pixels, with the hands about in its middle."""
    pixels = _hand_pixels(recording)
    size = np.maximum(2 * np.nanmedian(pixels, 0), np.nanmax(pixels, 0))
    return size.round()


def _tracker_estimate(hand: np.ndarray, noise: float) -> Depth:
    """Return the depth and size of (T, 21, 3) landmarks as they are, in the form of an estimate.

    `noise` is the depth's standard deviation, as a share of the summed lengths of all bones.
    """
    size = np.linalg.norm(hand[:, 1:] - hand[:, POINTS.parents[1:]], axis=-1).sum(1)
    variance = np.tile((noise * size[:, None]) ** 2, 21)
    depth = hand[..., 2] - hand[:, :1, 2]
    return Depth(depth, variance, np.log(size), np.full(len(hand), _SIZE_NOISE**2))


def _with_tracker_depth(hands: list[HandEstimate], recording: Recording) -> list[HandEstimate]:
    """Replace each hand's estimate by the tracker's own depth, and keep only the prior's side."""
    return [
        hand._replace(
            estimate=_tracker_estimate(recording.joints[:, hand.part.points], _IMAGE_NOISE)
        )
        for hand in hands
    ]


def _combine_depths(of_image: Depth, of_world: Depth, world: np.ndarray) -> Depth:
    """Average three estimates of a hand's depth, each weighted by the inverse of its variance.

    They are the prior's for the image landmarks, the prior's for the world landmarks, and the depth
    of `world` itself: (T, 21, 3) pixels with the world landmarks' depth.

    A frame has one weight for each, since weights that differ along a finger would bend it. All
    three come from one picture, so together they are taken to be no surer than the first.
    """
    estimates = of_image, of_world, _tracker_estimate(world, _WORLD_NOISE)
    weights = np.array([1 / x.variance.mean(1, keepdims=True) for x in estimates])
    depth = (weights * [x.depth for x in estimates]).sum(0) / weights.sum(0)
    return of_image._replace(depth=depth, log_size=(of_image.log_size + of_world.log_size) / 2)


def _with_estimated_depth(recording: Recording, hands: list[HandEstimate]) -> Recording:
    """Return a copy of the recording in which each hand has the depth of its estimate."""
    joints = recording.joints.copy()
    for part, estimate, _ in hands:
        joints[:, part.points] = with_depth(joints[:, part.points], estimate.depth)
    return replace(recording, joints=joints)


def _fit_hands(
    recording: Recording, hands: list[HandEstimate], camera: Camera, placing: Placing
) -> tuple[list[Take], list[str]]:
    """Fit a physical hand to each hand's landmarks, and return the takes and notes for the user.

    The takes are in cm about the camera with Y up. Frames that lack a joint are interpolated, and
    marked as not seen.
    """
    frames = np.arange(len(recording.joints))
    times = timeline(recording)
    seconds = frames / USUAL_FPS if times is None else times
    length = placing.hand_length or HAND_LENGTH / 10
    # The solver's hand is `HAND_LENGTH` mm long, and this makes it `length` cm.
    factor = np.float32(length / HAND_LENGTH)
    takes, notes = [], []
    for part, estimate, right in hands:
        points = recording.joints[:, part.points]
        seen = np.isfinite(points).all((1, 2))
        view = View(*(x[seen] for x in _solver_view(points, estimate, camera)))
        hand = fit_to_view(view, seconds[seen], "right" if right > 0 else "left")
        hand = resampled(hand, seconds[seen], seconds)
        # From the picture's axes, with y down and z away, to those with Y up.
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
                f"The {part.name} is away for {absent:,} frames. A rig, a table of angles, TRC "
                "and C3D interpolate those, and other files of joints leave them empty."
            )
    notes.append("Lengths are in cm about the camera, which looks along -Z with Y up.")
    options = {"--fov": placing.fov, "--hand-length": placing.hand_length}
    if guessed := [name for name, x in options.items() if not x]:
        notes.append(f"The scale is a guess. For a true one, give {' and '.join(guessed)}.")
    return takes, notes


def _solver_view(points: np.ndarray, estimate: Depth, camera: Camera) -> View:
    """Express (T, 21, 3) landmarks and their estimate in focal lengths, as `fit_to_view` needs.

    A frame with no estimate, such as one that denoising filled, gets its size and its variances
    from its neighbours.
    """
    lost = np.isnan(estimate.log_size)
    variance = interpolate(estimate.variance, lost)
    sizes = np.column_stack([estimate.log_size, estimate.log_size_variance])
    log_size, log_size_variance = interpolate(sizes, lost).T
    positions = (points[..., :2] - camera.size / 2) / camera.focal
    depth = (points[..., 2] - points[..., 2].mean(1, keepdims=True)) / camera.focal
    return View(
        positions,
        depth,
        variance / camera.focal**2,
        log_size - np.log(camera.focal),
        log_size_variance,
    )
