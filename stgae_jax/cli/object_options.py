"""`stgae denoise --object`: the options, and each hand of a recording against the object."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from stgae_jax.errors import InputError, check_number

if TYPE_CHECKING:
    from stgae_jax.formats.recording import Recording
    from stgae_jax.motion.moving_object import MovingObject


def add_object_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("an object that the hands hold").add_argument
    add("--object", type=Path, metavar="MESH", help="its mesh, as OBJ, PLY or STL")
    add("--object-poses", type=Path, metavar="FILE", help="its pose in each frame")
    add("--object-scale", type=float, default=1.0, help="from the mesh's unit to the hands'")
    add("--object-model", default="geneoh", help="the folder of a GeneOH run")
    add("--samples", type=int, default=1, help="keep the nearest of so many answers")
    add("--seed", type=int, default=0, help="another gives another plausible answer")


def read_object(arguments: argparse.Namespace, inputs: int) -> "MovingObject | None":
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

    thing = MovingObject(*read_mesh(arguments.object), *read_poses(arguments.object_poses))
    return replace(thing, vertices=thing.vertices * arguments.object_scale)


def held(
    recording: "Recording", thing: "MovingObject", arguments: argparse.Namespace
) -> "Recording":
    """From a recording that is already denoised."""
    import jax
    import numpy as np

    from stgae_jax.inference.grasp import against_object, sample_keys
    from stgae_jax.inference.grasp_scene import touching
    from stgae_jax.inference.models import open_method
    from stgae_jax.methods.geneoh.method import GeneOHConfig
    from stgae_jax.motion.layouts import HAND_LAYOUTS
    from stgae_jax.motion.skeleton import layout_name

    hands = [part for part in recording.parts if layout_name(part.skeleton) in HAND_LAYOUTS]
    if not hands or recording.fps is None:
        raise InputError("--object needs a hand and its rate: give --skeleton and --fps.")
    model, joints = open_method(arguments.object_model, GeneOHConfig), recording.joints.copy()
    keys, notes = sample_keys(jax.random.key(arguments.seed), arguments.samples), []
    for part in hands:
        layout, before = str(layout_name(part.skeleton)), recording.joints[:, part.points]
        for clip in recording.clips:
            own = replace(
                thing, rotations=thing.rotations[clip], translations=thing.translations[clip]
            )
            joints[clip, part.points] = against_object(
                model, before[clip], layout, own, recording.fps, keys, progress=True
            )
        near = (np.abs(joints[:, part.points] - before) > 0).any((1, 2)).mean()
        touch = touching(joints[:, part.points], thing).mean()
        advice = "" if touch else " If it should, check the unit and axes of the mesh and poses."
        notes.append(
            f"The {part.name} is near the object in {near:.0%} of the frames, and touches it in "
            f"{touch:.0%}.{advice}"
        )
    return replace(recording, joints=joints, notes=(*recording.notes, *notes))
