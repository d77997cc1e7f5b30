"""The random building blocks of simulated noise: its strength, its spectrum, and when it strikes.

A "span" is a run of frames, a "branch" is a joint with all its descendants, and an "episode" is one
branch during one span. All shapes are fixed, so that everything runs under `jit` and `vmap`.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from stgae_jax.motion.shapes import Mask
from stgae_jax.motion.skeleton import Skeleton, ancestry

_LEAD = 256  # frames before the first in which a span may have begun
_FRAMES_PER_SPAN = 6  # a clip has room for one span in so many frames


def log_uniform(key: Array, *ranges: tuple[float, float]) -> Array:
    """Draw one number from each (low, high) range, uniformly in its logarithm, as a 1D array.

    Callers draw all their parameters at once, since a single draw compiles faster than many.
    """
    low, high = jnp.log(jnp.array(ranges)).T
    return jnp.exp(jax.random.uniform(key, (len(ranges),), minval=low, maxval=high))


def coloured(
    key: Array, shape: tuple[int, ...], fps: Array, hertz: ArrayLike, slope: ArrayLike
) -> Array:
    """Draw Gaussian noise of about unit variance that is correlated in time, the first axis.

    Its spectrum is flat up to `hertz`, and above that its amplitude falls as f^-slope.
    """
    return with_colour(jax.random.normal(key, shape[::-1]).T, fps, hertz, slope)


def with_colour(white: Array, fps: Array, hertz: ArrayLike, slope: ArrayLike) -> Array:
    """Low-pass white noise along time, the first axis, and keep its power about the same.

    The gain at the frequency f is proportional to (1 + (f / hertz)²)^(-slope / 2).
    """
    frequencies = jnp.fft.rfftfreq(len(white)) * fps
    gain = (1 + (frequencies / hertz) ** 2) ** (slope / -2)
    return jnp.fft.irfft(jnp.fft.rfft(white.T) * gain, len(white)).T / jnp.sqrt(jnp.mean(gain**2))


def spans(key: Array, frames: int, fps: Array, per_second: ArrayLike, longest: ArrayLike) -> Array:
    """Draw random spans of time, as (T, S) booleans in which each column marks one span's frames.

    Spans begin at a mean rate of `per_second`, and last from a tenth of `longest` seconds to all of
    it, but at least one frame. They may overlap, or reach beyond the clip. S depends only on the
    number of frames, and the columns that the rate does not need are empty.
    """
    count = frames // _FRAMES_PER_SPAN + 1
    start_draw, duration_draw, chance_draw = jax.random.uniform(key, (3, count))
    duration = jnp.maximum(1, (0.1 + 0.9 * duration_draw) * longest * fps)
    # A span may begin before the clip, so that the first frames are hit as often as any others.
    start = start_draw * (frames + duration) - duration
    expected = per_second * (frames + duration) / fps
    happens = chance_draw * count < expected
    time = jnp.arange(frames)[:, None]
    return happens & (start <= time) & (time < start + duration)


def branches(key: Array, skeleton: Skeleton, count: int, whole: ArrayLike = 0.0) -> Array:
    """Draw `count` random branches, as (count, N) booleans: a joint with all its descendants.

    With the chance `whole`, a row marks every joint instead.
    """
    which, chance = jax.random.uniform(key, (2, count))
    joint = (which * len(skeleton)).astype(int)
    beyond = jnp.asarray(ancestry(skeleton)).T[joint]
    # A root stands for itself alone, so that roots are lost too.
    alone = jnp.arange(len(skeleton)) == joint[:, None]
    is_root = jnp.array(skeleton.parents)[joint, None] < 0
    return jnp.where(is_root, alone, beyond) | (chance < whole)[:, None]


def episodes(
    key: Array,
    frames: int,
    skeleton: Skeleton,
    fps: Array,
    per_second: ArrayLike,
    longest: ArrayLike,
    whole: ArrayLike = 0.0,
) -> Mask:
    """Mark random branches of the skeleton, each for a random span, as (T, N) booleans.

    Args:
        key: the PRNG key.
        frames: the clip's length, T.
        skeleton: the joints' hierarchy.
        fps: frames per second.
        per_second: the mean rate at which episodes begin.
        longest: the seconds that an episode lasts at most.
        whole: the chance that an episode takes every joint.
    """
    span_key, branch_key = jax.random.split(key)
    when = spans(span_key, frames, fps, per_second, longest)
    which_joints = branches(branch_key, skeleton, when.shape[1], whole)
    return when.astype(float) @ which_joints.astype(float) > 0


def lost_spans(
    key: Array, shape: tuple[int, int], fps: Array, share: Array, seconds: tuple[float, float]
) -> Mask:
    """Draw gaps for each joint independently, as (T, N) booleans that are true where it is lost.

    Args:
        key: the PRNG key.
        shape: (T, N).
        fps: frames per second.
        share: the share of the samples that is lost, on average.
        seconds: the shortest and the longest duration of a gap. Gaps that overlap are longer.
    """
    frames = jnp.arange(-_LEAD, shape[0])[:, None]
    begins, lengths = jax.random.uniform(key, (2, len(frames), shape[1]))
    shortest, longest = seconds[0] * fps, seconds[1] * fps
    # Spans begin at random and may overlap, so what stays seen falls exponentially.
    rate = -jnp.log1p(-share) / ((shortest + longest) / 2)
    ends = frames + jnp.round(shortest + lengths * (longest - shortest))
    lost_until = jax.lax.cummax(jnp.where(begins < rate, ends, -_LEAD))
    return (lost_until > frames)[_LEAD:]
