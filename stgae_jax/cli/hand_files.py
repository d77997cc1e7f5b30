"""What `fit`, `keyposes` and `inbetween` share: physical hands from a file, and into one.

A physical hand is the model in `kinematics`, with fixed bones and joint angles. A take is one
such hand's motion, with its name and the numbers of its frames.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from stgae_jax.cli.batch import Job, add_batch_options, check_outputs, plan_jobs_as, run_jobs
from stgae_jax.cli.file_options import (
    ASPECT_HELP,
    add_depth_options,
    add_file_options,
    is_table_of_angles,
    parse_aspect,
    parse_size,
    read_file,
    read_video,
)
from stgae_jax.errors import InputError

if TYPE_CHECKING:
    from stgae_jax.formats.fitted_hands import Take

TABLES = (".csv", ".tsv")
Takes = tuple[list["Take"], list[str]]
"""A file's hands, and notes for the user about them."""


def add_hand_options(parser: argparse.ArgumentParser) -> None:
    """Add the inputs and outputs, and all the options that `hands_in` follows."""
    add_batch_options(parser)
    parser.add_argument("--aspect", help=ASPECT_HELP)
    add = parser.add_argument_group("a camera's scale").add_argument
    add(
        "--fov", type=float, metavar="DEGREES", help="the view across its longer side (default: 65)"
    )
    add(
        "--hand-length",
        type=float,
        metavar="CM",
        help="from the wrist to the middle fingertip (default: 18.5)",
    )
    add("--picture-size", metavar="WxH", help="for a file of landmarks in pixels, as 1280x720")
    add_depth_options(parser)
    add_file_options(parser)


def hands_in(path: Path, arguments: argparse.Namespace) -> Takes:
    """Return the physical hands in a file or a video, and notes for the user.

    Hands that one camera saw, in a video or as its image landmarks, are fitted and placed in
    space. Other points are fitted where they are, and a table of angles is read as it is.

    Raises:
        InputError: An option about the camera is given for a file that is not from one.
    """
    from stgae_jax.formats.angle_table import read_table
    from stgae_jax.formats.fitted_hands import fit_recording
    from stgae_jax.formats.registry import is_video
    from stgae_jax.methods.depth import placing
    from stgae_jax.methods.depth.recordings import why_not_from_a_camera

    correct = is_video(path) if arguments.correct_depth is None else arguments.correct_depth
    scene = placing.checked_placing(
        arguments.fov, arguments.hand_length, correct, arguments.depth_model
    )
    aspect = parse_aspect(arguments.aspect)
    size = parse_size(arguments.picture_size)
    if is_video(path):
        return placing.place_tracked(read_video(path, arguments), scene)
    recording = None if is_table_of_angles(path) else read_file(path, arguments)
    reason = "It is a table of angles" if recording is None else why_not_from_a_camera(recording)
    if recording is not None and not reason:
        return placing.place_landmarks(recording, aspect, size, scene)
    for option in ("fov", "hand_length", "picture_size", "correct_depth"):
        if getattr(arguments, option):
            raise InputError(
                f"{reason}. --{option.replace('_', '-')} is for videos and their image landmarks."
            )
    if recording is None:
        return read_table(path, arguments.fps)
    return fit_recording(recording, aspect)


def run_on_hands(
    arguments: argparse.Namespace, suffixes: tuple[str, ...], work: Callable[[Path], Takes]
) -> None:
    """Call `work` on each input's path, and save the hands that it returns.

    The outputs must have one of `suffixes`, and in a batch get the first by default.
    """
    jobs = plan_jobs_as(arguments, suffixes)
    check_outputs(jobs, (job.target for job in jobs), arguments)
    run_jobs(jobs, lambda job: save_hands(job, *work(job.source)))


def save_hands(job: Job, takes: list["Take"], notes: list[str], joints: bool = False) -> list[str]:
    """Write hands to a job's output, and return the lines to print, with `notes` among them.

    With `joints`, a table gets the joints' positions in place of their angles.
    """
    from stgae_jax.formats.hand_files import write_takes

    of_file = write_takes(job.target, takes, joints)
    counts = ", ".join(f"{len(take.frames):,} poses of {take.name}" for take in takes)
    return [f"{job.target}: {counts}.", *notes, *of_file]
