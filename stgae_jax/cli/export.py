"""Write a model as ONNX, for `jax.export` or for a web page, to run without this package."""

import argparse
from pathlib import Path

from stgae_jax.cli.outputs import OutputGuard, add_force_option, is_users
from stgae_jax.errors import InputError, check_number
from stgae_jax.formats.files import written_whole

_MODULE_FILES = ("stgae.js", "stgae.d.ts", "stgae.onnx")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `stgae export`."""
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("-o", "--output", type=Path, metavar="OUT", help="a .onnx or a .jax file")
    add("--web", type=Path, metavar="FOLDER", help="an ES module, its model and an example page")
    add = parser.add_argument
    add("--skeleton", help="a layout such as openxr26, or a JSON file with parents")
    add("--fps", type=float, help="frames per second")
    add("--model", default="default", help="a shipped model, a run's folder or the authors' .h5")
    add("--lookahead", type=int, help="frames of delay, traded for accuracy")
    add("--remove-tremor", action="store_true", help="also remove a 4-12 Hz shake")
    add("--strength", type=float, default=1.0, help="below 1 keeps more detail, above is steadier")
    add("--max-gap", type=float, help="a step leaves longer gaps empty (default: 1 second)")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--timed", action="store_true", help="add the input `seconds`, for irregular frames")
    add("--frames", type=int, help="for .jax: clean clips of this length, not a frame at a time")
    add_force_option(parser)


def run(arguments: argparse.Namespace) -> None:
    """Export a model for one skeleton and frame rate, with its options built in.

    The result is a web module (--web), a function of whole clips (--frames), or else a step that
    cleans one frame at a time, as ONNX or for `jax.export`.
    """
    output, frames = arguments.output, arguments.frames
    suffix = ".onnx" if arguments.web else output.suffix.lower()
    if suffix not in (".onnx", ".jax"):
        raise InputError(f"The output must end in .onnx or .jax, not {output.name!r}.")
    if frames is not None and suffix == ".onnx":
        raise InputError("An ONNX file cleans a frame at a time. --frames is for .jax.")
    guard = OutputGuard(arguments.force)
    guard.claim([arguments.web / name for name in _MODULE_FILES] if arguments.web else [output])

    from stgae_jax.export.files import as_jax, as_onnx, as_web, live_step
    from stgae_jax.formats.reading import open_skeleton
    from stgae_jax.models.options import LONGEST_GAP, checked_options
    from stgae_jax.models.weights import open_model
    from stgae_jax.pipeline.loading import make_denoiser
    from stgae_jax.stream.api import stream_denoiser

    model = open_model(arguments.model, live=frames is None or arguments.lookahead is not None)
    skeleton = arguments.skeleton and open_skeleton(arguments.skeleton)
    # A function of whole clips fills every gap, as `load`'s does.
    max_gap = LONGEST_GAP if arguments.max_gap is None and frames is None else arguments.max_gap
    options = checked_options(
        model, skeleton, arguments.fps, arguments.remove_tremor, arguments.strength, max_gap
    )
    if arguments.web:
        contents = as_web(stream_denoiser(model, options, arguments.lookahead))
        _write_web(arguments.web, contents, guard, arguments.force)
        return
    if frames is None:
        denoiser = stream_denoiser(model, options, arguments.lookahead)
        step, shapes = live_step(denoiser, arguments.timed)
        data = as_onnx(denoiser, arguments.timed) if suffix == ".onnx" else as_jax(step, shapes)
        gives = f"clean (from {denoiser.settings.lookahead} frames ago), next_state"
    else:
        shapes = {"joints": (int(check_number("--frames", frames, 1)), len(options.skeleton), 3)}
        data = as_jax(make_denoiser(model, options, arguments.lookahead), shapes)
        gives = "clean"
    with guard.writing(), written_whole(output) as file:
        file.write(data)
    takes = ", ".join(f"{name} {list(shape)}" for name, shape in shapes.items())
    print(f"{output}: {takes} -> {gives}.")


def _write_web(folder: Path, contents: dict[str, bytes], guard: OutputGuard, force: bool) -> None:
    """Write the module and its example. Only `force` replaces a user's page, but no package."""
    for name, content in contents.items():
        path = folder / name
        if (name == "package.json" or (name == "index.html" and not force)) and is_users(path):
            print(f"Kept your {path}.")
            continue
        guard.claim([path])
        with guard.writing(), written_whole(path) as file:
            file.write(content)
    print(f"{folder}: stgae.js, its types and its model. There, run: npm install onnxruntime-web")
