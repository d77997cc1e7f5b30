"""Write a model as ONNX, or for `jax.export`, to run without this package."""

import argparse
from pathlib import Path

from stgae_jax.errors import InputError, check_number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, metavar="OUT", help="a .onnx or a .jax file")
    add("--skeleton", help="a layout such as openxr26, or a JSON file with parents")
    add("--fps", type=float, help="frames per second")
    add("--model", default="default", help="a shipped model, a run's folder or the authors' .h5")
    add("--lookahead", type=int, help="frames of delay, traded for accuracy")
    add("--remove-tremor", action="store_true", help="also remove a 4-12 Hz shake")
    add("--strength", type=float, default=1.0, help="below 1 keeps more detail, above is steadier")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--timed", action="store_true", help="add the input `seconds`, for irregular frames")
    add("--frames", type=int, help="for .jax: clean clips of this length, not a frame at a time")


def run(arguments: argparse.Namespace) -> None:
    output, frames, suffix = arguments.output, arguments.frames, arguments.output.suffix.lower()
    if suffix not in (".onnx", ".jax"):
        raise InputError(f"The output must end in .onnx or .jax, not {output.name!r}.")
    if frames is not None and suffix == ".onnx":
        raise InputError("An ONNX file cleans a frame at a time. --frames is for .jax.")

    from stgae_jax.formats.files import written_whole
    from stgae_jax.formats.reading import open_skeleton
    from stgae_jax.inference.denoiser import make_denoiser
    from stgae_jax.inference.export import as_jax, as_onnx, live_step
    from stgae_jax.inference.models import open_model
    from stgae_jax.inference.options import checked_options
    from stgae_jax.inference.stream import stream_denoiser

    model = open_model(arguments.model, live=frames is None or arguments.lookahead is not None)
    skeleton = arguments.skeleton and open_skeleton(arguments.skeleton)
    options = checked_options(
        model, skeleton, arguments.fps, arguments.remove_tremor, arguments.strength
    )
    if frames is None:
        denoiser = stream_denoiser(model, options, arguments.lookahead)
        step, shapes = live_step(denoiser, arguments.timed)
        data = as_onnx(denoiser, arguments.timed) if suffix == ".onnx" else as_jax(step, shapes)
        gives = f"clean (from {denoiser.settings.lookahead} frames ago), next_state"
    else:
        shapes = {"joints": (int(check_number("--frames", frames, 1)), len(options.skeleton), 3)}
        data, gives = as_jax(make_denoiser(model, options, arguments.lookahead), shapes), "clean"
    with written_whole(output) as file:
        file.write(data)
    takes = ", ".join(f"{name} {list(shape)}" for name, shape in shapes.items())
    print(f"{output}: {takes} -> {gives}.")
