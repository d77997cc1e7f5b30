"""Clean a hand against the object that it holds: `denoise_grasp`, and `stgae denoise --object`.

The hand is first cleaned by the default model, which sees no object. `against_object` then fits the
physical hand, removes a constant offset (`offsets`), runs GeneOH's three stages (`method`), and
fits the hand again so that it keeps out of the mesh (`contact_fit`).

Those steps work in canonical axes: the object's own, about its centre, scaled and mirrored so that
the hand is a left one of the standard size in mm. A frame's nearness goes from 0, where the object
is too far away to matter, to 1, where the steps' result is used whole.
"""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool
from numpy.typing import ArrayLike
from scipy import ndimage
from tqdm import tqdm

from stgae_jax.errors import InputError, check_number
from stgae_jax.formats.recording import Recording
from stgae_jax.interface import Framing
from stgae_jax.kinematics.anatomy import HAND_LENGTH, Shape, size_of, standard_size
from stgae_jax.kinematics.fitting import can_fit, fit, hand_layout
from stgae_jax.kinematics.hand import Hand
from stgae_jax.kinematics.solver import HandPose
from stgae_jax.methods.geneoh.contact_fit import FINGERTIPS, fit_with_contacts
from stgae_jax.methods.geneoh.method import MOST_SAMPLES, WINDOW, GeneOHConfig, run_stages
from stgae_jax.methods.geneoh.offsets import OFFSET_SIZE, NormalEquations, offset_by
from stgae_jax.methods.geneoh.representation import FPS, Scene, contact_points
from stgae_jax.models.weights import Model, open_method
from stgae_jax.models.windows import Tiling
from stgae_jax.motion.clock import FPS_RANGE, resample
from stgae_jax.motion.layouts import HAND_LAYOUTS, blends_of
from stgae_jax.motion.missing import as_numbers, find_lost, find_missing
from stgae_jax.motion.moving_object import MeshSurface, MovingObject
from stgae_jax.motion.shapes import NumpyMotion, shape_checked
from stgae_jax.motion.skeleton import Skeleton, check_motion, layout_name
from stgae_jax.pipeline.points import denoise
from stgae_jax.system import PathLike

_FRAMING = Framing(WINDOW, overlap=WINDOW // 2)
_SAMPLES_AT_ONCE = 50  # on an accelerator. A CPU gains nothing from a batch, and takes one.
_FINGERTIP_WEIGHT = 2  # in the last fit, beside 1 for the other joints

_NEAR = 30.0  # mm from the nearest joint to the object, within which nearness is 1
_FAR = 60.0  # mm beyond which it is 0
_NEARNESS_MARGIN = 0.25  # seconds by which nearness extends before and after
_TOUCHING_SHARE = 0.08  # of the hand's span: about a finger's width

# A mesh's longest side, in mm. Outside the first two, it is taken to be in another unit.
_SMALLEST_OBJECT = 20.0
_LARGEST_OBJECT = 5000.0
_LARGE_OBJECT = 500.0  # from here on, so is a mesh that swallows the hand
_SWALLOWED_DISTANCE = 25.0  # mm from the surface, at which a hand within the mesh touches nothing
_USUAL_OBJECT = 0.7  # hand lengths, which the advice on a mesh's scale aims at

_SAMPLE_SPACING = 3.0  # mm between the surface points that contact points are chosen from
_SAMPLE_COUNTS = (2000, 60_000)  # the fewest and most of those points

_MOST_OFFSET_WINDOWS = 32
# Real fingers look like a small offset, and drift looks like a brief one. So an offset is ignored
# below the first number of each range, and applied whole above the second.
_OFFSET_SIZE_RAMP = (8.0, 11.0)  # mm by which it moves the joints
_OFFSET_TIME_RAMP = (5.0, 10.0)  # seconds that the hand spends near the object


class Settings(NamedTuple):
    """These settings say how the stages run. The evaluation varies them to leave stages out."""

    # The share of its usual noise at which each of the three stages starts. 0 leaves it out.
    strengths: tuple[float, ...] = (1.0, 1.0, 1.0)
    offset_levels: tuple[float, ...] = (8.0, 5.0)  # mm of noise, in each of OffsetDiff's steps
    radius_scale: float = 0.6  # the share of a finger's radius that does not give way


class CanonicalGrasp(NamedTuple):
    """This holds a fitted hand and its object in canonical axes, and the way back from them.

    A canonical point p lies at `p * scale + centre` in the mesh's own axes and unit.
    """

    hand: Hand  # as fitted, in the recording's unit and axes
    scale: np.ndarray  # (3,), negative in x for a right hand
    centre: np.ndarray  # (3,)
    shape: Shape  # the hand's proportions, at the standard size
    hand_pose: HandPose
    surface: MeshSurface
    samples: tuple[np.ndarray, np.ndarray]  # points on the surface, and their normals
    distances: np.ndarray  # (T,) signed, from the surface to the nearest joint
    rotations: np.ndarray  # (T, 3, 3) of the object, in a world that is scaled and mirrored alike
    translations: np.ndarray  # (T, 3) likewise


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
        key: a JAX PRNG key, to draw one of many plausible answers. Without one, the answer is
            always the same, and the shipped model adds no noise.
        skeleton: a hand layout, or its name.
        samples: with a key, draw so many answers for each window of about 3 seconds, and keep the
            one nearest to `joints`.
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
    motion = as_numbers(joints)
    layout = hand_layout(skeleton)
    check_motion(motion.shape, Skeleton.named(layout))
    if not isinstance(moving_object, MovingObject):
        raise InputError(
            "The object must be a MovingObject(vertices, faces, rotations, translations)."
        )
    moving_object.check_frames(len(motion))
    opened = open_method(model, GeneOHConfig)
    fps = check_number("fps", fps, *FPS_RANGE)
    keys = sample_keys(key, samples)
    clean = denoise(motion, layout, fps, max_gap=None)
    return against_object(opened, motion, clean, layout, moving_object, fps, keys, progress)


def grasp_recording(
    recording: Recording,
    moving_object: MovingObject,
    seed: int,
    samples: int,
    model: PathLike,
    tracked: Recording,
) -> Recording:
    """Clean each hand of a denoised recording against the object, for `stgae denoise --object`.

    Args:
        recording: what the default model made of a file. Each of its clips is cleaned apart.
        moving_object: its mesh, and one pose for each frame.
        seed: of the noise that the stages add.
        samples: draw so many answers for each window, and keep the one nearest to `tracked`.
        model: the shipped GeneOH, or a run's folder.
        tracked: the file as it was read, with the same frames and points.

    Returns:
        The recording with new joints, and a note on how often each hand touches the object.

    Raises:
        InputError: if the recording has no hand of a known layout, or no frame rate.
    """
    hands = [part for part in recording.parts if layout_name(part.skeleton) in HAND_LAYOUTS]
    if not hands or recording.fps is None:
        raise InputError("--object needs a hand and its rate: give --skeleton and --fps.")
    opened = open_method(model, GeneOHConfig)
    keys = sample_keys(jax.random.key(seed), samples)
    joints = recording.joints.copy()
    given = tracked.joints
    if recording.events is not None:
        # Where cleaning found the other hand or a false detection, the input says nothing.
        given = np.where(recording.events[..., None] > 0, np.nan, given)
    notes = []
    for part in hands:
        layout = str(layout_name(part.skeleton))
        before = recording.joints[:, part.points]
        for clip in recording.clips:
            poses = moving_object.rotations[clip], moving_object.translations[clip]
            clip_object = MovingObject(moving_object.vertices, moving_object.faces, *poses)
            hand = given[clip, part.points], before[clip]
            joints[clip, part.points] = against_object(
                opened, *hand, layout, clip_object, recording.fps, keys, progress=True
            )
        after = joints[:, part.points]
        near = (np.abs(after - before) > 0).any((1, 2)).mean()  # only near frames are changed
        touch = touching(after, moving_object).mean()
        advice = "" if touch else " If it should, check the unit and axes of the mesh and poses."
        notes.append(
            f"The {part.name} is near the object in {near:.0%} of the frames, and touches it in "
            f"{touch:.0%}.{advice}"
        )
    return replace(recording, joints=joints, notes=(*recording.notes, *notes))


def sample_keys(key: jax.Array | None, samples: int) -> list[jax.Array | None]:
    """Return a PRNG key for each sample, or `[None]` if there is no key to draw them from.

    The first keys do not depend on how many there are.

    Raises:
        InputError: if `samples` is no whole number from 1 to 1000, or `key` is no PRNG key.
    """
    if check_number("samples", samples, 1, MOST_SAMPLES) % 1:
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
    tracked: NumpyMotion,
    clean: NumpyMotion,
    layout: str,
    moving_object: MovingObject,
    fps: float,
    keys: list[jax.Array | None],
    progress: bool = False,
    settings: Settings = Settings(),  # noqa: B008
) -> NumpyMotion:
    """Correct a denoised hand in the frames where it is near the object.

    Args:
        model: a GeneOH model.
        tracked: the noisy input, in any unit. It serves only to choose among samples.
        clean: what the default model made of it. What that lacks stays missing.
        layout: the name of its hand layout.
        moving_object: the mesh and its T poses, in the same unit and axes.
        fps: frames per second.
        keys: from `sample_keys`. The stages run once for each, and of each window the sample
            nearest to `tracked` is kept, as in the paper's Section 4.1.
        progress: show a bar.
        settings: how the stages run.

    Returns:
        The joints in the same unit and axes. Far from the object they are unchanged.
    """
    if not can_fit(find_missing(clean), layout).any():
        return clean
    grasp = canonical_grasp(clean, layout, moving_object)
    nearness = _nearness(grasp, fps)
    near = np.flatnonzero(nearness > 0)
    if not near.size:
        return clean

    frames_at_model_rate = max(round((len(clean) - 1) * FPS / fps), 0) + 1
    tiling = Tiling(frames_at_model_rate, _FRAMING)
    start = grasp.hand_pose.points(grasp.shape)
    start = _without_offset(model, grasp, start, tiling, nearness, settings)
    given = _canonical_input(tracked, grasp, moving_object)
    correction = _correction(model, grasp, start, given, tiling, nearness, keys, settings, progress)

    targets = (start + correction)[near]
    weights = np.ones((len(near), 21))
    weights[:, FINGERTIPS] = _FINGERTIP_WEIGHT
    first_fit = grasp.hand_pose.at(near)
    last_fit = fit_with_contacts(
        first_fit, targets, weights, grasp.shape, grasp.surface, settings.radius_scale
    )

    # Go back from canonical axes to the mesh's own, and then to the recording's.
    hand = grasp.hand.at(near)
    rotation = hand.mirror[:, None] * last_fit.rotation * hand.mirror
    position = last_fit.position * grasp.scale + grasp.centre
    held = replace(hand, angles=last_fit.angles, position=position, rotation=rotation).joints()
    held = held @ moving_object.rotations[near].mT + moving_object.translations[near, None]
    result = clean.copy()
    result[near] += nearness[near, None, None] * hand.is_on_hand[:, None] * (held - clean[near])
    return result


def _nearness(grasp: CanonicalGrasp, fps: float) -> np.ndarray:
    """Return (T,) weights that go smoothly from 0, far from the object or unseen, to 1 near it."""
    nearness = np.clip((_FAR - grasp.distances) / (_FAR - _NEAR), 0, 1) * grasp.hand.seen
    widened = ndimage.maximum_filter1d(nearness, 2 * round(_NEARNESS_MARGIN * fps) + 1)
    return ndimage.gaussian_filter1d(widened, _NEARNESS_MARGIN * fps / 3, mode="nearest")


def _without_offset(
    model: Model,
    grasp: CanonicalGrasp,
    joints: np.ndarray,
    tiling: Tiling,
    nearness: np.ndarray,
    settings: Settings,
) -> np.ndarray:
    """Remove from (T, 21, 3) canonical joints the one constant offset that OffsetDiff finds.

    It is estimated from windows all over the recording. If it is small, or the hand is near the
    object only briefly, it is removed in part or not at all.
    """
    seconds_near = nearness.mean() * tiling.frames / FPS
    share_by_time = np.interp(seconds_near, _OFFSET_TIME_RAMP, (0, 1))
    if not (share_by_time and settings.offset_levels and "offset" in model.variables["params"]):
        return joints
    frames = np.linspace(0, len(joints) - 1, tiling.frames).round().astype(int)
    windows = [x for x in frames[tiling.indices(tiling.starts)] if nearness[x].any()]
    windows = windows[:: len(windows) // _MOST_OFFSET_WINDOWS + 1]
    scenes = [_scene(grasp, joints[window], window) for window in windows]
    params = jax.device_put(model.variables["params"])
    offset = np.zeros(OFFSET_SIZE, np.float32)
    for level in map(np.float32, settings.offset_levels):
        equations = [
            _offset_equations(model.config, params, scene, np.float32(joints[x]), offset, level)
            for x, scene in zip(windows, scenes, strict=True)
        ]
        # Their mean, not their sum: the windows' errors have much in common.
        pooled = jax.tree.map(lambda *x: np.mean(x, 0), *equations)
        offset += level * np.asarray(pooled.solve())

    # It is applied in pieces of one length, so that all recordings share a compiled program.
    pieces = np.arange(0, len(joints), WINDOW)[:, None] + np.arange(WINDOW)
    moved = [
        _offset_by(np.float32(joints[piece]), np.float32(grasp.rotations[piece]), offset)
        for piece in np.minimum(pieces, len(joints) - 1)
    ]
    change = np.concatenate(moved)[: len(joints)] - joints
    size = np.average(np.linalg.norm(change, axis=-1).mean(1), weights=nearness)
    share_by_size = np.interp(size, _OFFSET_SIZE_RAMP, (0, 1))
    return joints + float(share_by_time * share_by_size) * change


@partial(jax.jit, static_argnums=0)
def _offset_equations(
    config: Any, params: Any, scene: Scene, joints: jax.Array, offset: jax.Array, level: jax.Array
) -> NormalEquations:
    """Apply the offset found so far to one window, and return the equations of what remains."""
    trajectory = offset_by(joints, scene.rotations, offset) - scene.points.mean(0)
    return config.offset_equations(params, scene, trajectory, level)


def _scene(grasp: CanonicalGrasp, joints: np.ndarray, frames: np.ndarray) -> Scene:
    """Return one window's scene: the object's poses in `frames`, and its points near `joints`."""
    path = grasp.translations[frames]
    points, normals = contact_points(joints, *grasp.samples)
    # The path starts at zero, so that float32 stays precise however far away the origin is.
    return jax.tree.map(np.float32, Scene(grasp.rotations[frames], path - path[0], points, normals))


def _canonical_input(
    tracked: np.ndarray, grasp: CanonicalGrasp, moving_object: MovingObject
) -> np.ndarray:
    """Return the (T, N, 3) tracked joints in canonical axes, to be compared with samples.

    They are NaN where a point is lost or not on the hand. Each has lost the constant offset
    by which the layout's point lies off its blend of the 21 joints.
    """
    hand = grasp.hand
    usable = ~find_lost(tracked, Skeleton.named(hand.layout)) & hand.is_on_hand
    from_fit = np.where(usable[..., None], tracked - hand.joints(), np.nan)
    fitted = blends_of(hand.layout) @ grasp.hand_pose.points(grasp.shape)
    return fitted + from_fit @ moving_object.rotations / grasp.scale


def _correction(
    model: Model,
    grasp: CanonicalGrasp,
    joints: np.ndarray,
    given: np.ndarray,
    tiling: Tiling,
    nearness: np.ndarray,
    keys: list[jax.Array | None],
    settings: Settings,
    progress: bool,
) -> np.ndarray:
    """Return what the three stages would add to the (T, 21, 3) canonical joints.

    The joints are resampled to about 30 fps. The stages run once for each key on each window in
    which the hand is near the object. Of each window, the sample nearest to `given`, which is from
    `_canonical_input`, is kept. Those corrections are cross-faded and resampled back.
    """
    places = np.linspace(0, len(joints) - 1, tiling.frames)
    resampled = resample(joints, places, 1)
    nearest_frames = places.round().astype(int)
    params = jax.device_put(model.variables["params"])
    blends = blends_of(grasp.hand.layout)
    size = 1 if jax.default_backend() == "cpu" else _SAMPLES_AT_ONCE
    key_batches: list[jax.Array | None] = [None]
    if drawn := [key for key in keys if key is not None]:
        key_batches = [jnp.stack(drawn[i : i + size]) for i in range(0, len(drawn), size)]

    total = np.zeros_like(resampled)
    windows = list(zip(tiling.starts, tiling.indices(tiling.starts), strict=True))
    for start, window in tqdm(windows, "Grasp", leave=False, disable=not progress):
        frames = nearest_frames[window]
        if not nearness[frames].any():
            continue
        scene = _scene(grasp, resampled[window], frames)
        world = resampled[window] @ scene.rotations.swapaxes(1, 2) + scene.translations[:, None]
        inputs = np.float32(world), scene, np.array(settings.strengths, np.float32)
        corrections = np.concatenate(
            [_samples(model.config, params, batch, start, *inputs) for batch in key_batches]
        )
        misses = blends @ (resampled[window] + corrections) - given[frames]
        distances = np.nansum(np.linalg.norm(misses, axis=-1), -1) @ nearness[frames]
        tiling.overlap_add(total, start[None], corrections[distances.argmin(), None])
    return resample(total, np.linspace(0, tiling.frames - 1, len(joints)), 3)


@partial(jax.jit, static_argnums=0)
def _samples(
    config: Any, params: Any, keys: jax.Array | None, first_frame: jax.Array, *inputs: Any
) -> jax.Array:
    """Return (K, T, 21, 3) corrections of one window: one for each of K keys, or one for None.

    `first_frame` gives each window noise of its own, and `inputs` are the rest of `run_stages`'s.
    """
    if keys is None:
        return run_stages(config, params, None, *inputs)[None]
    return jax.vmap(
        lambda key: run_stages(config, params, jax.random.fold_in(key, first_frame), *inputs)
    )(keys)


_offset_by = jax.jit(offset_by)


def canonical_grasp(joints: np.ndarray, layout: str, moving_object: MovingObject) -> CanonicalGrasp:
    """Fit the physical hand to (T, N, 3) joints, and bring it and the object into canonical axes.

    Raises:
        InputError: if the mesh's size beside the hand's suggests that it is in another unit.
    """
    hand = fit(joints, layout)
    mirror = hand.mirror
    scale = float(size_of(hand.shape)) * mirror
    used_vertices = moving_object.vertices[np.unique(moving_object.faces)]
    centre = (used_vertices.min(0) + used_vertices.max(0)) / 2
    extent = np.ptp(used_vertices, axis=0) / np.abs(scale)
    if not _SMALLEST_OBJECT < extent.max() < _LARGEST_OBJECT:
        raise _wrong_unit_error(extent)

    surface = MeshSurface((moving_object.vertices - centre) / scale, moving_object.faces)
    hand_pose = HandPose(
        (moving_object.to_own_axes(hand.position[:, None])[:, 0] - centre) / scale,
        mirror[:, None] * (moving_object.rotations.swapaxes(1, 2) @ hand.rotation) * mirror,
        hand.angles,
    )
    shape = standard_size(hand.shape)
    points = hand_pose.points(shape)
    distances = surface(points)[0].min(1)
    # A mesh that is ten times too large swallows the hand, which then touches nothing.
    mostly_within = (np.abs(points.mean(1)) < extent / 2).all(1)[hand.seen].mean() > 0.5
    if (
        extent.max() > _LARGE_OBJECT
        and mostly_within
        and np.median(np.abs(distances[hand.seen])) > _SWALLOWED_DISTANCE
    ):
        raise _wrong_unit_error(extent)

    # Half of the bounding box's area stands for the mesh's.
    box_area = 2 * extent @ np.roll(extent, 1)
    sample_count = int(np.clip(box_area / _SAMPLE_SPACING**2 / 2, *_SAMPLE_COUNTS))
    return CanonicalGrasp(
        hand=hand,
        scale=scale,
        centre=centre,
        shape=shape,
        hand_pose=hand_pose,
        surface=surface,
        samples=surface.samples(sample_count),
        distances=distances,
        rotations=mirror[:, None] * moving_object.rotations * mirror,
        translations=(moving_object.rotations @ centre + moving_object.translations) / scale,
    )


@shape_checked
def touching(joints: NumpyMotion, moving_object: MovingObject) -> Bool[np.ndarray, " T"]:
    """Return for each frame whether a joint is within a finger's width of the object, or inside.

    The joints are in the object's unit, whatever that is. NaN marks a missing one.
    """
    seen = np.isfinite(joints).all(-1)
    if not seen.any():
        return seen.any(1)
    surface = MeshSurface(moving_object.vertices, moving_object.faces)
    distances = np.full(joints.shape[:2], np.inf)
    distances[seen] = surface(moving_object.to_own_axes(joints)[seen])[0]
    # The hand's span is the greatest distance between two joints, measured in up to 100 frames.
    poses = joints[seen.any(1)][:: len(joints) // 100 + 1]
    between_joints = np.linalg.norm(poses[:, None] - poses[:, :, None], axis=-1)
    span = np.median(np.nanmax(between_joints, (1, 2)))
    return distances.min(1) < _TOUCHING_SHARE * span


def _wrong_unit_error(extent: np.ndarray) -> InputError:
    """Return the error for a mesh with these sides in mm, which suggests a power of ten to try."""
    ratio = extent.max() / HAND_LENGTH
    rounded_ratio = float(f"{ratio:.2g}")
    suggested_scale = 10 ** np.round(np.log10(_USUAL_OBJECT / max(ratio, 1e-12)))
    return InputError(
        f"The object's mesh is {rounded_ratio:g} times as long as the hand, so it seems to "
        "be in another unit. Scale its vertices (on the command line, --object-scale), perhaps by "
        f"{suggested_scale:g}."
    )
