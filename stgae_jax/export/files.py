"""A model as the content of a file that runs without this package, for `stgae export` to write.

A live model is exported as its step: a function from one noisy frame and a state to one clean frame
and the next state. The state is a flat float32 vector, which starts as zeros.
"""

import json
from collections.abc import Callable
from importlib.resources import files

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.errors import InputError, import_extra
from stgae_jax.kinematics.anatomy import FLAT
from stgae_jax.kinematics.forward import forward_kinematics
from stgae_jax.motion.clock import RESTART
from stgae_jax.motion.layouts import HAND_LAYOUTS, blends_of
from stgae_jax.motion.missing import PLACEHOLDERS
from stgae_jax.motion.skeleton import Skeleton, layout_name
from stgae_jax.stream import host
from stgae_jax.stream.screening import PROBATION
from stgae_jax.stream.step import LiveDenoiser, flat_advance, queue_of, state_size

Shapes = dict[str, tuple[int, ...]]
"""The names and shapes of a function's float32 inputs, in order."""

OUTPUTS = ["clean", "next_state"]


def live_step(denoiser: LiveDenoiser, timed: bool) -> tuple[Callable[..., tuple], Shapes]:
    """Return a denoiser's step with its weights and options built in, and its inputs' shapes.

    The step maps `joints` and `state` to the clean joints and the next state. If `timed`, it also
    takes `seconds`, the time since the last frame. Otherwise frames are 1 / fps apart.
    """
    program, settings = denoiser.program, denoiser.settings

    def step(joints: Array, state: Array, seconds: Array | None = None) -> tuple[Array, Array]:
        elapsed = jnp.float32(1 / settings.fps) if seconds is None else seconds[0]
        confidence = jnp.ones(len(joints))
        frame = joints, confidence, elapsed, True
        state, clean = flat_advance(program, denoiser.variables, settings, state, *frame)
        return clean, state

    shapes: Shapes = {"joints": (len(program.skeleton), 3), "state": (state_size(program),)}
    return step, shapes | ({"seconds": (1,)} if timed else {})


def as_onnx(denoiser: LiveDenoiser, timed: bool) -> bytes:
    """Return the step that `live_step` makes, as the content of an ONNX file."""
    return _onnx(denoiser, *live_step(denoiser, timed), OUTPUTS)


def as_web(denoiser: LiveDenoiser) -> dict[str, bytes]:
    """Return the files of an ES module that runs the denoiser in a browser, by name.

    They are the templates in `web/` with the model's facts filled in, and its step as ONNX. This
    step also takes each joint's confidence, and also returns which joints were seen.
    """
    program, settings = denoiser.program, denoiser.settings
    skeleton = program.skeleton
    count = len(skeleton)

    def step(joints: Array, confidence: Array, seconds: Array, state: Array) -> tuple[Array, ...]:
        frame = joints, confidence, seconds[0], True
        state, clean = flat_advance(program, denoiser.variables, settings, state, *frame)
        return clean, state, queue_of(program, state).seen[settings.lookahead]

    shapes: Shapes = {
        "joints": (count, 3),
        "confidence": (count,),
        "seconds": (1,),
        "state": (state_size(program),),
    }
    facts = {"joints": skeleton.names, "parents": skeleton.parents, "fps": settings.fps}
    facts |= {
        "lookahead": settings.lookahead,
        "stateSize": state_size(program),
        "limits": {
            "placeholders": PLACEHOLDERS,
            "far": host.FAR,
            "probation": PROBATION,
            "slowStep": host.SLOW_STEP,
            "hugeStep": host.HUGE_STEP,
            "mostOddSteps": host.MOST_ODD_STEPS,
            "restart": RESTART,
        },
    }
    texts = {x.name: x.read_text("utf-8") for x in (files(__package__) / "web").iterdir()}
    texts["stgae.js"] = texts["stgae.js"].replace("/*MODEL*/", json.dumps(facts))
    texts["index.html"] = texts["index.html"].replace(
        "/*REST*/", json.dumps(_example_pose(skeleton))
    )
    model = _onnx(denoiser, step, shapes, [*OUTPUTS, "seen"])
    return {name: text.encode() for name, text in texts.items()} | {"stgae.onnx": model}


def _example_pose(skeleton: Skeleton) -> list:
    """Return an (N, 3) pose for the example page: a flat hand, or another skeleton in a ring."""
    if (layout := layout_name(skeleton)) in HAND_LAYOUTS:
        pose = blends_of(str(layout)) @ forward_kinematics(FLAT).points
    else:
        pose = 90 * np.cos(np.linspace(0, 6, len(skeleton))[:, None] + [0, np.pi / 2, 1])
    return (1.3 * (pose - pose.mean(0))).round().tolist()


def _onnx(
    denoiser: LiveDenoiser, step: Callable[..., tuple], shapes: Shapes, outputs: list[str]
) -> bytes:
    """Translate a step to the content of an ONNX file, with its skeleton and options as metadata.

    Raises:
        InputError: The model is not a live one, or the `export` extra is not installed.
    """
    if denoiser.program.window:
        raise InputError("ONNX is for live models, and this one cleans windows. Export it as .jax.")
    onnx = import_extra("onnx", "export", "Writing ONNX")
    from stgae_jax.export.onnx_graph import to_onnx

    model = to_onnx(step, shapes, outputs)
    skeleton, settings = denoiser.program.skeleton, denoiser.settings
    facts = {"joints": skeleton.names, "parents": skeleton.parents}
    facts |= {name: getattr(settings, name) for name in ("fps", "lookahead", "remove_tremor")}
    onnx.helper.set_model_props(model, {name: json.dumps(fact) for name, fact in facts.items()})
    return model.SerializeToString()


def as_jax(function: Callable[..., object], shapes: Shapes) -> bytes:
    """Serialise a function of float32 arrays with these shapes, for `jax.export` to load."""
    arguments = (jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes.values())
    return bytes(jax.export.export(jax.jit(function))(*arguments).serialize())
