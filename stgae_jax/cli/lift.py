"""Turn a video, or its landmarks, into BVH or glTF for a character, with Mixamo's bone names."""

import argparse
import re
from pathlib import Path

from stgae_jax.cli.batch import Job, add_batch_options, check_outputs, plan_jobs_as, run_jobs
from stgae_jax.cli.file_options import (
    ASPECT_HELP,
    add_file_options,
    parse_aspect,
    read_file,
    read_video,
)
from stgae_jax.errors import InputError, check_choice


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `stgae lift`."""
    add_batch_options(parser)
    add = parser.add_argument
    add("--aspect", help=ASPECT_HELP)
    add(
        "--prefix",
        default="",
        help="before each bone's name, such as mixamorig: "
        "(three.js plays a name with a colon only from a .glb)",
    )
    add("--picture", type=Path, metavar="FILE.png", help="draw the result over the keypoints")
    add("--model", default="pahmt", help="the folder of a PAHMT run")
    add_file_options(parser)


def run(arguments: argparse.Namespace) -> None:
    """Lift each input's hand and arm keypoints to a character's pose with PAHMT, and write it."""
    jobs = plan_jobs_as(arguments, (".bvh", ".glb"))
    aspect = parse_aspect(arguments.aspect)
    pictures = [job.beside(arguments.picture, ".png") for job in jobs]
    check_outputs(jobs, [*(job.target for job in jobs), *pictures], arguments)
    for picture in filter(None, pictures):
        check_choice("type of picture", picture.suffix.lower(), (".png",))
    if re.search(r"[\s{}]", arguments.prefix):
        raise InputError("--prefix cannot hold a space or a brace.")

    from stgae_jax.formats.files import written_whole
    from stgae_jax.formats.recording import timeline
    from stgae_jax.formats.registry import is_video
    from stgae_jax.methods.pahmt.api import lift_at
    from stgae_jax.methods.pahmt.character import write_character, write_skinned_character
    from stgae_jax.methods.pahmt.holistic import hands_and_arms
    from stgae_jax.methods.pahmt.method import PahmtConfig
    from stgae_jax.models.weights import open_method

    model = open_method(arguments.model, PahmtConfig)

    def lift(job: Job) -> list[str]:
        """Lift one video or file, write its outputs, and return the lines to print."""
        if is_video(job.source):
            tracked = read_video(job.source, arguments)

            from stgae_jax.video.body import as_holistic

            recording = tracked.recording
            found = hands_and_arms(as_holistic(recording, tracked.tracks[-1]), None)
        else:
            recording = read_file(job.source, arguments)
            found = hands_and_arms(recording, aspect)
        times = timeline(recording)
        if times is None or recording.fps is None:
            raise InputError("The frame rate is not known: give --fps.")
        result = lift_at(model, found.hands, found.arms, found.hips, times, recording.fps)
        is_gltf = job.target.suffix.lower() == ".glb"
        write = write_skinned_character if is_gltf else write_character
        with written_whole(job.target) as file:
            write(file, result.pose, result.fps, arguments.prefix)
        if picture := job.beside(arguments.picture, ".png"):
            from stgae_jax.methods.pahmt.figure import over_keypoints
            from stgae_jax.report.figures import save

            save(over_keypoints(found.hands, found.arms, times, result), picture)
        frames, unit = len(result.torso), "metres" if is_gltf else "cm"
        lines = [f"{job.target}: {frames:,} frames at {result.fps:.4g} fps, in {unit} with Y up."]
        if ":" in arguments.prefix and not is_gltf:
            lines.append("In three.js, a BVH whose names have a colon does not move. Write a .glb.")
        return [*lines, *found.notes]

    run_jobs(jobs, lift)
