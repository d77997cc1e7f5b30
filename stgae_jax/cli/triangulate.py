"""Find hands in space from several cameras' videos or landmarks, with a calibration or without."""

import argparse
from pathlib import Path

from stgae_jax.cli.batch import Job, check_outputs, run_jobs
from stgae_jax.cli.file_options import add_file_options, parse_size, read_file
from stgae_jax.cli.outputs import add_force_option
from stgae_jax.errors import InputError, check_choice


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `stgae triangulate`."""
    add = parser.add_argument
    add("inputs", type=Path, nargs="+", metavar="IN", help="each camera's video or landmarks")
    add("-o", "--output", type=Path, required=True, metavar="OUT", help="a file, such as hands.trc")
    add("--report", type=Path, metavar="PAGE.html", help="save a page with the cameras and hands")
    add("--flags", type=Path, metavar="FILE", help="save what became of each sample (.csv, .npy)")
    add_force_option(parser)
    add = parser.add_argument_group("the cameras").add_argument
    add(
        "--calibration",
        type=Path,
        metavar="FILE.toml",
        help="from Anipose, FreeMoCap, Pose2Sim, Caliscope or this command (default: find it)",
    )
    add("--save-calibration", type=Path, metavar="FILE.toml", help="save it for the next take")
    add(
        "--hand-length",
        type=float,
        metavar="CM",
        help="from the wrist to the middle fingertip (default: the calibration's scale, or 18.5)",
    )
    add(
        "--offsets",
        type=float,
        nargs="+",
        metavar="SECONDS",
        help="when each input starts, such as 0 1.25 (default: find them from the motion)",
    )
    add("--picture-size", metavar="WxH", help="for files of landmarks, as 1280x720")
    add_file_options(parser, side=False)


def run(arguments: argparse.Namespace) -> None:
    """Track or read each camera's hands, triangulate them, and write the clean recording."""
    from stgae_jax.cameras.api import check_opencv

    check_opencv()
    from stgae_jax.cameras.calibration import write_calibration
    from stgae_jax.cameras.studio import plan_studio
    from stgae_jax.formats.exports import check_flags_path, flag_summary, write_flags
    from stgae_jax.formats.registry import format_of, is_video
    from stgae_jax.formats.writing import conversion_notes, write
    from stgae_jax.report.page import write_report

    inputs, output, saved = arguments.inputs, arguments.output, arguments.save_calibration
    size = parse_size(arguments.picture_size)
    options = arguments.hands, arguments.hand_length, arguments.offsets, size
    studio = plan_studio(inputs, arguments.calibration, *options)
    format_of(output)
    if arguments.flags:
        check_flags_path(arguments.flags)
    if saved:
        check_choice("type of calibration", saved.suffix.lower(), (".toml",))
        if not (size or arguments.calibration or all(map(is_video, inputs))):
            raise InputError("A calibration holds the picture's size. Give --picture-size.")
    jobs = [Job(source, output, None) for source in inputs]
    check_outputs(jobs, [output, saved, arguments.report, arguments.flags], arguments)

    # Every hand is tracked, since the ones that move most need not be the same in each view.
    reading = argparse.Namespace(**vars(arguments) | {"hands": None, "picture_size": None})
    result = studio.triangulate([read_file(source, reading) for source in inputs])

    def save(job: Job) -> list[str]:
        clean = result.clean
        write(output, clean)
        lines = [*flag_summary(output, clean, result.flags), *clean.notes]
        if saved:
            write_calibration(saved, result.cameras)
            lines.append(f"Saved the cameras in {saved}.")
        if arguments.flags:
            write_flags(arguments.flags, clean, result.flags)
        if arguments.report:
            title = ", ".join(source.name for source in inputs)
            write_report(
                arguments.report, title, result.raw, clean, result.flags, cameras=result.rows
            )
        return [*lines, *conversion_notes(output, clean)]

    run_jobs([jobs[0]._replace(source=output)], save)
