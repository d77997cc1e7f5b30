"""A model as a file that runs without this package."""

import json
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from stgae_jax.errors import InputError, import_extra
from stgae_jax.inference.causal import LiveDenoiser, flat_advance, state_size

Shapes = dict[str, tuple[int, ...]]

OUTPUTS = ["clean", "next_state"]


def live_step(denoiser: LiveDenoiser, timed: bool) -> tuple[Callable[..., tuple], Shapes]:
    """The step with the weights and options built in, and the shapes of its inputs."""
    program, settings = denoiser.program, denoiser.settings

    def step(joints: Array, state: Array, seconds: Array | None = None) -> tuple[Array, Array]:
        elapsed = jnp.float32(1 / settings.fps) if seconds is None else seconds[0]
        frame = joints, jnp.ones(len(joints)), elapsed
        return flat_advance(program, denoiser.variables, settings, state, *frame, True)[::-1]

    shapes: Shapes = {"joints": (len(program.skeleton), 3), "state": (state_size(program),)}
    return step, shapes | ({"seconds": (1,)} if timed else {})


def as_onnx(denoiser: LiveDenoiser, timed: bool) -> bytes:
    if denoiser.program.window:
        raise InputError("ONNX is for live models, and this one cleans windows. Export it as .jax.")
    onnx = import_extra("onnx", "export", "Writing ONNX")
    from stgae_jax.inference.onnx_graph import to_onnx

    model = to_onnx(*live_step(denoiser, timed), OUTPUTS)
    skeleton, settings = denoiser.program.skeleton, denoiser.settings
    facts = {"joints": skeleton.names, "parents": skeleton.parents}
    facts |= {name: getattr(settings, name) for name in ("fps", "lookahead", "remove_tremor")}
    onnx.helper.set_model_props(model, {name: json.dumps(fact) for name, fact in facts.items()})
    return model.SerializeToString()


def as_jax(function: Callable[..., object], shapes: Shapes) -> bytes:
    arguments = (jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes.values())
    return bytes(jax.export.export(jax.jit(function))(*arguments).serialize())
