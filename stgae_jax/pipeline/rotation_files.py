"""Cleaning a file of rotations, and the translations that it holds beside them."""

import re
from dataclasses import replace
from functools import partial

import numpy as np

from stgae_jax.formats.recording import Event, Recording
from stgae_jax.kinematics.rotation_forms import as_matrices
from stgae_jax.models.options import SLOWEST_SMOOTHED, Options
from stgae_jax.models.weights import Model
from stgae_jax.motion.empirical_wiener import refined
from stgae_jax.motion.skeleton import Skeleton
from stgae_jax.pipeline import rotations
from stgae_jax.pipeline.clean import Cleaner, clean_prepared, model_cleaner
from stgae_jax.pipeline.prepare import prepare
from stgae_jax.pipeline.recordings import clips_of, event_notes

_POINT = Skeleton([-1])
_MOST_NAMED = 6  # in the summary


def denoise_rotation_file(
    recording: Recording,
    model: Model,
    remove_tremor: bool,
    strength: float,
    max_gap: float | None,
    mend_swaps: bool,
) -> tuple[Recording, list[str]]:
    """Clean what `read_rotations` returned. Returns the result, and a summary's lines."""
    assert recording.rotations
    options = rotations.rotation_options(model, recording.fps, remove_tremor, strength, max_gap)
    given, names = recording.rotations.values, recording.origin.content.rotation_names
    clips, hands = clips_of(recording), rotations.two_hands(names)
    values = rotations.with_hands_put_back(given, hands, clips) if mend_swaps else given
    clean, cuts = rotations.clean_rotations(values, hands, clips, options, model)
    lost, left = (np.isnan(as_matrices(x)[..., 0, 0]) for x in (values, clean))
    # What stays missing keeps the file's own spelling of that.
    clean[left] = values[left]
    traded = ~np.isclose(values, given, 0, 0, equal_nan=True).reshape(len(given), -1).all(1)

    joints = recording.joints.copy()
    cleaner = partial(_clean_translation, model_cleaner(model))
    if joints.shape[1] == 2:  # each hand's translation trades places with its rotations
        joints[traded] = joints[traded, ::-1]
    for point in range(joints.shape[1]):
        prepared = prepare(joints[:, [point]], _POINT, clips, max_gap)
        joints[:, [point]] = clean_prepared(prepared, options._replace(skeleton=_POINT), cleaner)

    groups = dict.fromkeys(re.sub(r"(^|_)\d+(?=_|$)", "", name) for name in names)
    shown = [*filter(None, groups)]
    which = f" ({', '.join(shown[:_MOST_NAMED])}{', …' * (len(shown) > _MOST_NAMED)})" * bool(shown)
    form = recording.origin.content.rotation_forms
    summary = [
        f"{len(joints):,} frames of {len(names)} joints, read as {form}{which}.",
        f"Samples: {np.sum(lost & ~left):,} filled, {left.sum():,} left missing.",
        *[f"Steadied as points: {', '.join(recording.names)}."] * bool(recording.names),
        *event_notes(np.stack([Event.SWAPPED * traded, Event.CUT * cuts], 1)),
    ]
    turned = recording.rotations._replace(values=clean)
    return replace(recording, joints=joints, rotations=turned), summary


def _clean_translation(
    cleaner: Cleaner, options: Options, point: np.ndarray, confidence: np.ndarray
) -> np.ndarray:
    """Clean a (T, 1, 3) point in the same two stages as a rotation: the model, then a filter."""
    clean = cleaner(options, point, confidence)
    is_plain = options.strength == 1 and not options.remove_tremor
    if is_plain and options.fps >= SLOWEST_SMOOTHED and np.isfinite(clean).all():
        return refined(point, clean, options.fps)
    return clean
