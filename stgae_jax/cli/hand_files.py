"""What `fit`, `keyposes` and `inbetween` share: physical hands from a file, and into one."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from stgae_jax.cli.batch import Job, add_batch_options, check_outputs, plan_jobs_as, run_jobs
from stgae_jax.cli.file_options import (
    ASPECT_HELP,
    add_file_options,
    is_table_of_angles,
    parse_aspect,
    read_file,
)

if TYPE_CHECKING:
    from stgae_jax.formats.fitted_hands import Take

TABLES = {".csv": ",", ".tsv": "\t"}
Takes = tuple[list["Take"], list[str]]


def add_hand_options(parser: argparse.ArgumentParser) -> None:
    add_batch_options(parser)
    parser.add_argument("--aspect", help=ASPECT_HELP)
    add_file_options(parser)


def hands_in(path: Path, arguments: argparse.Namespace) -> Takes:
    """And notes. A table of angles is read, and any other recording is fitted."""
    from stgae_jax.formats.angle_table import read_table
    from stgae_jax.formats.fitted_hands import fit_recording

    if is_table_of_angles(path):
        return read_table(path, arguments.fps)
    return fit_recording(read_file(path, arguments), parse_aspect(arguments.aspect))


def run_on_hands(
    arguments: argparse.Namespace, suffixes: tuple[str, ...], work: Callable[[Path], Takes]
) -> None:
    jobs = plan_jobs_as(arguments, suffixes)
    check_outputs(jobs, (job.target for job in jobs), arguments)

    from stgae_jax.formats.angle_table import write_table
    from stgae_jax.formats.files import written_whole
    from stgae_jax.formats.fitted_hands import write_rigged

    def one(job: Job) -> list[str]:
        takes, notes = work(job.source)
        with written_whole(job.target) as file:
            if separator := TABLES.get(job.target.suffix.lower()):
                write_table(file, takes, separator)
            else:
                write_rigged(file, takes)
                rate = f"{takes[0].fps:.4g} fps"
                notes.append(f"It is sampled evenly at {rate}, in the input's unit and axes.")
        counts = ", ".join(f"{len(take.frames):,} poses of {take.name}" for take in takes)
        return [f"{job.target}: {counts}.", *notes]

    run_jobs(jobs, one)
