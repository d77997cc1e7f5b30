"""Both passes over a video, and the recording that comes of them."""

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
from stgae_jax.video.following import PRESENT, SURE, Follower
from stgae_jax.video.frames import Picture, Video
from stgae_jax.video.fusion import Track, fuse
from stgae_jax.video.identities import choose_hands
from stgae_jax.video.measuring import Looks, measure
from stgae_jax.video.models import Models

_LONGEST = 1280, 1920  # pixels a side, in the first pass and in the second
_AT_ONCE = 4  # hands that are followed, unless the user wants more
_MOST_CORES = 4
_BRIEFEST = 0.3  # seconds of sure sightings, without which a hand is a false detection


class Tracked(NamedTuple):
    recording: Recording
    tracks: list[Track]  # of its parts
    size: np.ndarray  # the picture's width and height


def track_video(
    video: Video,
    models: Models,
    hands: int | None,
    body: bool,
    progress: bool,
    side: str | None = None,
) -> Tracked:
    """Find the hands in a video, choose those that the user wants, and measure them."""
    check_size(video.count, 21 * (hands or 2))
    # Also hands that will be left out are followed, since only the whole video shows which move.
    follower = Follower(models, max(hands or 0, _AT_ONCE))
    person = BodyFollower(models) if body else None
    stamps = []
    for frame, picture in enumerate(_shown(video, _LONGEST[0], "Finding hands", progress)):
        hints = person.push(frame, picture) if person else []
        follower.push(frame, picture, hints, last=frame == video.count - 1)
        stamps.append(picture.time)
    times = np.array(stamps)
    fps = rate_of(times) or video.stated_fps
    # Many containers round their time stamps to milliseconds.
    fps = video.stated_fps if abs(fps / video.stated_fps - 1) < 0.002 else float(f"{fps:.6g}")
    choice = choose_hands(follower.tracklets, times, hands, side)
    found = choice.hands
    del follower  # and the pictures that it remembers

    pictures = _shown(video, _LONGEST[1], "Measuring", progress) if found else iter(())
    looks = measure(pictures, found, times, fps, models, min(usable_cores(), _MOST_CORES))
    real = [
        x for x in looks if np.sum(x.large.presence > SURE) >= min(_BRIEFEST * fps, len(times) / 2)
    ]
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
    tracks = {name: fuse(x, times, fps) for name, x in _named(real, side).items()}
    if person:
        tracks["body"] = person.track(len(times), fps)
    recording = _recording(video, tracks, times, fps, picture.size)
    if hands and len(real) < hands:
        recording.notes += (f"Only {len(real)} of the {hands} hands could be found.",)
    if choice.calmer:
        recording.notes += (f"Hands that move less are left out: {choice.calmer}.",)
    return Tracked(recording, [*tracks.values()], picture.size)


def _shown(video: Video, longest: int, title: str, progress: bool) -> Iterator[Picture]:
    hidden = None if progress else True
    yield from tqdm(
        video.pictures(longest), title, video.count, leave=False, unit="frame", disable=hidden
    )


def _named(hands: list[Looks], chosen_side: str | None) -> dict[str, Looks]:
    """Name the hands, left ones first. Of one side, the one that is seen longest has no number."""
    named = dict[str, Looks]()
    ordered = sorted(hands, key=lambda x: -int(np.sum(x.large.presence > PRESENT)))
    rights = [np.mean(x.large.right[x.large.presence > PRESENT]) > 0.5 for x in ordered]
    if chosen_side:
        rights = [chosen_side == "right"] * len(ordered)
    for side in ("left", "right"):
        own = [x for x, right in zip(ordered, rights, strict=True) if right == (side == "right")]
        named |= {f"{side} hand" + f" {n}" * (n > 1): x for n, x in enumerate(own, 1)}
    return named


def _recording(
    video: Video, tracks: dict[str, Track], times: np.ndarray, fps: float, size: np.ndarray
) -> Recording:
    def rewrite(*_: object) -> None:
        raise InputError("Landmarks cannot be written as a video. Choose .csv or another format.")

    names, parts = list[str](), []
    width, height = size
    notes = [
        f"x and y are pixels of the {width:.0f} by {height:.0f} picture, and z is at that scale.",
        *video.notes,
    ]
    for name, track in tracks.items():
        skeleton = Skeleton.named("mediapipe33" if name == "body" else "mediapipe21")
        points = len(names) + np.arange(len(skeleton))
        parts.append(Part(name, skeleton, points, "tracked", name != "body"))
        names += [f"{name.replace('body', 'pose').replace(' ', '_')}_{x}" for x in skeleton.names]
        seen = np.isfinite(track.confidence).any(1)
        notes.append(f"The {name} is seen in {seen.sum():,} of {len(seen):,} frames.")
    if video.damaged:
        notes.append(
            f"The video is damaged, first at {video.damaged[0]:.2f} s. Landmarks may be wrong for "
            "some seconds after each such place: check them with --overlay."
        )
    joints, _, confidence = (np.concatenate(x, 1) for x in zip(*tracks.values(), strict=True))
    content = Content("video", joints, rewrite, names, stamps=times)
    content.fps = fps
    clock = find_clock(content, None, "s")
    origin = Origin(
        video.path, video.path.suffix.lower(), content, np.isnan(confidence) * 1, clock.source
    )
    return Recording(
        joints.copy(),
        tuple(names),
        clock.fps,
        clock.time,
        None,
        tuple(parts),
        clock.clips,
        tuple(notes),
        origin,
        confidence=confidence,
        from_video=True,
        identities_known=True,
    )
