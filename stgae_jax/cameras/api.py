"""`sj.triangulate`: from several cameras' videos or landmarks to a clean recording in space.

This module loads without the `video` extra, so that it can tell the user to install that.
"""

from collections.abc import Sequence
from os import PathLike as PathObject

from stgae_jax.errors import InputError, import_extra
from stgae_jax.formats.reading import read
from stgae_jax.formats.recording import Recording
from stgae_jax.formats.registry import is_video
from stgae_jax.system import PathLike
from stgae_jax.video.api import track


def triangulate(
    inputs: Sequence[PathLike | Recording],
    calibration: PathLike | None = None,
    *,
    hands: int | None = None,
    hand_length: float | None = None,
    offsets: Sequence[float] | None = None,
    picture_size: tuple[int, int] | None = None,
    fps: float | None = None,
    save_calibration: PathLike | None = None,
    progress: bool = True,
) -> Recording:
    """Find the hands in space from two or more fixed cameras, and clean their motion.

    The cameras need no board and no common start: both are found from the hands. It needs the
    `video` extra.

    Args:
        inputs: for each camera a video, a file of its landmarks, or a `Recording` of those.
        calibration: a TOML file of Anipose, FreeMoCap, Pose2Sim or Caliscope. Its cameras are
            matched to the inputs by name. With None, the hands must move around and turn.
        hands: how many hands to keep: those that move most. None keeps all.
        hand_length: cm from the wrist to the middle fingertip, which then sets the scale. With
            None the scale is the calibration's, or else that of an adult's 18.5 cm.
        offsets: for each input, the seconds by which it started after the first. None finds them.
        picture_size: the width and height in pixels, for landmarks without a calibration.
        fps: frames per second, in place of the files' own.
        save_calibration: where to write the cameras, in Anipose's form and in mm.
        progress: show progress bars, if there is a terminal.

    Returns:
        A `Recording` in mm on the first input's frames, with a part for each hand. Its axes are the
        calibration's, or else the first camera's, which looks along -Z with Y up. Its `notes` give
        each camera's offset and reprojection error, and its `events` are 4 for a joint that only
        one camera saw.

    Raises:
        InputError: if an input cannot be read, the calibration does not fit, or there is none and
            the motion does not fix the cameras.

    Examples:
        >>> import stgae_jax as sj
        >>> hands = sj.triangulate(["front.mp4", "side.mp4"], hand_length=19)  # doctest: +SKIP
        >>> sj.write("hands.trc", hands)  # doctest: +SKIP
    """
    check_opencv()
    from stgae_jax.cameras.calibration import write_calibration
    from stgae_jax.cameras.studio import plan_studio

    def recording_of(source: PathLike | Recording) -> Recording:
        if isinstance(source, Recording):
            return source
        return (
            track(source, fps=fps, progress=progress) if is_video(source) else read(source, fps=fps)
        )

    is_list = isinstance(inputs, Sequence) and not isinstance(inputs, str)
    if not is_list or not all(isinstance(x, str | PathObject | Recording) for x in inputs):
        raise InputError("inputs must be a list with a path or a Recording for each camera.")
    studio = plan_studio(inputs, calibration, hands, hand_length, offsets, picture_size)
    result = studio.triangulate([recording_of(source) for source in inputs])
    if save_calibration is not None:
        write_calibration(save_calibration, result.cameras)
    return result.clean


def check_opencv() -> None:
    """Raise an `InputError` that names the install command, if OpenCV is missing."""
    import_extra("cv2", "video", "Triangulating")
