"""Write recordings in another format, without cleaning them."""

import argparse

from stgae_jax.cli.batch import Job, add_batch_options, check_outputs, plan_jobs, run_jobs
from stgae_jax.cli.file_options import add_file_options, read_file


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `stgae convert`."""
    add_batch_options(parser)
    add_file_options(parser)


def run(arguments: argparse.Namespace) -> None:
    """Read each input and write it in its output's format, saying what that format loses."""
    from stgae_jax.formats.writing import conversion_notes, write

    def convert(job: Job) -> list[str]:
        recording = read_file(job.source, arguments)
        write(job.target, recording)
        frames, points, _ = recording.joints.shape
        notes = conversion_notes(job.target, recording)
        return [f"{job.target}: {frames:,} frames, {points} points.", *recording.notes, *notes]

    jobs = plan_jobs(arguments)
    check_outputs(jobs, (job.target for job in jobs), arguments)
    run_jobs(jobs, convert)
