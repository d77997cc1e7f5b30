"""Where keys go: a network spreads them over time, and each takes the most telling frame nearby.

It learns from Eq. 10's aim, that the keys rebuild the motion. Each key is a distribution over
frames, so the expected error has a gradient.
"""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stgae_jax.methods.travelnet.network import REACH as MODE_REACH
from stgae_jax.methods.travelnet.network import Modes, around
from stgae_jax.motion.geometry import length
from stgae_jax.motion.shapes import AngleMotion, Scalar, shape_checked

_CHORDS, _DILATIONS = np.array([1, 2, 3, 5, 8]), (1, 2, 4, 8, 1)
REACH = MODE_REACH + sum(_DILATIONS)
_LEAST = 0.002  # radians, under which all motion looks alike


class Places(NamedTuple):
    density: Any  # (T,) of keys, up to a factor
    salience: Any  # (T,) the logit of being a key
    pull: Any  # (T,) the logit lost by a frame that is a whole step from its key's place


class Placer(nn.Module):
    width: int

    @nn.compact
    @shape_checked
    def __call__(self, angles: AngleMotion, modes: Modes) -> Places:
        near = around(angles, _CHORDS[-1]) - angles[:, None]
        before, after = (near[:, _CHORDS[-1] + way * _CHORDS] for way in (-1, 1))
        bends = before + after
        sizes = jnp.hstack([length(before), length(after), length(bends)])
        sizes = jnp.column_stack([sizes, jnp.abs(bends).mean(-1), length(angles - modes.poses)])
        logs = jnp.log(sizes + _LEAST)
        usual = logs.mean(1, keepdims=True)
        h = jnp.column_stack([logs - usual, usual / 2 + 1, modes.attention, jnp.tanh(modes.travel)])
        h = nn.Dense(self.width)(h)
        for dilation in _DILATIONS:
            taps = around(h, dilation)[:, ::dilation].reshape(len(h), -1)
            h += 0.5 * nn.Dense(self.width)(nn.gelu(nn.Dense(self.width)(taps)))
        density, salience, pull = nn.Dense(3, kernel_init=nn.initializers.zeros, name="head")(h).T
        # At first, as theory has it for smooth curves: the cube root of the curvature.
        density = jnp.exp(3 * jnp.tanh(density / 3) + logs[:, 2 * len(_CHORDS) + 1] / 3)
        return Places(density, 5 * salience, 12 * jnp.exp(2 * jnp.tanh(pull / 2)))


def keys_at(places: Places, steps: int) -> np.ndarray:
    """Up to `steps` + 1 rising frames, with both ends."""
    progress, frames = _progress(places.density.astype(float), steps), len(places.density)
    frame = np.tile(np.arange(frames), 2)
    key = np.floor(progress)[frame] + np.repeat([0, 1], frames)
    logits = places.salience[frame] - places.pull[frame] * (progress[frame] - key) ** 2
    order = np.lexsort([-logits, key])
    inner = frame[order[np.searchsorted(key[order], np.arange(1, steps))]]
    return np.unique([0, *inner, frames - 1])


@shape_checked
def expected_error(
    places: Places, given: AngleMotion, truth: AngleMotion, steps: Array, most: int
) -> Scalar:
    """Of straight ways between keys of `given`, as a ratio to that between even ones."""
    key, frames = np.arange(most + 1)[:, None], np.arange(len(given))
    errors = jax.lax.stop_gradient(_chord_errors(given, truth))

    def error(logits: Array) -> Array:
        chances = jnp.where(key >= steps, frames == frames[-1], jax.nn.softmax(logits))
        chances = jnp.where(key == 0, frames == 0, chances)
        return jnp.sum((chances[:-1] @ errors) * chances[1:]) + 0.1 * _LEAST * len(frames)

    away = _progress(places.density, steps) - key
    ours = error(places.salience - places.pull * away**2 - 100 * jax.nn.relu(jnp.abs(away) - 1))
    return ours / error(-100 * jnp.abs(frames - key * frames[-1] / steps))


def _progress(density: Any, steps: Any) -> Any:
    """(T,) from 0 to `steps`. NumPy or JAX."""
    xp = density.__array_namespace__()
    shares = (density[1:] + density[:-1]) / 2
    for _ in range(10):
        shares = xp.minimum(shares * (steps / (shares.sum() + 1e-12)), 1)  # a key a frame at most
    return xp.concatenate([xp.zeros(1), xp.cumsum(shares)]) * steps / (shares.sum() + 1e-12)


def _chord_errors(given: Array, truth: Array) -> Float[Array, "T T"]:
    """The sum of the true frames' distances from the way between each two given ones."""
    first, last, frame = np.ix_(*[np.arange(len(given))] * 3)
    span, done = jnp.maximum(jnp.asarray(last) - first, 1), jnp.asarray(frame) - first
    share = done / span
    apart, chords = (jnp.sum((given[:, None] - x) ** 2, -1) for x in (truth, given))
    squares = (1 - share) * apart[:, None] + share * (apart - (1 - share) * chords[..., None])
    errors = jnp.sum(
        jnp.sqrt(jax.nn.relu(squares)) * ((done >= 0) & (frame < jnp.asarray(last))), -1
    )
    return errors + errors.T
