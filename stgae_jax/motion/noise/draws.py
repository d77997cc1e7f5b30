"""Random building blocks of noise."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from stgae_jax.motion.shapes import Mask
from stgae_jax.motion.skeleton import Skeleton, ancestry

_LEAD = 256  # frames before the first in which a span may have begun


def log_uniform(key: Array, *ranges: tuple[float, float]) -> Array:
    """One number from each (low, high) range. A single draw compiles faster than many."""
    low, high = jnp.log(jnp.array(ranges)).T
    return jnp.exp(jax.random.uniform(key, (len(ranges),), minval=low, maxval=high))


def coloured(
    key: Array, shape: tuple[int, ...], fps: Array, hertz: ArrayLike, slope: ArrayLike
) -> Array:
    """Unit noise along the first axis, whose amplitude falls as f^-slope above `hertz`."""
    return with_colour(jax.random.normal(key, shape[::-1]).T, fps, hertz, slope)


def with_colour(white: Array, fps: Array, hertz: ArrayLike, slope: ArrayLike) -> Array:
    """Let white noise fall as f^-slope above `hertz`, along the first axis, at the same power."""
    frequencies = jnp.fft.rfftfreq(len(white)) * fps
    gain = (1 + (frequencies / hertz) ** 2) ** (slope / -2)
    return jnp.fft.irfft(jnp.fft.rfft(white.T) * gain, len(white)).T / jnp.sqrt(jnp.mean(gain**2))


def spans(key: Array, frames: int, fps: Array, per_second: ArrayLike, longest: ArrayLike) -> Array:
    """(T, S) booleans: S events of up to `longest` seconds. Those beyond the rate are empty."""
    slots = frames // 6 + 1
    start, duration, chance = jax.random.uniform(key, (3, slots))
    duration = jnp.maximum(1, (0.1 + 0.9 * duration) * longest * fps)
    start = start * (frames + duration) - duration
    happens = chance * slots < per_second * (frames + duration) / fps
    time = jnp.arange(frames)[:, None]
    return happens & (start <= time) & (time < start + duration)


def branches(key: Array, skeleton: Skeleton, count: int, whole: ArrayLike = 0.0) -> Array:
    """(count, N) booleans: a joint and all beyond it, or with the chance `whole`, every joint."""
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
    """(T, N) booleans: random branches, each for a random span."""
    span_key, branch_key = jax.random.split(key)
    when = spans(span_key, frames, fps, per_second, longest)
    who = branches(branch_key, skeleton, when.shape[1], whole)
    return when.astype(float) @ who.astype(float) > 0


def lost_spans(
    key: Array, shape: tuple[int, int], fps: Array, share: Array, seconds: tuple[float, float]
) -> Mask:
    """(T, N) booleans: each joint on its own, in spans that cover about `share` of the frames."""
    frames = jnp.arange(-_LEAD, shape[0])[:, None]
    begins, lengths = jax.random.uniform(key, (2, len(frames), shape[1]))
    shortest, longest = seconds[0] * fps, seconds[1] * fps
    # Spans begin at random and may overlap, so what stays seen falls exponentially.
    rate = -jnp.log1p(-share) / ((shortest + longest) / 2)
    ends = frames + jnp.round(shortest + lengths * (longest - shortest))
    return (jax.lax.cummax(jnp.where(begins < rate, ends, -_LEAD)) > frames)[_LEAD:]
