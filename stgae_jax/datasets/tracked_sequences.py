"""What the default and the live model learn from: smooth motion, with a tracker's errors.

Beside its true motion, each sequence has these extras, with time as the first axis:

- `error`, which a tracker adds. Where it is all zeros, training adds simulated noise.
- `score`, the tracker's own, or ones.
- `bias`, the mm of slow error that count as truth.
- `brief`, 1 if the tracker is so good that even the briefest moves must stay.
"""

import numpy as np
from numpy.random import Generator

from stgae_jax.datasets.film.takes import read_takes
from stgae_jax.datasets.generator import distorted
from stgae_jax.datasets.smooth_motion import (
    MotionSampler,
    keyframed,
    with_pinches,
    with_straight_tremor,
)
from stgae_jax.datasets.tracker_errors import Errors, as_filmed, borrowed, fitted, split_errors
from stgae_jax.datasets.turning_axes import turning_axes
from stgae_jax.datasets.windows import Sequence
from stgae_jax.motion.layouts import blends_of
from stgae_jax.motion.skeleton import Skeleton

LOOSE = Skeleton([-1] * 6)
_AXES = Skeleton([-1] * 3)
_OWN_MOTION = 0.38  # the share of a tracker's errors that stay on the motion that was filmed
_BRIEF_SHARE = 0.2  # of the sequences: brief moves, under a good tracker's white noise
_GOOD_TRACKER = 0.3, 1.8  # mm of white noise
_NEARLY_CLEAN = 1e-4, 0.3  # likewise


def tracked_sequences(sampler: MotionSampler, seed: int) -> list[Sequence]:
    """Make the sequences that the sampler's config asks for."""
    config = sampler.config
    takes = read_takes(config.films_path) if config.films_path else []
    films = split_errors(takes, config.bias_seconds)
    rngs = (np.random.default_rng([seed, index]) for index in range(config.sequences))
    return [_sequence(rng, sampler, films) for rng in rngs]


def _sequence(rng: Generator, sampler: MotionSampler, films: list[Errors]) -> Sequence:
    config = sampler.config
    loose, axes = rng.random(2) < (config.loose_share, config.axes_share)
    layout, fps = str(rng.choice(config.layouts)), float(rng.choice(config.rates))
    if axes:
        joints, error = turning_axes(rng, sampler.at_any_pace(rng, config.frames, fps))
        return _packed(_AXES, Errors(joints, 0 * joints, error, np.ones(len(joints)), fps), False)
    tracker = _draw_tracker(rng, sampler, bool(films))
    errors = _tracked_hand(rng, sampler, films, tracker, fps)
    blends = np.eye(21)[rng.permutation(21)[: len(LOOSE)]] if loose else blends_of(layout)
    errors = Errors(
        blends @ errors.truth, blends @ errors.bias, blends @ errors.jitter, *errors[3:]
    )
    return _packed(LOOSE if loose else Skeleton.named(layout), errors, tracker in ("good", "clean"))


def _draw_tracker(rng: Generator, sampler: MotionSampler, has_films: bool) -> str:
    """Draw where a sequence's errors come from. What the shares leave is simulated noise."""
    config = sampler.config
    shares = {
        "filmed": has_films * config.films_share * _OWN_MOTION,
        "borrowed": has_films * config.films_share * (1 - _OWN_MOTION),
        "fitted": config.fitted_share,
        "clean": config.clean_share,
        "good": _BRIEF_SHARE,
    }
    return [*shares, "simulated"][np.searchsorted(np.cumsum([*shares.values()]), rng.random())]


def _tracked_hand(
    rng: Generator, sampler: MotionSampler, films: list[Errors], tracker: str, fps: float
) -> Errors:
    config = sampler.config
    if tracker == "filmed":
        return as_filmed(rng, films, config.frames)
    move = sampler.with_brief_moves if tracker == "good" else sampler.at_any_pace
    hand = move(rng, config.frames, fps)
    shares = config.tremor_share, config.pinch_share, config.distorted_share, 0.5
    trembles, pinches, is_distorted, is_animated = rng.random(4) < shares
    if trembles:
        hand = with_straight_tremor(rng, hand, fps)
    if pinches and tracker in ("good", "fitted"):
        hand = with_pinches(rng, hand, fps)
    if is_distorted:
        hand = distorted(rng, hand, fps)
    if is_animated and tracker == "clean":
        hand = keyframed(rng, hand, fps)

    if tracker == "borrowed":
        return borrowed(rng, films, hand, fps)
    if tracker == "fitted":
        return fitted(rng, hand, fps)
    levels = {
        "good": rng.uniform(*_GOOD_TRACKER),
        "clean": np.exp(rng.uniform(*np.log(_NEARLY_CLEAN))),
        "simulated": 0,
    }
    hiss = levels[tracker] * rng.standard_normal(hand.shape)
    return Errors(hand, 0 * hand, hiss, np.ones(len(hand)), fps)


def _packed(skeleton: Skeleton, errors: Errors, brief: bool) -> Sequence:
    extras = {
        "error": errors.jitter,
        "score": errors.score,
        "bias": np.linalg.norm(errors.bias, axis=-1).mean(1),
        "brief": np.full(len(errors.score), brief),
    }
    views = (errors.truth + errors.bias)[None].astype(np.float32)
    extras = {name: x.astype(np.float32) for name, x in extras.items()}
    return Sequence(views, skeleton, errors.fps, extras=extras)
