"""What the default and the live model learn from: smooth motion, with a tracker's errors.

`sources.generated` calls this when the config's `smooth` is set. Each sequence joins a hand from
`smooth_motion` with the errors of one kind of tracker:

- "filmed": MediaPipe's errors in a film, on the motion that was filmed.
- "borrowed": a film's errors, moved to other motion.
- "fitted": the errors of a hand model that is fitted to each frame, as a headset's is.
- "good": a little white noise, on a hand that makes very brief moves.
- "clean": next to no noise.
- "simulated": none yet. Training adds fresh noise to each batch.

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
from stgae_jax.datasets.signals import Range, log_uniform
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
"""Six points with no bones between them, as loose markers are."""

_AXES = Skeleton([-1] * 3)  # the ends of a rotation's three axes
_OWN_MOTION_SHARE = 0.38  # of the films' errors: they stay on the motion that was filmed
_GOOD_TRACKER_SHARE = 0.2  # of the sequences
_ANIMATED_SHARE = 0.5  # of the clean sequences
# Standard deviations of white noise.
_GOOD_TRACKER_MM = Range(0.3, 1.8)
_NEARLY_CLEAN_MM = Range(1e-4, 0.3)


def tracked_sequences(sampler: MotionSampler, seed: int) -> list[Sequence]:
    """Generate the sequences that the sampler's config asks for, each with a tracker's errors.

    Each has its own random generator, so it depends only on the seed and on its index.
    """
    config = sampler.config
    takes = read_takes(config.films_path) if config.films_path else []
    films = split_errors(takes, config.bias_seconds)
    rngs = (np.random.default_rng([seed, index]) for index in range(config.sequences))
    return [_sequence(rng, sampler, films) for rng in rngs]


def _sequence(rng: Generator, sampler: MotionSampler, films: list[Errors]) -> Sequence:
    """Draw one sequence: a hand in one of the layouts, loose markers, or a rotation's axes."""
    config = sampler.config
    is_loose, is_rotation = rng.random(2) < (config.loose_share, config.axes_share)
    layout = str(rng.choice(config.layouts))
    fps = float(rng.choice(config.rates))
    if is_rotation:
        axes, error = turning_axes(rng, sampler.at_any_pace(rng, config.frames, fps))
        errors = Errors(axes, bias=0 * axes, jitter=error, score=np.ones(len(axes)), fps=fps)
        return _as_sequence(_AXES, errors, brief=False)

    tracker = _draw_tracker(rng, sampler, has_films=bool(films))
    errors = _tracked_hand(rng, sampler, films, tracker, fps)
    # (N, 21): each point of the result, as weights of MediaPipe's 21.
    blends = np.eye(21)[rng.permutation(21)[: len(LOOSE)]] if is_loose else blends_of(layout)
    errors = errors._replace(
        truth=blends @ errors.truth, bias=blends @ errors.bias, jitter=blends @ errors.jitter
    )
    skeleton = LOOSE if is_loose else Skeleton.named(layout)
    return _as_sequence(skeleton, errors, brief=tracker in ("good", "clean"))


def _draw_tracker(rng: Generator, sampler: MotionSampler, has_films: bool) -> str:
    """Draw the name of the kind of tracker whose errors a sequence gets.

    The chance that the other kinds' shares leave goes to "simulated".
    """
    config = sampler.config
    shares = {
        "filmed": has_films * config.films_share * _OWN_MOTION_SHARE,
        "borrowed": has_films * config.films_share * (1 - _OWN_MOTION_SHARE),
        "fitted": config.fitted_share,
        "clean": config.clean_share,
        "good": _GOOD_TRACKER_SHARE,
    }
    drawn = np.searchsorted(np.cumsum([*shares.values()]), rng.random())
    return [*shares, "simulated"][drawn]


def _tracked_hand(
    rng: Generator, sampler: MotionSampler, films: list[Errors], tracker: str, fps: float
) -> Errors:
    """Draw a 21-point hand whose moves suit the kind of `tracker`, with that tracker's errors.

    A "filmed" hand keeps its film's frame rate in place of `fps`.
    """
    config = sampler.config
    if tracker == "filmed":
        return as_filmed(rng, films, config.frames)
    draw_hand = sampler.with_brief_moves if tracker == "good" else sampler.at_any_pace
    hand = draw_hand(rng, config.frames, fps)
    shares = config.tremor_share, config.pinch_share, config.distorted_share, _ANIMATED_SHARE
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
        "good": rng.uniform(*_GOOD_TRACKER_MM),
        "clean": log_uniform(rng, *_NEARLY_CLEAN_MM),
        "simulated": 0,
    }
    white_noise = levels[tracker] * rng.standard_normal(hand.shape)
    return Errors(hand, bias=0 * hand, jitter=white_noise, score=np.ones(len(hand)), fps=fps)


def _as_sequence(skeleton: Skeleton, errors: Errors, brief: bool) -> Sequence:
    """Make a sequence whose motion is the truth plus the bias, with the jitter among its extras."""
    extras = {
        "error": errors.jitter,
        "score": errors.score,
        "bias": np.linalg.norm(errors.bias, axis=-1).mean(1),
        "brief": np.full(len(errors.score), brief),
    }
    views = (errors.truth + errors.bias)[None].astype(np.float32)
    extras = {name: x.astype(np.float32) for name, x in extras.items()}
    return Sequence(views, skeleton, errors.fps, extras=extras)
