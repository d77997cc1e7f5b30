"""Clean recordings, and write them back in their own format or in another."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from stgae_jax.cli.batch import (
    Job,
    add_batch_options,
    check_outputs,
    files_of_options,
    plan_jobs,
    run_jobs,
)
from stgae_jax.cli.file_options import ASPECT_HELP, add_file_options, parse_aspect, read_file
from stgae_jax.cli.ledger import Ledger
from stgae_jax.cli.object_options import add_object_options, held, read_object
from stgae_jax.cli.processes import add_process_options, rank_of
from stgae_jax.errors import InputError

if TYPE_CHECKING:
    from stgae_jax.formats.recording import Recording
    from stgae_jax.inference.weights import Model

# These say which files are cleaned, and not how.
_NOT_SETTINGS = ("inputs", "output", "force", "processes", "process_id", "slurm")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_batch_options(parser)
    add = parser.add_argument
    add("--report", type=Path, metavar="PAGE.html", help="save a page that shows what changed")
    add("--flags", type=Path, metavar="FILE", help="save what became of each sample (.csv, .npy)")
    add = parser.add_argument_group("cleaning").add_argument
    add("--model", default="default", help="a shipped model, a run's folder or the authors' .h5")
    add("--remove-tremor", action="store_true", help="also remove a 4-12 Hz shake")
    add("--strength", type=float, default=1.0, help="below 1 keeps more detail, above is steadier")
    add("--max-gap", type=float, default=1.0, help="longer gaps stay missing (default: 1 second)")
    add("--aspect", help=ASPECT_HELP)
    add("--keep-slots", action="store_true", help="do not put back hands that traded slots")
    add_object_options(parser)
    add_file_options(parser)
    add_process_options(parser, meet=False)


def run(arguments: argparse.Namespace) -> None:
    jobs, aspect, rank = plan_jobs(arguments), parse_aspect(arguments.aspect), rank_of(arguments)

    import numpy as np

    from stgae_jax.formats.flags import FLAGS, check_flags_path, write_flags
    from stgae_jax.formats.writing import conversion_notes, write
    from stgae_jax.inference.models import open_model
    from stgae_jax.inference.recordings import denoise_recording
    from stgae_jax.inference.weights import RUN_WEIGHTS
    from stgae_jax.report.page import write_report

    def extras(job: Job) -> tuple[Path | None, Path | None]:
        return job.beside(arguments.flags, ".flags.csv"), job.beside(arguments.report, ".html")

    check_outputs(jobs, (path for job in jobs for path in (job.target, *extras(job))), arguments)
    if flags_path := extras(jobs[0])[0]:
        check_flags_path(flags_path)
    model, thing = open_model(arguments.model), read_object(arguments, len(jobs))

    def clean(job: Job) -> list[str]:
        recording = _read_for(model, job.source, arguments)
        if thing:
            thing.check_frames(len(recording.joints))
        result, flags = denoise_recording(
            recording,
            remove_tremor=arguments.remove_tremor,
            strength=arguments.strength,
            max_gap=arguments.max_gap,
            aspect=aspect,
            mend_swaps=not arguments.keep_slots,
            model=arguments.model,
        )
        if thing:
            result = held(result, thing, arguments)
        write(job.target, result)
        flags_path, report_path = extras(job)
        if flags_path:
            write_flags(flags_path, result, flags)
        if report_path:
            write_report(report_path, job.source.name, recording, result, flags, thing)
        counts = np.bincount(flags.ravel(), minlength=len(FLAGS))
        found = ", ".join(part.name for part in result.parts) or "no known skeleton"
        rate = f" at {result.fps:.4g} fps" if result.fps else ""
        return [
            f"{job.target}: {len(flags):,} frames{rate}, {flags.shape[1]} points ({found}).",
            "Samples: {:,} measured, {:,} replaced, {:,} filled, {:,} left missing.".format(
                *counts
            ),
            *result.notes,
            *conversion_notes(job.target, result),
        ]

    def outputs(job: Job) -> list[Path]:
        return [job.target, *filter(None, extras(job))]

    def clean_and_note(job: Job) -> list[str]:
        with ledger.doing(job.source, outputs(job)):
            return clean(job)

    own = jobs[rank.number :: rank.among]
    if jobs[0].name is None:
        run_jobs(own, clean)
        return
    settings = {name: x for name, x in vars(arguments).items() if name not in _NOT_SETTINGS}
    named = [*files_of_options(arguments), Path(arguments.model, RUN_WEIGHTS)]
    ledger = Ledger(settings, filter(Path.is_file, named))
    left = [job for job in own if arguments.force or not ledger.has(job.source, outputs(job))]
    if len(left) < len(own):
        print(f"Skipping {len(own) - len(left)} of {len(own)} files as done. --force redoes them.")
    run_jobs(left, clean_and_note)


def _read_for(model: "Model", path: Path, arguments: argparse.Namespace) -> "Recording":
    """A model that knows one skeleton lends it to a file that does not describe its own."""
    from stgae_jax.formats.hands.header import is_table_of_angles
    from stgae_jax.inference.options import for_other_skeletons
    from stgae_jax.motion.skeleton import described

    if is_table_of_angles(path, ["shape_thumb_roll"]):
        raise InputError("It is a table of angles. Denoise the recording, then run stgae fit.")
    skeleton = model.skeleton
    if (
        arguments.skeleton
        or model.config.any_skeleton
        or not skeleton
        or path.suffix.lower() == ".bvh"
    ):
        return read_file(path, arguments)
    try:
        return read_file(path, arguments, skeleton=skeleton)
    except InputError as error:
        if repr(skeleton) not in str(error):
            raise
        cause = str(error).replace(repr(skeleton), "the model's skeleton")
        raise InputError(
            f"This model cleans only {described(skeleton)}. {cause} {for_other_skeletons(model)}"
        ) from None
