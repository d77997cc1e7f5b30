"""A hand cleaned against its object: the default model, GeneOH's stages, and a last fit."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool
from numpy.typing import ArrayLike
from scipy import ndimage
from tqdm import tqdm

from stgae_jax.errors import InputError, check_number
from stgae_jax.formats.recording import Recording
from stgae_jax.interface import Framing
from stgae_jax.kinematics.anatomy import Shape, size_of, standard_size
from stgae_jax.kinematics.fitting import can_fit, fit, hand_layout
from stgae_jax.kinematics.hand import Hand
from stgae_jax.kinematics.solver import HandPose
from stgae_jax.methods.geneoh.contact_fit import fit_with_contacts
from stgae_jax.methods.geneoh.method import WINDOW, GeneOHConfig, Schedule, progressively
from stgae_jax.methods.geneoh.offsets import SIZE, Evidence, offset_by
from stgae_jax.methods.geneoh.representation import FPS, Scene, contact_points
from stgae_jax.models.weights import Model, open_method
from stgae_jax.models.windows import Tiling
from stgae_jax.motion.clock import FPS_RANGE, resample
from stgae_jax.motion.layouts import HAND_LAYOUTS
from stgae_jax.motion.missing import as_numbers, find_missing
from stgae_jax.motion.moving_object import MeshSurface, MovingObject
from stgae_jax.motion.shapes import NumpyMotion, shape_checked
from stgae_jax.motion.skeleton import Skeleton, check_motion, layout_name
from stgae_jax.pipeline.points import denoise
from stgae_jax.system import PathLike

_FRAMING = Framing(WINDOW, WINDOW // 2)
_NEAR, _FAR = 30.0, 60.0  # mm from the object, between which its effect fades
_LINGERING = 0.25  # seconds for which it lasts after a hand has left
_HAND = 185.0  # mm from the wrist to the middle fingertip
_SMALLEST, _LARGE, _LARGEST = 20.0, 500.0, 5000.0  # mm along the object's longest side
_SPACING = 3.0  # mm between the points that contact points are chosen from
_ASTRAY = 25.0  # mm
_OFFSET_WINDOWS = 32
# An offset comes to be believed between these sizes in mm, and these seconds near the object.
# Real fingers look like a small one, and drift like a brief one.
_DOUBTFUL, _LASTING = (8.0, 11.0), (5.0, 10.0)


class Settings(NamedTuple):
    schedule: Schedule = Schedule()
    steps: int = 2  # of each stage's diffusion
    offset_levels: tuple[float, ...] = (8.0, 5.0)  # mm, in each of OffsetDiff's steps
    flesh: float = 0.6  # the share of a finger's radius that does not give way


class CanonicalGrasp(NamedTuple):
    hand: Hand  # in the recording's unit and axes
    scale: np.ndarray  # (3,) from ours to that unit; negative in x for a right hand
    centre: np.ndarray  # (3,) our origin, in the mesh's own axes and unit
    shape: Shape
    hand_pose: HandPose
    surface: MeshSurface
    samples: tuple[np.ndarray, np.ndarray]  # points and normals
    distances: np.ndarray  # (T,) of the nearest joint
    rotations: np.ndarray  # (T, 3, 3) of the object
    translations: np.ndarray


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

    After `denoise` come the three stages of GeneOH Diffusion (Liu and Yi, ICLR 2024; Algorithm 1),
    and a fit of the physical hand that keeps out of the mesh.

    Args:
        joints: (T, N, 3) positions, in any unit. NaN marks a missing joint.
        moving_object: its mesh and T poses, in the same unit and axes. They are taken as true.
        fps: frames per second.
        key: a JAX PRNG key, to draw one of many plausible answers. Without one, no noise is
            added and nothing is random.
        skeleton: a hand layout, or its name.
        samples: with a key, draw so many answers, and keep the one nearest to the input.
        progress: show a bar.
        model: the shipped GeneOH, or a run's folder.

    Returns:
        The same shape and unit. Far from the object, it is what `denoise` gives.

    Raises:
        InputError: if the poses are not one for each frame, the mesh seems to be in another
            unit, or the extra `grasp` is not installed.

    Examples:
        >>> import numpy as np, stgae_jax as sj
        >>> corners, faces = 60 * np.eye(4, 3), [[0, 1, 2], [3, 1, 0], [3, 2, 1], [3, 0, 2]]  # mm
        >>> still = np.tile(np.eye(3), (30, 1, 1)), np.zeros((30, 3))
        >>> block = sj.MovingObject(corners, faces, *still)
        >>> fingers = np.mgrid[-40:41:20, 80:171:30].reshape(2, 20).T  # a flat hand, in mm
        >>> joints = np.pad(fingers, ((1, 0), (0, 1))) + np.zeros((30, 1, 3))
        >>> sj.denoise_grasp(joints, block, fps=30).shape
        (30, 21, 3)
    """
    motion, layout = as_numbers(joints), hand_layout(skeleton)
    check_motion(motion.shape, Skeleton.named(layout))
    if not isinstance(moving_object, MovingObject):
        raise InputError(
            "The object must be a MovingObject(vertices, faces, rotations, translations)."
        )
    moving_object.check_frames(len(motion))
    opened, fps = open_method(model, GeneOHConfig), check_number("fps", fps, *FPS_RANGE)
    keys, clean = sample_keys(key, samples), denoise(motion, layout, fps, max_gap=None)
    return against_object(opened, clean, layout, moving_object, fps, keys, progress)


def grasp_recording(
    recording: Recording, thing: MovingObject, seed: int, samples: int, model: PathLike
) -> Recording:
    """Each hand of a recording that is already denoised, against the object."""
    hands = [part for part in recording.parts if layout_name(part.skeleton) in HAND_LAYOUTS]
    if not hands or recording.fps is None:
        raise InputError("--object needs a hand and its rate: give --skeleton and --fps.")
    opened, joints = open_method(model, GeneOHConfig), recording.joints.copy()
    keys, notes = sample_keys(jax.random.key(seed), samples), []
    for part in hands:
        layout, before = str(layout_name(part.skeleton)), recording.joints[:, part.points]
        for clip in recording.clips:
            poses = thing.rotations[clip], thing.translations[clip]
            own = MovingObject(thing.vertices, thing.faces, *poses)
            joints[clip, part.points] = against_object(
                opened, before[clip], layout, own, recording.fps, keys, progress=True
            )
        near = (np.abs(joints[:, part.points] - before) > 0).any((1, 2)).mean()
        touch = touching(joints[:, part.points], thing).mean()
        advice = "" if touch else " If it should, check the unit and axes of the mesh and poses."
        notes.append(
            f"The {part.name} is near the object in {near:.0%} of the frames, and touches it in "
            f"{touch:.0%}.{advice}"
        )
    return replace(recording, joints=joints, notes=(*recording.notes, *notes))


def sample_keys(key: jax.Array | None, samples: int) -> list[jax.Array | None]:
    """Return a key for each draw. The first ones do not depend on how many there are."""
    if check_number("samples", samples, 1, 1000) % 1:
        raise InputError(f"samples must be a whole number, not {samples!r}.")
    if key is None:
        if samples > 1:
            advice = "Give one, such as key=jax.random.key(0)."
            warnings.warn(f"samples has no effect without a key. {advice}", stacklevel=3)
        return [None]
    try:
        return [jax.random.fold_in(key, i) for i in range(int(samples))]
    except (TypeError, ValueError):
        raise InputError("key must be one JAX PRNG key, such as jax.random.key(0).") from None


@shape_checked
def against_object(
    model: Model,
    clean: NumpyMotion,
    layout: str,
    moving_object: MovingObject,
    fps: float,
    keys: list[jax.Array | None],
    progress: bool = False,
    settings: Settings = Settings(),  # noqa: B008
) -> NumpyMotion:
    """`clean` is the default model's result. What it lacks stays missing."""
    if not can_fit(find_missing(clean), layout).any():
        return clean
    grasp = canonical_grasp(clean, layout, moving_object)
    nearness = np.clip((_FAR - grasp.distances) / (_FAR - _NEAR), 0, 1) * grasp.hand.seen
    nearness = ndimage.maximum_filter1d(nearness, 2 * round(_LINGERING * fps) + 1)
    nearness = ndimage.gaussian_filter1d(nearness, _LINGERING * fps / 3, mode="nearest")
    if not (near := np.flatnonzero(nearness > 0)).size:
        return clean

    start = grasp.hand_pose.points(grasp.shape)
    tiling = Tiling(max(round((len(clean) - 1) * FPS / fps), 0) + 1, _FRAMING)
    start = _without_offset(model, grasp, start, tiling, nearness, settings)
    with tqdm(
        total=len(keys) * len(tiling.starts), desc="Grasp", leave=False, disable=not progress
    ) as bar:
        changes = (
            _change(model, grasp, start, tiling, nearness, key, settings, bar) for key in keys
        )
        change = min(changes, key=lambda x: nearness @ np.linalg.norm(x, axis=-1).mean(1))
    targets, weights = (start + change)[near], np.ones((len(near), 21))
    weights[:, 4::4] = 2
    placed = fit_with_contacts(
        grasp.hand_pose.at(near), targets, weights, grasp.shape, grasp.surface, settings.flesh
    )

    hand = grasp.hand.at(near)
    rotation = hand.mirror[:, None] * placed.rotation * hand.mirror
    position = placed.position * grasp.scale + grasp.centre
    held = replace(hand, angles=placed.angles, position=position, rotation=rotation).joints()
    held = held @ moving_object.rotations[near].mT + moving_object.translations[near, None]
    result = clean.copy()
    result[near] += nearness[near, None, None] * hand.is_on_hand[:, None] * (held - clean[near])
    return result


def _without_offset(
    model: Model,
    grasp: CanonicalGrasp,
    joints: np.ndarray,
    tiling: Tiling,
    nearness: np.ndarray,
    settings: Settings,
) -> np.ndarray:
    """The (T, 21, 3) joints less one offset, which windows from all over the recording agree on."""
    belief = np.interp(nearness.mean() * tiling.frames / FPS, _LASTING, (0, 1))
    if not (belief and settings.offset_levels and "offset" in model.variables["params"]):
        return joints
    frames = np.linspace(0, len(joints) - 1, tiling.frames).round().astype(int)
    windows = [x for x in frames[tiling.indices(tiling.starts)] if nearness[x].any()]
    windows = windows[:: len(windows) // _OFFSET_WINDOWS + 1]
    scenes = [_scene(grasp, joints[x], x) for x in windows]
    params, offset = jax.device_put(model.variables["params"]), np.zeros(SIZE, np.float32)
    for level in map(np.float32, settings.offset_levels):
        found = [
            _evidence(model.config, params, scene, np.float32(joints[x]), offset, level)
            for x, scene in zip(windows, scenes, strict=True)
        ]
        # Their mean, not their sum: the windows' errors have much in common.
        offset += level * np.asarray(jax.tree.map(lambda *x: np.mean(x, 0), *found).offset())
    # In pieces of one length, so that all recordings share a compiled program.
    pieces = np.arange(0, len(joints), WINDOW)[:, None] + np.arange(WINDOW)
    moved = [
        _offset_by(np.float32(joints[x]), np.float32(grasp.rotations[x]), offset)
        for x in np.minimum(pieces, len(joints) - 1)
    ]
    change = np.concatenate(moved)[: len(joints)] - joints
    size = np.average(np.linalg.norm(change, axis=-1).mean(1), weights=nearness)
    return joints + float(belief * np.interp(size, _DOUBTFUL, (0, 1))) * change


@partial(jax.jit, static_argnums=0)
def _evidence(
    config: Any, params: Any, scene: Scene, joints: jax.Array, offset: jax.Array, level: jax.Array
) -> Evidence:
    moved = offset_by(joints, scene.rotations, offset) - scene.points.mean(0)
    return config.evidence(params, scene, moved, level)


def _scene(grasp: CanonicalGrasp, joints: np.ndarray, frames: np.ndarray) -> Scene:
    path, contacts = grasp.translations[frames], contact_points(joints, *grasp.samples)
    return jax.tree.map(np.float32, Scene(grasp.rotations[frames], path - path[0], *contacts))


def _change(
    model: Model,
    grasp: CanonicalGrasp,
    joints: np.ndarray,
    tiling: Tiling,
    nearness: np.ndarray,
    key: jax.Array | None,
    settings: Settings,
    bar: tqdm,
) -> np.ndarray:
    """What the stages add to the (T, 21, 3) joints. They see about 30 frames a second."""
    places = np.linspace(0, len(joints) - 1, tiling.frames)
    own, frames = resample(joints, places, 1), places.round().astype(int)
    total, params = np.zeros_like(own), jax.device_put(model.variables["params"])
    for start, window in zip(tiling.starts, tiling.indices(tiling.starts), strict=True):
        if nearness[frames[window]].any():
            scene = _scene(grasp, own[window], frames[window])
            world = own[window] @ scene.rotations.swapaxes(1, 2) + scene.translations[:, None]
            given = jax.tree.map(np.float32, (world, scene, settings.schedule))
            own_key = None if key is None else jax.random.fold_in(key, start)
            found = _stages(model.config, params, own_key, *given, settings.steps)
            tiling.overlap_add(total, start[None], np.asarray(found)[None])
        bar.update()
    return resample(total, np.linspace(0, tiling.frames - 1, len(joints)), 3)


_offset_by = jax.jit(offset_by)
_stages: Any = partial(jax.jit, static_argnums=(0, 6))(progressively)


def canonical_grasp(joints: np.ndarray, layout: str, thing: MovingObject) -> CanonicalGrasp:
    hand, used = fit(joints, layout), thing.vertices[np.unique(thing.faces)]
    mirror, scale = hand.mirror, float(size_of(hand.shape)) * hand.mirror
    centre, extent = (used.min(0) + used.max(0)) / 2, np.ptp(used, axis=0) / np.abs(scale)
    if not _SMALLEST < extent.max() < _LARGEST:
        raise _other_unit(extent)
    vertices = (thing.vertices - centre) / scale
    surface = MeshSurface(vertices, thing.faces)
    hand_pose = HandPose(
        (thing.to_own_axes(hand.position[:, None])[:, 0] - centre) / scale,
        mirror[:, None] * (thing.rotations.swapaxes(1, 2) @ hand.rotation) * mirror,
        hand.angles,
    )
    shape = standard_size(hand.shape)
    points = hand_pose.points(shape)
    distances = surface(points)[0].min(1)
    # A mesh that is ten times too large swallows the hand, which then touches nothing.
    within = (np.abs(points.mean(1)) < extent / 2).all(1)[hand.seen].mean() > 0.5
    if extent.max() > _LARGE and within and np.median(np.abs(distances[hand.seen])) > _ASTRAY:
        raise _other_unit(extent)
    count = int(np.clip(2 * extent @ np.roll(extent, 1) / _SPACING**2 / 2, 2000, 60_000))
    rotations = mirror[:, None] * thing.rotations * mirror
    poses = rotations, (thing.rotations @ centre + thing.translations) / scale
    nearby = surface, surface.samples(count), distances
    return CanonicalGrasp(hand, scale, centre, shape, hand_pose, *nearby, *poses)


@shape_checked
def touching(joints: NumpyMotion, thing: MovingObject) -> Bool[np.ndarray, " T"]:
    """(T,) from (T, N, 3) with NaN: whether a joint is within a finger's width of the object."""
    seen, distances = np.isfinite(joints).all(-1), np.full(joints.shape[:2], np.inf)
    if not seen.any():
        return seen.any(1)
    surface = MeshSurface(thing.vertices, thing.faces)
    distances[seen] = surface(thing.to_own_axes(joints)[seen])[0]
    some = joints[seen.any(1)][:: len(joints) // 100 + 1]
    apart = np.linalg.norm(some[:, None] - some[:, :, None], axis=-1)
    return distances.min(1) < 0.08 * np.median(np.nanmax(apart, (1, 2)))


def _other_unit(extent: np.ndarray) -> InputError:
    ratio = extent.max() / _HAND
    return InputError(
        f"The object's mesh is {float(f'{ratio:.2g}'):g} times as long as the hand, so it seems to "
        "be in another unit. Scale its vertices (on the command line, --object-scale), perhaps by "
        f"{10 ** np.round(np.log10(0.7 / max(ratio, 1e-12))):g}."
    )
