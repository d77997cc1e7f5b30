"""The whole of tracking: run both passes over a video, and make a `Recording` of the result.

`api.tracked` checks the options and calls `track_video`. The package's docstring lists the steps.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from stgae_jax.errors import InputError
from stgae_jax.formats.clock import find_clock
from stgae_jax.formats.files import check_size
from stgae_jax.formats.recording import Content, Origin, Part, Recording
from stgae_jax.motion.clock import rate_of
from stgae_jax.motion.skeleton import Skeleton
from stgae_jax.system import usable_cores
from stgae_jax.video.api import NothingFoundError
from stgae_jax.video.body import BodyFollower
from stgae_jax.video.following import PRESENT, SURE, HandFollower
from stgae_jax.video.frames import Picture, Video
from stgae_jax.video.fusion import Track, fuse
from stgae_jax.video.identities import choose_hands
from stgae_jax.video.measuring import HandMeasurements, measure
from stgae_jax.video.models import Models

# Larger pictures are shrunk to so many pixels along their longer side.
_FIRST_PASS_SIDE = 1280
_SECOND_PASS_SIDE = 1920

_HANDS_AT_ONCE = 4  # that are followed, unless the user wants more
_MAX_CORES = 4
_MIN_SURE_SECONDS = 0.3  # of sure detections, without which a hand is a false detection
_FPS_TOLERANCE = 0.002  # a measured rate within this share of the stated one is taken to be that


class Tracked(NamedTuple):
    """A tracked video's recording, and what placing its hands in space needs besides."""

    recording: Recording
    tracks: list[Track]  # one for each of the recording's parts, with its world landmarks
    size: np.ndarray  # the picture's width and height


def track_video(
    video: Video,
    models: Models,
    hands: int | None,
    body: bool,
    progress: bool,
    side: str | None = None,
) -> Tracked:
    """Find the hands in a video, choose those that the user wants, and measure them.

    Args:
        video: the opened video, which is decoded twice.
        models: MediaPipe's model files.
        hands: how many hands to keep, or None for all.
        body: whether to track one person's pose too, as the last part.
        progress: whether to show progress bars on a terminal.
        side: "left" or "right" to keep only such hands.

    Raises:
        NothingFoundError: if the video shows no such hand.
    """
    check_size(video.count, 21 * (hands or 2))
    # Also hands that will be left out are followed, since only the whole video shows which move.
    follower = HandFollower(models, max(hands or 0, _HANDS_AT_ONCE))
    person = BodyFollower(models) if body else None
    stamps = []
    pictures = _with_progress_bar(video, _FIRST_PASS_SIDE, "Finding hands", progress)
    for frame, picture in enumerate(pictures):
        hints = person.push(frame, picture) if person else []
        follower.push(frame, picture, hints, last=frame == video.count - 1)
        stamps.append(picture.time)
    times = np.array(stamps)
    fps = _frame_rate(times, video.stated_fps)
    choice = choose_hands(follower.tracklets, times, hands, side)
    del follower  # frees the pictures that it keeps

    pictures = iter(())
    if choice.hands:
        pictures = _with_progress_bar(video, _SECOND_PASS_SIDE, "Measuring", progress)
    measured = measure(pictures, choice.hands, times, fps, models, min(usable_cores(), _MAX_CORES))
    min_sure_frames = min(_MIN_SURE_SECONDS * fps, len(times) / 2)
    real = [hand for hand in measured if np.sum(hand.full.presence > SURE) >= min_sure_frames]
    if not real and choice.of_other_side:
        raise NothingFoundError(
            f"No {side} hand was found in {video.path}, but one of the other side was. If the "
            "video is a mirror image, give --mirrored."
        )
    if not real:
        raise NothingFoundError(
            f"No hand was found in the {len(times):,} frames of {video.path}. A hand must be lit, "
            "mostly in view, and at least a twentieth of the picture long."
        )
    tracks = {name: fuse(hand, times, fps) for name, hand in _name_hands(real, side).items()}
    if person:
        tracks["body"] = person.track(len(times), fps)
    recording = _as_recording(video, tracks, times, fps, picture.size)
    if hands and len(real) < hands:
        recording.notes += (f"Only {len(real)} of the {hands} hands could be found.",)
    if choice.calmer:
        recording.notes += (f"Hands that move less are left out: {choice.calmer}.",)
    return Tracked(recording, [*tracks.values()], picture.size)


def _frame_rate(times: np.ndarray, stated_fps: float) -> float:
    """Return the rate of the time stamps, or the stated rate if the two nearly agree."""
    fps = rate_of(times) or stated_fps
    # Many containers round their time stamps to milliseconds.
    return stated_fps if abs(fps / stated_fps - 1) < _FPS_TOLERANCE else float(f"{fps:.6g}")


def _with_progress_bar(video: Video, longest: int, title: str, progress: bool) -> Iterator[Picture]:
    """Yield a video's pictures, at most `longest` pixels a side, with a bar if `progress`."""
    hidden = None if progress else True  # with None, tqdm shows a bar only on a terminal
    yield from tqdm(
        video.pictures(longest), title, video.count, leave=False, unit="frame", disable=hidden
    )


def _name_hands(
    hands: list[HandMeasurements], chosen_side: str | None
) -> dict[str, HandMeasurements]:
    """Return the hands by names such as "left hand" and "right hand 2", the left ones first.

    A hand's side is the one that it looks like, unless the user chose one. The hands of each side
    are numbered from the one that is seen longest, which has no number.
    """
    by_side: dict[str, list[HandMeasurements]] = {"left": [], "right": []}
    for hand in sorted(hands, key=lambda x: -int(np.sum(x.full.presence > PRESENT))):
        looks_right = np.mean(hand.full.right[hand.full.presence > PRESENT]) > 0.5
        by_side[chosen_side or ("right" if looks_right else "left")].append(hand)
    named = {}
    for side, of_side in by_side.items():
        for number, hand in enumerate(of_side, 1):
            named[f"{side} hand" if number == 1 else f"{side} hand {number}"] = hand
    return named


def _as_recording(
    video: Video, tracks: dict[str, Track], times: np.ndarray, fps: float, size: np.ndarray
) -> Recording:
    """Join named tracks into a `Recording` in pixels, with a part for each and notes for users."""

    def refuse_to_write(*_: object) -> None:
        raise InputError("Landmarks cannot be written as a video. Choose .csv or another format.")

    names = list[str]()
    parts = []
    width, height = size
    notes = [
        f"x and y are pixels of the {width:.0f} by {height:.0f} picture, and z is at that scale.",
        *video.notes,
    ]
    for name, track in tracks.items():
        skeleton = Skeleton.named("mediapipe33" if name == "body" else "mediapipe21")
        points = len(names) + np.arange(len(skeleton))
        parts.append(Part(name, skeleton, points, "tracked", is_hand=name != "body"))
        prefix = "pose" if name == "body" else name.replace(" ", "_")
        names += [f"{prefix}_{joint}" for joint in skeleton.names]
        seen = np.isfinite(track.confidence).any(1)
        notes.append(f"The {name} is seen in {seen.sum():,} of {len(seen):,} frames.")
    if video.damaged:
        notes.append(
            f"The video is damaged, first at {video.damaged[0]:.2f} s. Landmarks may be wrong for "
            "some seconds after each such place: check them with --overlay."
        )
    joints = np.concatenate([track.image for track in tracks.values()], 1)
    confidence = np.concatenate([track.confidence for track in tracks.values()], 1)
    content = Content("video", joints, refuse_to_write, names, stamps=times)
    content.fps = fps
    clock = find_clock(content, None, "s")
    losses = np.isnan(confidence) * 1  # `Loss.EMPTY` where a point is not seen
    return Recording(
        joints=joints.copy(),
        names=tuple(names),
        fps=clock.fps,
        time=clock.time,
        unit=None,
        parts=tuple(parts),
        clips=clock.clips,
        notes=tuple(notes),
        origin=Origin(video.path, video.path.suffix.lower(), content, losses, clock.source),
        confidence=confidence,
        from_video=True,
        identities_known=True,
        picture_size=(float(width), float(height)),
    )
