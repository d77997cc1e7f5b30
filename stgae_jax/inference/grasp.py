"""A hand cleaned against its object: the default model, GeneOH's stages, and a last fit."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.interpolate import make_interp_spline
from tqdm import tqdm

from stgae_jax.errors import InputError, check_number
from stgae_jax.formats.files import PathLike
from stgae_jax.inference.arrays import as_numbers
from stgae_jax.inference.denoise import denoise
from stgae_jax.inference.framing import Tiling
from stgae_jax.inference.grasp_scene import Holding, holding_of
from stgae_jax.inference.models import open_method
from stgae_jax.inference.weights import Model
from stgae_jax.methods.geneoh.method import WINDOW, GeneOHConfig, Schedule, progressively
from stgae_jax.methods.geneoh.representation import FPS, Scene, contact_points
from stgae_jax.methods.interface import Framing
from stgae_jax.motion.gaps import find_missing
from stgae_jax.motion.hand.fitting import can_fit, hand_layout
from stgae_jax.motion.hand.pressing import pressed
from stgae_jax.motion.moving_object import MovingObject
from stgae_jax.motion.rates import FPS_RANGE
from stgae_jax.motion.skeleton import Skeleton, check_motion

_FRAMING = Framing(WINDOW, WINDOW // 2)
_NEAR, _FAR = 30.0, 60.0  # mm from the object, between which its effect fades
_LINGERING = 0.25  # seconds for which it lasts after a hand has left


class Settings(NamedTuple):
    schedule: Schedule = Schedule()
    steps: int = 2  # of each stage's diffusion
    flesh: float = 0.6  # the share of a finger's radius that does not give way


def denoise_grasp(
    joints: ArrayLike,
    moving_object: MovingObject,
    fps: float = 30,
    key: jax.Array | None = None,
    *,
    skeleton: Skeleton | str = "mediapipe21",
    samples: int = 1,
    progress: bool = False,
    model: PathLike = "geneoh",
) -> np.ndarray:
    """Clean one hand, left or right, so that it holds the object without sinking in or sliding.

    Args:
        joints: (T, N, 3) positions, in any unit. NaN marks a missing joint.
        moving_object: its mesh and T poses, in the same unit and axes. They are taken as true.
        fps: frames per second.
        key: a JAX PRNG key. Another gives another plausible answer. None is key 0.
        skeleton: a hand layout, or its name.
        samples: draw so many answers, and keep the one nearest to the input.
        progress: show a bar.
        model: the shipped GeneOH, or a run's folder.

    Returns:
        The same shape and unit. Far from the object, it is what `denoise` gives.
    """
    motion, layout = as_numbers(joints), hand_layout(skeleton)
    check_motion(motion.shape, Skeleton.named(layout))
    if not isinstance(moving_object, MovingObject):
        raise InputError(
            "The object must be a MovingObject(vertices, faces, rotations, translations)."
        )
    moving_object.check_frames(len(motion))
    opened, fps = open_method(model, GeneOHConfig), check_number("fps", fps, *FPS_RANGE)
    keys, clean = sample_keys(key, samples), denoise(motion, layout, fps)
    return against_object(opened, clean, layout, moving_object, fps, keys, progress)


def sample_keys(key: jax.Array | None, samples: int) -> list[jax.Array]:
    """The first ones do not depend on how many there are."""
    if check_number("samples", samples, 1, 1000) % 1:
        raise InputError(f"samples must be a whole number, not {samples!r}.")
    try:
        return [
            jax.random.fold_in(jax.random.key(0) if key is None else key, i)
            for i in range(int(samples))
        ]
    except (TypeError, ValueError):
        raise InputError("key must be one JAX PRNG key, such as jax.random.key(0).") from None


def against_object(
    model: Model,
    clean: np.ndarray,
    layout: str,
    moving_object: MovingObject,
    fps: float,
    keys: list[jax.Array],
    progress: bool = False,
    settings: Settings = Settings(),  # noqa: B008
) -> np.ndarray:
    """`clean` is the default model's result. What it lacks stays missing."""
    if not can_fit(find_missing(clean), layout).any():
        return clean
    holding = holding_of(clean, layout, moving_object)
    nearness = np.clip((_FAR - holding.distances) / (_FAR - _NEAR), 0, 1) * holding.hand.seen
    nearness = ndimage.maximum_filter1d(nearness, 2 * round(_LINGERING * fps) + 1)
    nearness = ndimage.gaussian_filter1d(nearness, _LINGERING * fps / 3, mode="nearest")
    if not (near := np.flatnonzero(nearness > 0)).size:
        return clean

    start = holding.placement.points(holding.shape)
    tiling = Tiling(max(round((len(clean) - 1) * FPS / fps), 0) + 1, _FRAMING)
    with tqdm(
        total=len(keys) * len(tiling.starts), desc="Grasp", leave=False, disable=not progress
    ) as bar:
        changes = (
            _change(model, holding, start, tiling, nearness, key, settings, bar) for key in keys
        )
        change = min(changes, key=lambda x: nearness @ np.linalg.norm(x, axis=-1).mean(1))
    targets, weights = (start + change)[near], np.ones((len(near), 21))
    weights[:, 4::4] = 2
    placed = pressed(
        holding.placement.at(near), targets, weights, holding.shape, holding.surface, settings.flesh
    )

    hand = holding.hand.at(near)
    turns = hand.mirror[:, None] * placed.rotation * hand.mirror
    own = replace(
        hand, angles=placed.angles, position=placed.position * holding.scale, rotation=turns
    )
    held = own.joints() + holding.centre
    held = (
        held @ moving_object.rotations[near].swapaxes(1, 2) + moving_object.translations[near, None]
    )
    result = clean.copy()
    result[near] += nearness[near, None, None] * hand.is_on_hand[:, None] * (held - clean[near])
    return result


def _change(
    model: Model,
    holding: Holding,
    joints: np.ndarray,
    tiling: Tiling,
    nearness: np.ndarray,
    key: jax.Array,
    settings: Settings,
    bar: tqdm,
) -> np.ndarray:
    """What the stages add to the (T, 21, 3) joints. They see about 30 frames a second."""
    places = np.linspace(0, len(joints) - 1, tiling.frames)
    own = (
        make_interp_spline(np.arange(len(joints)), joints, 1)(places) if len(joints) > 1 else joints
    )
    frames, fade = places.round().astype(int), tiling.fade[:, None, None]
    total, params = np.zeros_like(own), jax.device_put(model.variables["params"])
    for start, window in zip(tiling.starts, tiling.indices(tiling.starts), strict=True):
        if nearness[frames[window]].any():
            rotations, translations = (
                holding.rotations[frames[window]],
                holding.translations[frames[window]],
            )
            translations = translations - translations[0]
            scene = Scene(rotations, translations, *contact_points(own[window], *holding.samples))
            world = own[window] @ rotations.swapaxes(1, 2) + translations[:, None]
            given = jax.tree.map(np.float32, (world, scene, settings.schedule))
            found = _stages(
                model.config, params, jax.random.fold_in(key, start), *given, settings.steps
            )
            total[start : start + len(fade)] += fade * np.asarray(found)[: len(fade)]
        bar.update()
    total /= tiling.coverage[:, None, None]
    if tiling.frames == 1:
        return np.repeat(total, len(joints), 0)
    return make_interp_spline(places, total, min(3, tiling.frames - 1))(np.arange(len(joints)))


_stages: Any = partial(jax.jit, static_argnums=(0, 6))(progressively)
