"""Track the hands in videos, and write their landmarks without cleaning them."""

import argparse

from stgae_jax.cli.batch import Job, add_batch_options, check_outputs, plan_jobs, run_jobs
from stgae_jax.cli.file_options import add_video_options, read_video


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `stgae track`."""
    add_batch_options(parser)
    parser.add_argument(
        "--fps", type=float, help="for a folder of pictures, or in place of a video's own"
    )
    add_video_options(parser, body=True)


def run(arguments: argparse.Namespace) -> None:
    """Track each video, and write its raw landmarks in the output's format."""
    from stgae_jax.formats.writing import conversion_notes, write

    def track(job: Job) -> list[str]:
        recording = read_video(job.source, arguments).recording
        write(job.target, recording)
        rate = f"{len(recording.joints):,} frames at {recording.fps:.4g} fps"
        return [
            f"{job.target}: {rate}.",
            *recording.notes,
            *conversion_notes(job.target, recording),
        ]

    jobs = plan_jobs(arguments)
    check_outputs(jobs, (job.target for job in jobs), arguments)
    run_jobs(jobs, track)
