"""Clean recordings or the hands in videos, and write them in their own format or in another."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from stgae_jax.cli.batch import (
    Job,
    UnreadableError,
    add_batch_options,
    check_no_listing,
    check_outputs,
    files_of_options,
    plan_jobs,
    run_jobs,
)
from stgae_jax.cli.file_options import (
    ASPECT_HELP,
    add_depth_options,
    add_file_options,
    check_overlays,
    is_quiet,
    is_table_of_angles,
    overlay_of,
    parse_aspect,
    read_file,
)
from stgae_jax.cli.manifest import Manifest
from stgae_jax.cli.processes import add_process_options, claim_gpus, rank_of
from stgae_jax.cli.summary import Summary
from stgae_jax.errors import InputError, check_number

if TYPE_CHECKING:
    from stgae_jax.formats.recording import Recording
    from stgae_jax.models.weights import Model
    from stgae_jax.motion.moving_object import MovingObject


# These say which files are cleaned, and not how.
_NOT_SETTINGS = ("inputs", "output", "force", "summary", "processes", "process_id", "slurm")
_FEW_SAMPLES = 50_000  # frames times points, for which a slow program that compiles quickly wins
_ONLY_FOR_POINTS = (
    "report", "flags", "object", "aspect", "skeleton", "camera", "order", "correct_depth",
    "summary",
)  # fmt: skip


class _FurtherOutputs(NamedTuple):
    """The files that a job writes beside its cleaned recording. Each is None if not asked for."""

    flags: Path | None
    report: Path | None
    overlay: Path | None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `stgae denoise`."""
    add_batch_options(parser)
    add = parser.add_argument
    add("--report", type=Path, metavar="PAGE.html", help="save a page that shows what changed")
    add("--flags", type=Path, metavar="FILE", help="save what became of each sample (.csv, .npy)")
    add(
        "--summary",
        type=Path,
        metavar="FILE.csv",
        help="save a row for each file and hand, which says what is doubtful, and print less",
    )
    add(
        "--overlay",
        type=Path,
        metavar="VIDEO.mp4",
        help="save a video with both skeletons drawn on it",
    )
    add = parser.add_argument_group("cleaning").add_argument
    add("--model", default="default", help="a shipped model, a run's folder or the authors' .h5")
    add("--remove-tremor", action="store_true", help="also remove a 4-12 Hz shake")
    add("--strength", type=float, default=1.0, help="below 1 keeps more detail, above is steadier")
    add("--max-gap", type=float, default=1.0, help="longer gaps stay missing (default: 1 second)")
    add("--aspect", help=ASPECT_HELP)
    add("--rotations", action="store_true", help="the file holds joint rotations, not points")
    add("--keep-slots", action="store_true", help="do not put back hands that traded slots")
    add_depth_options(parser)
    add_object_options(parser)
    add_file_options(parser, body=True)
    add_process_options(parser, meet=False)


def run(arguments: argparse.Namespace) -> None:
    """Clean each input. Several processes share a batch, and its finished files are skipped."""
    jobs = plan_jobs(arguments)
    aspect = parse_aspect(arguments.aspect)
    rank = rank_of(arguments)
    claim_gpus(arguments)

    from stgae_jax.formats.exports import check_flags_path
    from stgae_jax.models.weights import open_model

    def outputs(job: Job) -> list[Path]:
        return [job.target, *filter(None, _further_outputs(job, arguments))]

    check_overlays((overlay_of(job, arguments) for job in jobs), arguments)
    summary = Summary(arguments.summary, rank.among)
    check_outputs(jobs, [*(path for job in jobs for path in outputs(job)), summary.path], arguments)
    if flags_path := _further_outputs(jobs[0], arguments).flags:
        check_flags_path(flags_path)
    model = open_model(arguments.model)
    held_object = read_object(arguments, len(jobs))

    def clean(job: Job) -> list[str]:
        if arguments.rotations:
            return _clean_rotations(job, model, arguments)
        lines = _clean_points(job, model, arguments, aspect, held_object, summary, len(jobs) == 1)
        return [] if is_quiet(arguments) else lines

    to_do = own_jobs = jobs[rank.number :: rank.among]
    work = clean
    if jobs[0].name is not None:  # a batch
        manifest = _manifest_for(arguments)

        def work(job: Job) -> list[str]:
            with manifest.recording(job.source, outputs(job)) as result:
                lines = clean(job)
                result += summary.rows.get(job.source, [])
            return lines

        def is_done(job: Job) -> bool:
            rows = manifest.result_of(job.source, outputs(job))
            # A run with no summary has kept no rows.
            if arguments.force or rows is None or (summary.path and not rows):
                return False
            summary.rows[job.source] = rows
            return True

        to_do = [job for job in own_jobs if not is_done(job)]
        if skipped := len(own_jobs) - len(to_do):
            print(f"Skipping {skipped} of {len(own_jobs)} files as done. --force redoes them.")
    with summary.saving(jobs):
        run_jobs(to_do, work, summary.add_failure)


def _further_outputs(job: Job, arguments: argparse.Namespace) -> _FurtherOutputs:
    """Return where a job's --flags, --report and --overlay go."""
    return _FurtherOutputs(
        flags=job.beside(arguments.flags, ".flags.csv"),
        report=job.beside(arguments.report, ".html"),
        overlay=overlay_of(job, arguments),
    )


def _manifest_for(arguments: argparse.Namespace) -> Manifest:
    """Open the record of the files that were cleaned with these options, models and other files."""
    from stgae_jax.models.weights import RUN_WEIGHTS

    settings = {name: x for name, x in vars(arguments).items() if name not in _NOT_SETTINGS}
    weights = [Path(run, RUN_WEIGHTS) for run in (arguments.model, arguments.depth_model)]
    return Manifest(settings, filter(Path.is_file, [*files_of_options(arguments), *weights]))


def _clean_points(
    job: Job,
    model: "Model",
    arguments: argparse.Namespace,
    aspect: float | None,
    held_object: "MovingObject | None",
    summary: Summary,
    is_only_job: bool,
) -> list[str]:
    """Clean a file of points or a video, write all its outputs, and return the lines to print."""
    from stgae_jax.formats.exports import flag_summary, write_flags
    from stgae_jax.formats.registry import is_video
    from stgae_jax.formats.writing import conversion_notes, write
    from stgae_jax.models.programs import hurrying
    from stgae_jax.pipeline.recordings import denoise_recording
    from stgae_jax.report.page import write_report

    try:
        recording = _read_for(model, job.source, arguments)
    except InputError as error:
        raise (UnreadableError(*error.args) if job.is_listing else error) from None
    check_no_listing(job, recording)
    if held_object:
        held_object.check_frames(len(recording.joints))
    is_little_work = is_only_job and recording.joints.size < 3 * _FEW_SAMPLES
    with hurrying(is_little_work):
        result, flags = denoise_recording(
            recording,
            remove_tremor=arguments.remove_tremor,
            strength=arguments.strength,
            max_gap=arguments.max_gap,
            aspect=None if is_video(job.source) else aspect,
            mend_swaps=not arguments.keep_slots,
            model=model,
            correct_depth=arguments.correct_depth,
            depth_model=arguments.depth_model,
        )
    if held_object:
        from stgae_jax.methods.geneoh.api import grasp_recording

        result = grasp_recording(
            result,
            held_object,
            arguments.seed,
            arguments.samples,
            arguments.object_model,
            recording,
        )

    write(job.target, result)
    summary.add(job, recording, result, flags)
    further = _further_outputs(job, arguments)
    if further.flags:
        write_flags(further.flags, result, flags)
    if further.report:
        write_report(further.report, job.source.name, recording, result, flags, held_object)
    lines = [*flag_summary(job.target, result, flags), *result.notes]
    lines += conversion_notes(job.target, result)
    if further.overlay:
        from stgae_jax.video.frames import Video
        from stgae_jax.video.overlay import write_overlay

        video = Video(job.source, arguments.mirrored, arguments.fps)
        write_overlay(further.overlay, video, recording, result)
        lines.append(f"Drew them on {further.overlay}.")
    return lines


def _clean_rotations(job: Job, model: "Model", arguments: argparse.Namespace) -> list[str]:
    """Clean a file of joint rotations, write it in its own format, and return lines to print."""
    from stgae_jax.formats.reading import read_rotations
    from stgae_jax.formats.writing import in_own_form, write
    from stgae_jax.pipeline.rotation_files import denoise_rotation_file

    for option in _ONLY_FOR_POINTS:
        if getattr(arguments, option):
            raise InputError(
                f"--{option.replace('_', '-')} is for points, so it does not go with --rotations."
            )
    recording = read_rotations(job.source, arguments.fps, arguments.time_unit, arguments.columns)
    if not in_own_form(job.target, recording):
        raise InputError(
            f"Rotations are written in their own format, and {job.target} has another."
        )
    options = arguments.remove_tremor, arguments.strength, arguments.max_gap
    clean, summary = denoise_rotation_file(recording, model, *options, not arguments.keep_slots)
    write(job.target, clean)
    return [f"{job.target}: {summary[0]}", *summary[1:], *recording.notes]


def _read_for(model: "Model", path: Path, arguments: argparse.Namespace) -> "Recording":
    """Read a file for a model to clean.

    If the model knows only one skeleton, the file is read as that one, unless --skeleton or the
    file itself (BVH) describes another.
    """
    from stgae_jax.models.options import for_other_skeletons
    from stgae_jax.motion.skeleton import JointCountError, described

    if is_table_of_angles(path, ["shape_thumb_roll"]):
        raise InputError("It is a table of angles. Denoise the recording, then run stgae fit.")
    skeleton = model.skeleton
    described_itself = arguments.skeleton or path.suffix.lower() == ".bvh"
    if described_itself or model.config.any_skeleton or not skeleton:
        return read_file(path, arguments)
    try:
        return read_file(path, arguments, skeleton=skeleton)
    except JointCountError as error:
        raise InputError(
            f"This model cleans only {described(skeleton)}, and the motion has {error.joints} "
            f"joints. {for_other_skeletons(model)}"
        ) from None


def add_object_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that describe an object in the hands, for GeneOH to clean them against."""
    add = parser.add_argument_group("an object that the hands hold").add_argument
    add("--object", type=Path, metavar="MESH", help="its mesh, as OBJ, PLY or STL")
    add("--object-poses", type=Path, metavar="FILE", help="its pose in each frame")
    add("--object-scale", type=float, default=1.0, help="from the mesh's unit to the hands'")
    add("--object-model", default="geneoh", help="the folder of a GeneOH run")
    add("--samples", type=int, default=1, help="keep the nearest of so many answers")
    add("--seed", type=int, default=0, help="another gives another plausible answer")


def read_object(arguments: argparse.Namespace, inputs: int) -> "MovingObject | None":
    """Read the mesh and poses that --object and --object-poses name. Return None if neither does.

    Raises:
        InputError: The object's options are incomplete, or `inputs`, the number of recordings, is
            more than one.
    """
    if not (arguments.object or arguments.object_poses):
        if (arguments.object_scale, arguments.object_model, arguments.samples) != (1, "geneoh", 1):
            raise InputError("--object-scale, --object-model and --samples need --object.")
        return None
    if not (arguments.object and arguments.object_poses):
        raise InputError("--object and --object-poses go together.")
    if inputs > 1:
        raise InputError("The object's poses belong to one recording, so give one input.")
    check_number("--object-scale", arguments.object_scale, 1e-9)
    check_number("--seed", arguments.seed, 0, 2**31 - 1)

    from stgae_jax.formats.objects import read_mesh, read_poses
    from stgae_jax.motion.moving_object import MovingObject

    unscaled = MovingObject(*read_mesh(arguments.object), *read_poses(arguments.object_poses))
    return replace(unscaled, vertices=unscaled.vertices * arguments.object_scale)
