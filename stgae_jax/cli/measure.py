"""Measure each cycle of finger tapping or another repeated movement. This is no medical device."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from stgae_jax.cli.batch import (
    Job,
    add_batch_options,
    check_no_listing,
    check_outputs,
    plan_jobs_as,
    run_jobs,
)
from stgae_jax.cli.file_options import (
    ASPECT_HELP,
    add_depth_options,
    add_file_options,
    parse_aspect,
    read_file,
)

if TYPE_CHECKING:
    from stgae_jax.measuring.api import Table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `stgae measure`."""
    add_batch_options(parser)
    add = parser.add_argument
    add("--summary", type=Path, metavar="FILE.csv", help="save a row for each file and hand")
    add("--curves", type=Path, metavar="FILE.csv", help="save distances and angles in each frame")
    add("--report", type=Path, metavar="PAGE.html", help="save the curve with its cycles marked")
    add = parser.add_argument_group("what to follow").add_argument
    add(
        "--movement",
        default="tapping",
        help="tapping (the default), opening (of the hand) or turning (of the forearm)",
    )
    add("--between", nargs=2, metavar="POINT", help="a distance (default: thumb_tip index_tip)")
    add(
        "--hand-length",
        type=float,
        metavar="CM",
        help="from the wrist to the middle fingertip, to get cm where the unit is not known",
    )
    add("--strength", type=float, default=1.0, help="of the cleaning: 0 only fills gaps")
    add("--aspect", help=ASPECT_HELP)
    add_depth_options(parser, model=False)
    add_file_options(parser)


def run(arguments: argparse.Namespace) -> None:
    """Measure each input. Several go into one table if the output is named as one."""
    from stgae_jax.formats.exports import clock_columns
    from stgae_jax.formats.plain_tables import SEPARATORS, check_table_path, write_columns
    from stgae_jax.formats.registry import is_video
    from stgae_jax.measuring.api import checked_request, measured
    from stgae_jax.measuring.page import write_page

    request = checked_request(arguments.movement, arguments.between, arguments.hand_length)
    aspect = parse_aspect(arguments.aspect)
    jobs, joint_table = _plan(arguments, tuple(SEPARATORS))

    def further(job: Job) -> tuple[Path | None, Path | None]:
        return job.beside(arguments.curves, ".curves.csv"), job.beside(arguments.report, ".html")

    for table in filter(None, [arguments.summary, further(jobs[0])[0]]):
        check_table_path(table)
    targets = [joint_table] if joint_table else [job.target for job in jobs]
    others = [path for job in jobs for path in further(job)]
    check_outputs(jobs, [*targets, arguments.summary, *others], arguments)
    cycles: dict[str, Table] = {}
    summaries: dict[str, Table] = {}

    def measure(job: Job) -> list[str]:
        recording = read_file(job.source, arguments)
        check_no_listing(job, recording)
        own_aspect = None if is_video(job.source) else aspect
        result = measured(
            recording, request, own_aspect, arguments.strength, arguments.correct_depth
        )
        name = str(job.name or job.source.name)
        cycles[name], summaries[name] = result.cycles(), result.summary()
        if not joint_table:
            write_columns(job.target, cycles[name])
        curves, report = further(job)
        if curves:
            write_columns(curves, clock_columns(recording) | result.curves())
        if report:
            write_page(report, name, result)
        heading = f"{job.source if joint_table else job.target}:"
        return [heading, *_sentences(summaries[name]), *result.recording.notes]

    try:
        run_jobs(jobs, measure)
    finally:
        # One bad file does not cost the others' rows. After Ctrl-C, no table would be whole.
        if cycles and not isinstance(sys.exception(), KeyboardInterrupt) and jobs[0].guard:
            with jobs[0].guard.writing():
                for path, tables in ((joint_table, cycles), (arguments.summary, summaries)):
                    if path:
                        write_columns(path, _stacked(tables))
                        print(f"Saved {path}.")


def _plan(
    arguments: argparse.Namespace, suffixes: tuple[str, ...]
) -> tuple[list[Job], Path | None]:
    """Return the jobs, and the one table that takes all their cycles, if the output is that."""
    from stgae_jax.formats.codecs.folder import frame_files
    from stgae_jax.formats.registry import is_video

    output, (first, *others) = Path(arguments.output), arguments.inputs
    is_many = others or (first.is_dir() and not is_video(first) and not frame_files(first))
    if not is_many or output.suffix.lower() not in suffixes or output.is_dir():
        return plan_jobs_as(arguments, suffixes), None
    # The jobs are planned as for a folder of tables, which is never made.
    as_folder = argparse.Namespace(**vars(arguments) | {"output": f"{output}/tables/"})
    own = {path.resolve() for path in (output, arguments.summary) if path}
    jobs = plan_jobs_as(as_folder, suffixes)
    return [job for job in jobs if job.source.resolve() not in own] or jobs, output


def _stacked(tables: "dict[str, Table]") -> dict[str, list]:
    """Put tables below each other, with the name of each row's file before it."""
    stacked = {"file": [name for name, table in tables.items() for _ in table["hand"]]}
    for column in next(iter(tables.values())):
        stacked[column] = [cell for table in tables.values() for cell in table[column]]
    return stacked


def _sentences(summary: "Table") -> list[str]:
    """Say in words what a summary holds for each hand."""
    lines = []
    for values in zip(*summary.values(), strict=True):
        row = dict(zip(summary, values, strict=True))
        seen = " The points are seen for {seconds_seen:.1f} of {seconds:.1f} s"
        if not row["cycles"]:
            lines.append(("{hand}: no cycles of {signal}." + seen + ".").format(**row))
            continue
        line = (
            "{hand}: {cycles} cycles of {signal}, {rate:.2f} a second. Amplitude {amplitude:.3g} "
            "{unit}, opening at {opening_speed:.4g} and closing at {closing_speed:.4g} {unit}/s."
        )
        if row["cycles"] > 2:
            line += (
                " Variation of amplitude {amplitude_variation:.0%}, and of rhythm "
                "{duration_variation:.0%}. Decrement {amplitude_decrement:.2f}."
            )
        line += " Hesitations: {hesitations}. Pauses: {pauses}."
        line += " Cycles with filled samples: {filled_cycles}."
        line += seen + ", and the cycles last {seconds_in_cycles:.1f} s."
        lines.append(line.format(**row))
    return lines
