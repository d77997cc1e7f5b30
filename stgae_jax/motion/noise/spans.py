"""Joints that are lost for a long time, as markers behind a body are."""

import jax
import jax.numpy as jnp
from jax import Array

_LEAD = 256  # frames before the first in which a span may have begun


def lost_spans(
    key: Array, shape: tuple[int, int], fps: Array, share: Array, seconds: tuple[float, float]
) -> Array:
    """(T, N) booleans: each joint on its own, in spans that cover about `share` of the frames."""
    frames = jnp.arange(-_LEAD, shape[0])[:, None]
    begins, lengths = jax.random.uniform(key, (2, len(frames), shape[1]))
    shortest, longest = seconds[0] * fps, seconds[1] * fps
    # Spans begin at random and may overlap, so what stays seen falls exponentially.
    rate = -jnp.log1p(-share) / ((shortest + longest) / 2)
    ends = frames + jnp.round(shortest + lengths * (longest - shortest))
    return (jax.lax.cummax(jnp.where(begins < rate, ends, -_LEAD)) > frames)[_LEAD:]
