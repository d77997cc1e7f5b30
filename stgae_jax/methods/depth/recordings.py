"""The depth prior on a whole recording: which of its hands can take it, and each one's side."""

from typing import NamedTuple

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.recording import Part, Recording
from stgae_jax.methods.depth.api import (
    LABEL_ODDS,
    SURE_ODDS,
    Depth,
    bridged,
    context_of,
    estimate_depth,
    with_depth,
)
from stgae_jax.models.weights import Model
from stgae_jax.motion.clock import USUAL_FPS
from stgae_jax.motion.image_landmarks import WANTED, is_in_pixels, why_not_image_landmarks
from stgae_jax.motion.paths import most_likely_path
from stgae_jax.motion.skeleton import layout_name

# How far a correction may change, in standard deviations of its own noise: in a second, and for a
# move of one radius of the hand. Both were chosen on films of real motion.
_CHANGE_AT_REST, _CHANGE_PER_MOVE = 1.0, 5.0


class JudgedHand(NamedTuple):
    part: Part
    estimate: Depth
    right: float  # the log-odds of a right hand, in the clip that is surest of its side


def seen_hands(recording: Recording) -> list[Part]:
    """Return the hands in MediaPipe's layout that are whole in some frame."""
    hands = (x for x in recording.parts if layout_name(x.skeleton) == "mediapipe21")
    return [x for x in hands if np.isfinite(recording.joints[:, x.points]).all((1, 2)).any()]


def why_not_from_a_camera(recording: Recording) -> str | None:
    """Say what a recording's hands are, unless they are one camera's image landmarks."""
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
    """Say why the prior cannot take a recording's hands, if it cannot."""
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
    """Correct the depth of the recording's joints in place, and return notes.

    Other points than one camera's are refused if the correction was `asked` for, and else left.
    """
    if reason := why_not_correctable(recording, aspect):
        if asked:
            raise InputError(reason)
        return []
    joints, notes = recording.joints, ["The hands' depth was corrected by a prior over hands."]
    for hand in judge_hands(model, recording, joints):
        tracked = joints[:, hand.part.points]
        depth = _steadied(bridged(tracked), hand.estimate.depth, recording)
        joints[:, hand.part.points] = with_depth(tracked, depth)
        if abs(hand.right) < SURE_ODDS:
            notes.append(
                f"The {hand.part.name} could be of either side, so its depth changed less."
            )
    return notes


def _steadied(tracked: np.ndarray, depth: np.ndarray, recording: Recording) -> np.ndarray:
    """Let the (T, 21) correction change only as quickly as each finger moves in the picture.

    The prior's own error wanders with the tracker's, which on a calm hand looks like motion.
    """
    given, places = tracked[..., 2] - tracked[:, :1, 2], tracked[..., :2] - tracked[:, :1, :2]
    radius = np.nanmedian(np.linalg.norm(places - places.mean(1, keepdims=True), axis=-1))
    moves = np.linalg.norm(np.diff(places[:, 1:], axis=0, prepend=np.nan), axis=-1) / radius
    of_fingers = moves.reshape(-1, 5, 4).mean(2).repeat([5, 4, 4, 4, 4], 1)
    at_rest = _CHANGE_AT_REST / (recording.fps or USUAL_FPS)
    step_variance = at_rest**2 + (_CHANGE_PER_MOVE * of_fingers) ** 2
    # Nothing links two clips, or a frame that the prior left alone.
    lost = np.isnan(depth)
    step_variance[lost | np.roll(lost, 1, 0)] = np.nan
    step_variance[[clip.start for clip in recording.clips]] = np.nan
    change = np.where(lost, 0, depth - given)
    change = most_likely_path(change, np.ones(change.shape), 0 * change, step_variance)
    return np.where(lost, np.nan, given + change)


def judge_hands(model: Model, recording: Recording, joints: np.ndarray) -> list[JudgedHand]:
    """Run the prior on each of `seen_hands`, whose points are taken from the (T, P, 3) `joints`.

    Each clip is judged by itself, as it may show another person.
    """
    parts, fps, judged = seen_hands(recording), recording.fps or USUAL_FPS, []
    hands = [bridged(joints[:, part.points]) for part in parts]
    for part, hand, label in zip(parts, hands, _labels(model, recording, hands), strict=True):
        contexts = [context_of(model, hand[clip], fps, label) for clip in recording.clips]
        estimates = [
            estimate_depth(model, hand[clip], fps, context)
            for clip, context in zip(recording.clips, contexts, strict=True)
        ]
        whole = Depth(*map(np.concatenate, zip(*estimates, strict=True)))
        judged.append(JudgedHand(part, whole, max((float(x.right) for x in contexts), key=abs)))
    return judged


def _labels(model: Model, recording: Recording, hands: list[np.ndarray]) -> list[float]:
    """Return the log-odds that each of `seen_hands` looks like a right one, by its name.

    Our own tracker names a hand by its look. Of MediaPipe's interfaces, some take the picture for
    a mirror image and some do not. So a file's names count only as far as its other hands show
    which way round they are.
    """
    names = (part.name for part in seen_hands(recording))
    signs = np.array([("right" in name) - ("left" in name) for name in names], float)
    if recording.identities_known:
        return (LABEL_ODDS * signs).tolist()
    fps = recording.fps or USUAL_FPS
    agreement = signs * [float(context_of(model, hand, fps, 0.0).right) for hand in hands]
    return (signs * np.clip(agreement.sum() - agreement, -LABEL_ODDS, LABEL_ODDS)).tolist()
