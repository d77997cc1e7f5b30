"""Running a command over one file, several, or folders of them.

A command takes three steps. `plan_jobs` pairs each input with its output, as a job.
`check_outputs` refuses outputs that would destroy something. `run_jobs` does the work. A batch is
any run whose output is a folder with a file for each job.
"""

import argparse
import re
import sys
from collections.abc import Callable, Iterable
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from stgae_jax.cli.outputs import FORCE_HELP, OutputGuard
from stgae_jax.errors import InputError, check_choice
from stgae_jax.formats.replacing import check_writable, is_stream, real_path

if TYPE_CHECKING:
    from stgae_jax.formats.recording import Recording

# The options that may name a file which a command reads.
_FILE_OPTIONS = (
    "model",
    "depth_model",
    "skeleton",
    "object",
    "object_poses",
    "object_model",
    "wrist",
    "models",
    "calibration",
)
_LISTING_SUFFIXES = (".csv", ".tsv", ".txt", ".json", ".jsonl")
_LISTING_WORDS = {
    "annotations", "classes", "glosses", "index", "info", "label", "license", "list", "manifest",
    "meta", "metadata", "notes", "readme", "split", "splits", "summary", "test", "train", "val",
}  # fmt: skip
_LISTING_BYTES = 4096


class UnreadableError(InputError):
    """No motion could be had from an input. That is no failure if its job is optional."""


class Job(NamedTuple):
    """One recording to work on, and where its result goes."""

    source: Path
    target: Path
    name: Path | None  # in a batch, its place under an output folder
    optional: bool = False  # found in a folder, and of a type that need not hold motion
    guard: OutputGuard | None = None  # given by `check_outputs`
    is_listing: bool = False  # it seems to list or label the others, so only a hand makes it count

    def beside(self, option: Path | None, suffix: str) -> Path | None:
        """Return the path of a further output, such as a report, or None if it is not asked for.

        For a single file, that is the `option` as given. In a batch the option names a folder, and
        the output is the job's name plus `suffix` inside it.
        """
        return option and (option / f"{self.name}{suffix}" if self.name else option)


def add_batch_options(parser: argparse.ArgumentParser) -> None:
    """Add the inputs, and the options -o, --to and --force."""
    add = parser.add_argument
    add("inputs", type=Path, nargs="+", metavar="IN", help="files, or folders of them")
    add("-o", "--output", required=True, metavar="OUT", help="a file, or for several a folder")
    add("--to", metavar="SUFFIX", help="the format of the files in an output folder, such as trc")
    add(
        "--force",
        action="store_true",
        help=f"{FORCE_HELP}, or an input; and redo a folder's finished files",
    )


def plan_jobs(arguments: argparse.Namespace, own_formats: tuple[str, ...] = ()) -> list[Job]:
    """Find the recordings among the inputs, and give each its output.

    One recording goes to the output as it is named. With several, with --to, or if the output is a
    folder, each goes to a file of its own name in that folder. `own_formats` are the suffixes of
    further formats that this command can write.

    Raises:
        InputError: The output's format is unknown, a batch's output is no folder, or an input
            folder has no recording.
    """
    from stgae_jax.formats.codecs.folder import frame_files
    from stgae_jax.formats.registry import FORMATS, VIDEOS, format_of, is_video

    output, inputs = Path(arguments.output), arguments.inputs
    suffix = arguments.to and "." + arguments.to.lstrip(".")

    def check_format(path: Path) -> None:
        if path.suffix.lower() not in own_formats:
            format_of(path)

    if suffix:
        check_format(Path(f"file{suffix}"))
    to_folder = output.is_dir() or arguments.output.endswith(("/", "\\")) or suffix
    names_a_format = output.suffix.lower() in (*FORMATS, *own_formats) and not output.is_dir()
    if len(inputs) == 1:
        only = inputs[0]
        # A file, or a folder of pictures that is to become a file.
        if not to_folder and (not only.is_dir() or (names_a_format and is_video(only))):
            check_format(output)
            return [Job(only, output, None)]
        # A folder with a file of landmarks for each frame is one recording too.
        if not suffix and only.is_dir() and frame_files(only):
            if output.suffix and not to_folder:
                check_format(output)
            return [Job(only, output, None)]
    if output.is_file() or names_a_format:
        raise InputError(f"For several files, or with --to, -o must be a folder, not {output}.")

    kinds = {"track": [*VIDEOS], "convert": [*FORMATS]}.get(arguments.command, [*FORMATS, *VIDEOS])
    # A folder may hold far more TypeScript than transport streams, so these must be named.
    kinds = [kind for kind in kinds if kind != ".ts"]
    return _without_twins(
        [job for given in inputs for job in _batch_jobs(given, output, suffix, kinds)]
    )


def _batch_jobs(given: Path, output: Path, suffix: str | None, kinds: list[str]) -> list[Job]:
    """Return the jobs for one input of a batch: itself, or the recordings in it.

    Args:
        given: A file or a folder from the command line.
        output: The folder of the results.
        suffix: Their format. With none, a file keeps its format and a video gives CSV.
        kinds: The suffixes to look for in a folder.
    """
    from stgae_jax.formats.codecs.folder import frame_files
    from stgae_jax.formats.registry import format_of, is_video

    searched = given.is_dir() and not frame_files(given)
    sources = _recordings_in(given, output, kinds) if searched else [given]
    has_landmarks = not all(map(is_video, sources))
    only_gifs = all(map(_is_gif, sources))
    stems = {source.stem.encode(errors="replace") for source in sources}
    jobs = []
    for source in sources:
        name = Path(source.absolute().name) if source == given else source.relative_to(given)
        is_listing = searched and _is_listing(source, stems)
        if is_video(source):
            # It may be what the landmark files were made from, or a preview of the others.
            optional = has_landmarks or (_is_gif(source) and not only_gifs)
            ending = suffix or ".csv"
            # What follows a dot in a folder's name is no suffix.
            target = Path(f"{name}{ending}") if source.is_dir() else name.with_suffix(ending)
        else:
            optional = is_listing or (searched and source.is_file() and format_of(source).general)
            target = name.with_suffix(suffix) if suffix else name
        jobs.append(Job(source, output / target, name, optional, is_listing=is_listing))
    return jobs


def _is_listing(path: Path, stems: set[bytes]) -> bool:
    """Tell whether a text file in a data set lists or labels the recordings, which have `stems`.

    It does if it is named so, or if its start names two of the others.
    """
    from stgae_jax.formats.naming import words

    if path.suffix.lower() not in _LISTING_SUFFIXES or not path.is_file():
        return False
    if _LISTING_WORDS.issuperset(own := words(path.stem)) or "labels" in own:
        return True
    with suppress(OSError), path.open("rb") as file:
        named = stems.intersection(re.findall(rb"[\w-]+", file.read(_LISTING_BYTES)))
        return sum(not stem.isdigit() for stem in named) > 1
    return False


def check_no_listing(job: Job, recording: "Recording") -> None:
    """Pass over a file that seems to list the recordings, though its numbers could be points."""
    if job.is_listing and not recording.parts:
        raise UnreadableError("It holds no hand or body.")


def _without_twins(jobs: list[Job]) -> list[Job]:
    """Drop each optional job whose output is also that of a job that is not optional.

    DeepLabCut saves a recording both as CSV and as HDF5, and a video may lie beside its landmarks.
    """
    taken = {job.target for job in jobs if not job.optional}
    return [job for job in jobs if not (job.optional and job.target in taken)]


def plan_jobs_as(arguments: argparse.Namespace, suffixes: tuple[str, ...]) -> list[Job]:
    """Plan the jobs of a command that can write only the formats with these suffixes.

    In a batch, the outputs get the first of them, unless --to names another.
    """
    if Path(arguments.output).suffix and not Path(arguments.output).is_dir() and not arguments.to:
        check_choice("type of output", Path(arguments.output).suffix.lower(), suffixes)
    jobs = plan_jobs(arguments, suffixes)
    if jobs[0].name and not arguments.to:
        jobs = [job._replace(target=job.target.with_suffix(suffixes[0])) for job in jobs]
        jobs = _without_twins(jobs)
    check_choice("type of output", jobs[0].target.suffix.lower(), suffixes)
    return jobs


def check_outputs(
    jobs: list[Job], outputs: Iterable[Path | None], arguments: argparse.Namespace
) -> None:
    """Refuse, before any work, outputs that cannot be written or that would destroy something.

    No output may take the place of another. Only with --force may it replace an input or a file
    of the user's. Each of `jobs` is given the guard under which `run_jobs` writes its outputs.
    """
    read = [*(job.source for job in jobs), *files_of_options(arguments)]
    sources = set(map(_identity, read))
    taken: dict[object, Path] = {}  # the outputs so far, by identity
    files_of_target = {job.target: _files_of_target(job) for job in jobs}
    claimed: list[Path] = []
    for path in filter(None, outputs):
        if is_stream(path):
            continue
        identity = _identity(path)
        files = files_of_target.get(path, [path])
        if identity in sources and not arguments.force:
            raise InputError(f"{path} is an input. Choose another output, or add --force.")
        # Ask again: another process of the batch may have replaced that file, freeing its inode.
        if identity in taken and _identity(taken[identity]) == identity:
            raise InputError(
                f"Two outputs would both be {path}. Rename an input, or run them apart."
            )
        taken[identity] = path
        if identity in sources:
            # It becomes the only copy of the recording, so it stays the user's file.
            check_writable(files)
        else:
            claimed += files
    guard = OutputGuard(arguments.force)
    guard.claim(claimed)
    jobs[:] = [job._replace(guard=guard) for job in jobs]


def _files_of_target(job: Job) -> list[Path]:
    """List the files that a job's target stands for: itself, or those of a folder of frames."""
    from stgae_jax.formats.codecs.folder import frame_files

    source, target = job.source, job.target
    as_folder = target.is_dir() or not target.suffix or target.name == source.name
    frames = frame_files(source) if as_folder and source.is_dir() else {}
    return [target / frame.name for frame in frames.values()] or [target]


def files_of_options(arguments: argparse.Namespace) -> list[Path]:
    """List the existing files that options such as --model and --skeleton name."""
    given = (getattr(arguments, name, None) for name in _FILE_OPTIONS)
    return [Path(x) for x in given if x and Path(x).is_file()]


def run_jobs(
    jobs: list[Job],
    work: Callable[[Job], list[str]],
    on_failure: Callable[[Job, InputError], None] | None = None,
) -> None:
    """Call `work` on each job, under the job's guard, and print the lines that it returns.

    With several jobs, a bad file is reported and the rest go on. An optional job with no motion
    in it is only mentioned. `on_failure` is told of each job that fails.

    Raises:
        InputError: The only job failed, or, once all have run, any of several did.
    """
    from tqdm import tqdm

    failures = written = 0
    for job in tqdm(jobs, unit="file", disable=len(jobs) < 2 or None):
        try:
            with job.guard.writing() if job.guard else nullcontext():
                lines = work(job)
            if lines:
                tqdm.write("\n  ".join(lines))
            written += 1
        except InputError as error:
            if len(jobs) > 1 and job.optional and isinstance(error, UnreadableError):
                cause = str(error).removeprefix(f"{job.source}: ")
                cause = "It lists or labels the recordings." if job.is_listing else cause
                tqdm.write(f"Passed over {job.source}: {cause}", sys.stderr)
                continue
            if on_failure:
                on_failure(job, error)
            if len(jobs) == 1:
                raise error.about(job.source) from None
            tqdm.write(str(error.about(job.source)), sys.stderr)
            failures += 1
    if failures:
        raise InputError(f"{failures} of the files failed, and {written} were written.")


def _recordings_in(folder: Path, output: Path, suffixes: list[str]) -> list[Path]:
    """List a folder's recordings: its files and folders of frames, or else its folders of pictures.

    Hidden ones are left out, and so are the results of an earlier run inside it.
    """
    from stgae_jax.formats.codecs.folder import frame_files
    from stgae_jax.formats.registry import is_video

    real_output, real_folder = output.resolve(), folder.resolve()
    output_is_inside = real_output != real_folder and real_output.is_relative_to(real_folder)
    visible = [
        path
        for path in sorted(folder.rglob("*"))
        if not any(part.startswith(".") for part in path.relative_to(folder).parts)
        if not (output_is_inside and path.resolve().is_relative_to(real_output))
    ]
    # Each subfolder's files of single frames. They count as one recording, and not one by one.
    folders = {path: set(frame_files(path).values()) for path in visible if path.is_dir()}
    found = [
        path
        for path in visible
        if folders.get(path) or (path.is_file() and path.suffix.lower() in suffixes)
        if path not in folders.get(path.parent, ())
    ]
    # A GIF with another recording's name is its preview.
    stems = {path.with_suffix("") for path in found if not _is_gif(path)}
    found = [path for path in found if not (_is_gif(path) and path.with_suffix("") in stems)]
    takes_videos = any(is_video(f"file{suffix}") for suffix in suffixes)
    of_pictures = [path for path in (folder, *folders) if takes_videos and is_video(path)]
    if not found and not of_pictures:
        raise InputError(f"{folder} has no file of the types {', '.join(suffixes)}.")
    if not found:
        return of_pictures
    # Beside other recordings, pictures are more likely plots, or frames that were taken from them.
    for path in of_pictures:
        advice = "To track them, give that folder alone, and a file as -o."
        print(f"Passed over the pictures in {path}. {advice}", file=sys.stderr)
    return found


def _is_gif(path: Path) -> bool:
    return path.suffix.lower() == ".gif"


def _identity(path: Path) -> object:
    """Return a key that is equal for all paths to one file, whether it exists yet or not."""
    return (path.stat().st_dev, path.stat().st_ino) if path.exists() else real_path(path)
