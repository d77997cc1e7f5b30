"""Running the depth prior on a whole recording: which of its hands can take it, and their sides.

`denoise_recording` calls `correct_recording`, by way of `DepthConfig`, before it cleans. `placing`
takes the estimates themselves from `estimate_hands`. `api` does the work for each hand.
"""

from typing import NamedTuple

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.recording import Part, Recording
from stgae_jax.methods.depth.api import (
    LABEL_ODDS,
    SURE_ODDS,
    Depth,
    estimate_depth,
    fill_lost_joints,
    summarise_clip,
    with_depth,
)
from stgae_jax.models.weights import Model
from stgae_jax.motion.clock import USUAL_FPS
from stgae_jax.motion.image_landmarks import WANTED, is_in_pixels, why_not_image_landmarks
from stgae_jax.motion.paths import most_likely_path
from stgae_jax.motion.skeleton import layout_name

# How far a correction may change, in standard deviations of its own noise. Both were chosen on
# films of real motion.
_CHANGE_AT_REST = 1.0  # in a second
_CHANGE_PER_MOVE = 5.0  # while a finger moves by one radius of the hand


class HandEstimate(NamedTuple):
    """The prior's estimate for one hand of a recording, in all its frames."""

    part: Part
    estimate: Depth
    right: float  # the log-odds of a right hand, in the clip that is surest of its side


def seen_hands(recording: Recording) -> list[Part]:
    """Return the hands in MediaPipe's layout that have all 21 joints in at least one frame."""
    hands = (x for x in recording.parts if layout_name(x.skeleton) == "mediapipe21")
    return [x for x in hands if np.isfinite(recording.joints[:, x.points]).all((1, 2)).any()]


def why_not_from_a_camera(recording: Recording) -> str | None:
    """Return why a recording's hands are not one camera's image landmarks, or None if they are."""
    if recording.planar:
        return "These are 2D points"
    if not (hands := seen_hands(recording)):
        others = {layout_name(x.skeleton) for x in recording.parts if x.is_hand} - {"mediapipe21"}
        if layouts := ", ".join(sorted(filter(None, others))):
            return f"These are the joints of a headset or another 3D tracker ({layouts})"
        return "It has no whole hand of MediaPipe's 21 points"
    if recording.from_video:
        return None
    if recording.unit:
        return f"These are places in a room, in {recording.unit}"
    reasons = (why_not_image_landmarks(recording.joints[:, x.points]) for x in hands)
    return next(filter(None, reasons), None)


def has_pixels(recording: Recording) -> bool:
    """Tell whether image landmarks are in pixels, and not in shares of the picture's sides."""
    return is_in_pixels(recording.joints[:, seen_hands(recording)[0].points])


def why_not_correctable(recording: Recording, aspect: float | None) -> str | None:
    """Return a message on why the prior cannot take a recording's hands, or None if it can.

    `aspect` is the picture's width over its height. Landmarks in shares of the picture need it, and
    those in pixels must not have it.
    """
    if reason := why_not_from_a_camera(recording):
        return f"{reason}. Depth can be corrected only in {WANTED}."
    if aspect is None and not has_pixels(recording):
        return (
            "These are shares of the picture's width and height, so the hand is squeezed. Give the "
            "picture's shape, such as --aspect 16:9."
        )
    if aspect is not None and has_pixels(recording):
        return "These are pixels, which are square already. Leave out --aspect."
    return None


def correct_recording(
    model: Model, recording: Recording, aspect: float | None, asked: bool
) -> list[str]:
    """Correct the depth of a recording's hands in place, and return notes for the user.

    Args:
        model: the depth prior.
        recording: its joints must have the same scale on all three axes already.
        aspect: the picture's width over its height, if the user gave it. It scales nothing here.
            It must be given for shares of the picture, and be None for pixels.
        asked: whether the user asked for the correction. If not, a recording that cannot take it
            is left as it is, with no notes.

    Raises:
        InputError: if the correction was asked for, and the recording cannot take it.
    """
    if reason := why_not_correctable(recording, aspect):
        if asked:
            raise InputError(reason)
        return []
    joints = recording.joints
    notes = ["The hands' depth was corrected by a prior over hands."]
    for hand in estimate_hands(model, recording, joints):
        tracked = joints[:, hand.part.points]
        depth = _smooth_correction(fill_lost_joints(tracked), hand.estimate.depth, recording)
        joints[:, hand.part.points] = with_depth(tracked, depth)
        if abs(hand.right) < SURE_ODDS:
            notes.append(
                f"The {hand.part.name} could be of either side, so its depth changed less."
            )
    return notes


def _smooth_correction(tracked: np.ndarray, depth: np.ndarray, recording: Recording) -> np.ndarray:
    """Return the prior's (T, 21) `depth`, with its difference from the tracked depth smoothed.

    The prior's own error wanders with the tracker's, which on a calm hand looks like motion. So the
    correction may change only as quickly as each finger of the (T, 21, 3) `tracked` moves in the
    picture.
    """
    tracked_depth = tracked[..., 2] - tracked[:, :1, 2]
    from_wrist = tracked[..., :2] - tracked[:, :1, :2]
    centred = from_wrist - from_wrist.mean(1, keepdims=True)
    radius = np.nanmedian(np.linalg.norm(centred, axis=-1))
    moves = np.linalg.norm(np.diff(from_wrist[:, 1:], axis=0, prepend=np.nan), axis=-1) / radius
    # Each joint gets the mean move of its finger, and the wrist that of the thumb.
    finger_moves = moves.reshape(-1, 5, 4).mean(2).repeat([5, 4, 4, 4, 4], 1)
    at_rest = _CHANGE_AT_REST / (recording.fps or USUAL_FPS)
    step_variance = at_rest**2 + (_CHANGE_PER_MOVE * finger_moves) ** 2
    # Nothing links two clips, or a frame that the prior left alone.
    lost = np.isnan(depth)
    step_variance[lost | np.roll(lost, 1, 0)] = np.nan
    step_variance[[clip.start for clip in recording.clips]] = np.nan
    change = np.where(lost, 0, depth - tracked_depth)
    change = most_likely_path(change, np.ones(change.shape), 0 * change, step_variance)
    return np.where(lost, np.nan, tracked_depth + change)


def estimate_hands(model: Model, recording: Recording, joints: np.ndarray) -> list[HandEstimate]:
    """Run the prior on each of `seen_hands`, whose points are taken from the (T, P, 3) `joints`.

    Each clip gets its own summary and side, as it may show another person.
    """
    parts = seen_hands(recording)
    fps = recording.fps or USUAL_FPS
    results = []
    hands = [fill_lost_joints(joints[:, part.points]) for part in parts]
    for part, hand, label in zip(parts, hands, _side_labels(model, recording, hands), strict=True):
        contexts = [summarise_clip(model, hand[clip], fps, label) for clip in recording.clips]
        estimates = [
            estimate_depth(model, hand[clip], fps, context)
            for clip, context in zip(recording.clips, contexts, strict=True)
        ]
        estimate = Depth(*map(np.concatenate, zip(*estimates, strict=True)))
        surest_side = max((float(context.right) for context in contexts), key=abs)
        results.append(HandEstimate(part, estimate, surest_side))
    return results


def _side_labels(model: Model, recording: Recording, hands: list[np.ndarray]) -> list[float]:
    """Return the log-odds that each of `seen_hands` looks like a right one, going by its name.

    `hands` has their (T, 21, 3) landmarks. Our own tracker names a hand by its look, so its names
    are believed. Of MediaPipe's interfaces, some take the picture for a mirror image and some do
    not. So a file's names count only as far as its other hands show which way round they are.
    """
    names = (part.name for part in seen_hands(recording))
    signs = np.array([("right" in name) - ("left" in name) for name in names], float)
    if recording.identities_known:
        return (LABEL_ODDS * signs).tolist()
    fps = recording.fps or USUAL_FPS
    of_shape = [float(summarise_clip(model, hand, fps, 0.0).right) for hand in hands]
    agreement = signs * of_shape  # the log-odds that each name fits its hand's shape
    agreement_of_others = agreement.sum() - agreement
    return (signs * np.clip(agreement_of_others, -LABEL_ODDS, LABEL_ODDS)).tolist()
