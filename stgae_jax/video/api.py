"""`sj.track`, the public call that turns a video into a recording of hand landmarks.

This module loads without the `video` extra, so that it can tell the user to install that. The
modules that need the extra are imported only once a video is tracked.
"""

from typing import TYPE_CHECKING, Literal

from stgae_jax.errors import InputError, check_choice, check_number, import_extra
from stgae_jax.formats.recording import Recording
from stgae_jax.motion.clock import FPS_RANGE
from stgae_jax.system import PathLike

if TYPE_CHECKING:
    from stgae_jax.video.tracking import Tracked

_MAX_HANDS = 12  # as many as `identities` tells apart in one video


class NothingFoundError(InputError):
    """The video is sound, but it does not show the hand that was asked for."""


def track(
    path: PathLike,
    *,
    hands: int | None = None,
    side: Literal["left", "right"] | None = None,
    body: bool = False,
    mirrored: bool = False,
    fps: float | None = None,
    models: PathLike | None = None,
    progress: bool = True,
) -> Recording:
    """Track the hands in a video, for `denoise_recording` to clean. It needs the `video` extra.

    On first use, pip fetches MediaPipe's models. Nothing else uses the network.

    Args:
        path: a video file, or a folder with a picture for each frame.
        hands: how many hands to keep. If there are more, those that move most are kept. None keeps
            all, up to four at once.
        side: keep only the "left" or only the "right" hands.
        body: also track one person's 33 pose landmarks.
        mirrored: the video is a mirror image, as some selfies are. It is flipped back first.
        fps: frames per second, in place of the file's time stamps, as for slow motion. A
            folder of pictures needs it.
        models: for a machine that is offline: MediaPipe 0.10.21's wheel, or a folder of its models.
        progress: show progress bars, if there is a terminal.

    Returns:
        A `Recording` with a part of 21 points for each hand, NaN where it is not seen. x and y are
        pixels from the top left of the upright picture, and z is depth behind the wrist at that
        scale.

    Raises:
        InputError: if the file is no video, is cut off or shows no hand, or if the models cannot
            be had.

    Examples:
        >>> import stgae_jax as sj
        >>> raw = sj.track("take.mp4")  # doctest: +SKIP
        >>> sj.write("hands.csv", sj.denoise_recording(raw).recording)  # doctest: +SKIP
    """
    return tracked(path, hands, body, mirrored, fps, models, progress, side).recording


def tracked(
    path: PathLike,
    hands: int | None,
    body: bool,
    mirrored: bool,
    fps: float | None,
    models: PathLike | None,
    progress: bool = True,
    side: str | None = None,
) -> "Tracked":
    """Track a video as `track` does, and also return the world landmarks and the picture's size.

    The arguments and errors are those of `track`.
    """
    if side is not None:
        check_choice("side", side, ("left", "right"))
    hands = checked_hand_count(hands)
    fps = None if fps is None else check_number("fps", fps, *FPS_RANGE)
    check_extra()

    from stgae_jax.video.frames import Video
    from stgae_jax.video.models import find_models
    from stgae_jax.video.tracking import track_video

    video = Video(path, mirrored, fps)
    return track_video(video, find_models(models), hands, body, progress, side)


def checked_hand_count(hands: int | None) -> int | None:
    """Return a user's number of hands, or raise an `InputError` if it is no such number."""
    if hands is not None and check_number("hands", hands, 1, _MAX_HANDS) % 1:
        raise InputError(f"hands must be a whole number, not {hands}.")
    return hands and int(hands)


def check_extra() -> None:
    """Raise an `InputError` that names the install command, if the `video` extra is missing."""
    for module in ("av", "cv2", "ai_edge_litert"):
        import_extra(module, "video", "Tracking a video")
