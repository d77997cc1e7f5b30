"""Fit a hand with fixed bones and solid fingers. Write glTF, BVH, its angles or its joints."""

import argparse
from dataclasses import replace
from pathlib import Path

from stgae_jax.cli.batch import Job, check_outputs, plan_jobs_as, run_jobs
from stgae_jax.cli.file_options import check_overlays, overlay_of
from stgae_jax.cli.hand_files import add_hand_options, hands_in, save_hands


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `stgae fit`."""
    add = parser.add_argument
    add("--in-place", action="store_true", help="keep each wrist at the origin")
    add("--joints", action="store_true", help="write joints, not angles, to a .csv or .tsv")
    add(
        "--overlay",
        type=Path,
        metavar="VIDEO.mp4",
        help="save a video with the fitted hands drawn on it, and seen from the side",
    )
    add_hand_options(parser)


def run(arguments: argparse.Namespace) -> None:
    """Fit the hand model to each input's hands, write the result, and draw it for --overlay."""
    from stgae_jax.formats.registry import FORMATS

    jobs = plan_jobs_as(arguments, tuple(dict.fromkeys([".bvh", ".glb", *FORMATS])))
    overlays = [overlay_of(job, arguments) for job in jobs]
    check_overlays(overlays, arguments)
    check_outputs(jobs, [*(job.target for job in jobs), *overlays], arguments)

    def fit(job: Job) -> list[str]:
        takes, notes = hands_in(job.source, arguments)
        saved = takes
        if arguments.in_place:
            saved = [x._replace(hand=replace(x.hand, position=0 * x.hand.position)) for x in takes]
            notes.append("With --in-place, each wrist is then moved to the origin.")
        lines = save_hands(job, saved, notes, arguments.joints)
        if overlay := overlay_of(job, arguments):
            from stgae_jax.video.frames import Video
            from stgae_jax.video.overlay import write_fit_overlay

            video = Video(job.source, arguments.mirrored, arguments.fps)
            write_fit_overlay(overlay, video, takes, arguments.fov)
            lines.append(f"Drew them on {overlay}.")
        return lines

    run_jobs(jobs, fit)
