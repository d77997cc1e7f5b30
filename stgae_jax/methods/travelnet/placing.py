"""The placer chooses a motion's keyframes, given the encoder's modes. The paper has no such part.

It gives each frame a density, which spreads the keys over time, and a salience, by which each key
picks the most telling frame nearby. A frame's progress is the density summed up to it, counted in
moves, so key k belongs where the progress is k.

It learns from Eq. 10's aim, that the keys rebuild the motion. In training each key is a
distribution over frames, so `expected_error` has a gradient. `keys_at` takes the likeliest frames.
"""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stgae_jax.methods.travelnet.network import REACH as MODE_REACH
from stgae_jax.methods.travelnet.network import Modes, around, capped_shares
from stgae_jax.motion.geometry import length
from stgae_jax.motion.shapes import AngleMotion, Scalar, shape_checked

_LAGS = np.array([1, 2, 3, 5, 8])  # frames before and after, with which each pose is compared
_DILATIONS = (1, 2, 4, 8, 1)  # frames between the taps of each residual layer
_LEAST_MOTION = 0.002  # radians, under which all motion looks alike
_STEEP = 100  # logits lost for each move or frame, where a key all but must not go

REACH = MODE_REACH + sum(_DILATIONS)
"""The frames on either side that a frame's results depend on."""


class Places(NamedTuple):
    """These are the placer's results, which say how well each frame would serve as a key."""

    density: Any  # (T,) of keys, up to a factor
    salience: Any  # (T,) the logit of being a key
    sharpness: Any  # (T,) the logit that the frame loses if it is a whole move from a key's place


class Placer(nn.Module):
    """The placer is a temporal convolution network that reads how far a motion moves and bends."""

    width: int

    @nn.compact
    @shape_checked
    def __call__(self, angles: AngleMotion, modes: Modes) -> Places:
        """Return each frame's density, salience and sharpness."""
        reach = _LAGS[-1]
        differences = around(angles, reach) - angles[:, None]
        to_earlier = differences[:, reach - _LAGS]
        to_later = differences[:, reach + _LAGS]
        bends = to_earlier + to_later
        sizes = jnp.hstack([length(to_earlier), length(to_later), length(bends)])
        sizes = jnp.column_stack([sizes, jnp.abs(bends).mean(-1), length(angles - modes.poses)])
        log_sizes = jnp.log(sizes + _LEAST_MOTION)
        log_scale = log_sizes.mean(1, keepdims=True)
        h = jnp.column_stack(
            [log_sizes - log_scale, log_scale / 2 + 1, modes.attention, jnp.tanh(modes.travel)]
        )
        h = nn.Dense(self.width)(h)
        for dilation in _DILATIONS:
            taps = around(h, dilation)[:, ::dilation].reshape(len(h), -1)
            h += 0.5 * nn.Dense(self.width)(nn.gelu(nn.Dense(self.width)(taps)))
        head = nn.Dense(3, kernel_init=nn.initializers.zeros, name="head")
        density, salience, sharpness = head(h).T

        # Before training, the density is what theory gives for smooth curves: the cube root of the
        # curvature. The network can change it by a factor of e³, and the sharpness by one of e².
        log_curvature = log_sizes[:, 2 * len(_LAGS) + 1]  # the bend over two frames each way
        return Places(
            density=jnp.exp(3 * jnp.tanh(density / 3) + log_curvature / 3),
            salience=5 * salience,
            sharpness=12 * jnp.exp(2 * jnp.tanh(sharpness / 2)),
        )


def keys_at(places: Places, moves: int) -> np.ndarray:
    """Return up to `moves` + 1 rising keyframes: both ends, and each other key's best frame."""
    frames = len(places.density)
    progress = _progress(places.density.astype(float), moves)
    # Each frame is a candidate twice: for the key before it, and for the key after it.
    frame = np.tile(np.arange(frames), 2)
    key = np.floor(progress)[frame] + np.repeat([0, 1], frames)
    logits = places.salience[frame] - places.sharpness[frame] * (progress[frame] - key) ** 2
    # Sorted by key and then by falling logit, each key's candidates start with its best.
    order = np.lexsort([-logits, key])
    inner_keys = frame[order[np.searchsorted(key[order], np.arange(1, moves))]]
    return np.unique([0, *inner_keys, frames - 1])


@shape_checked
def expected_error(
    places: Places, given: AngleMotion, truth: AngleMotion, moves: Array, most_moves: int
) -> Scalar:
    """Return the expected error of joining the placer's keys by straight lines.

    Args:
        places: the placer's results, which make each key a distribution over frames.
        given: the motion from which the key poses are taken.
        truth: the motion that the lines should follow.
        moves: the number of keys, less one.
        most_moves: a bound on `moves` that is known when compiling.

    Returns:
        The error as a ratio to that of as many evenly spaced keys. Below 1 is better.
    """
    key = np.arange(most_moves + 1)[:, None]
    frames = np.arange(len(given))
    errors = jax.lax.stop_gradient(chord_errors(given, truth))

    def error(logits: Array) -> Array:
        """Return the expected error under (keys, T) logits, with the outer keys at the ends."""
        chances = jnp.where(key >= moves, frames == frames[-1], jax.nn.softmax(logits))
        chances = jnp.where(key == 0, frames == 0, chances)
        floor = 0.1 * _LEAST_MOTION * len(frames)  # so that a still hand has a ratio too
        return jnp.sum((chances[:-1] @ errors) * chances[1:]) + floor

    moves_away = _progress(places.density, moves) - key
    beyond_neighbours = jax.nn.relu(jnp.abs(moves_away) - 1)
    placed_logits = places.salience - places.sharpness * moves_away**2 - _STEEP * beyond_neighbours
    even_logits = -_STEEP * jnp.abs(frames - key * frames[-1] / moves)
    return error(placed_logits) / error(even_logits)


def _progress(density: Any, moves: Any) -> Any:
    """Sum a NumPy or JAX density over time, to (T,) values that rise from 0 to `moves`."""
    xp = density.__array_namespace__()
    shares = capped_shares((density[1:] + density[:-1]) / 2, moves)
    return xp.concatenate([xp.zeros(1), xp.cumsum(shares)]) * moves / (shares.sum() + 1e-12)


def chord_errors(given: Array, truth: Array) -> Float[Array, "T T"]:
    """Return for each two frames the error of interpolating linearly between their `given` poses.

    The error is the sum of the distances of the true poses from that line. The result is symmetric.
    """
    first, last, frame = np.ix_(*[np.arange(len(given))] * 3)
    span = jnp.maximum(jnp.asarray(last) - first, 1)
    elapsed = jnp.asarray(frame) - first
    s = elapsed / span
    # Stewart's theorem needs only the squared distances between pairs of poses:
    # |(1 - s) a + s b - x|² = (1 - s) |a - x|² + s (|b - x|² - (1 - s) |a - b|²).
    to_truth, chords = (jnp.sum((given[:, None] - x) ** 2, -1) for x in (truth, given))
    squares = (1 - s) * to_truth[:, None] + s * (to_truth - (1 - s) * chords[..., None])
    in_span = (elapsed >= 0) & (frame < jnp.asarray(last))
    errors = jnp.sum(jnp.sqrt(jax.nn.relu(squares)) * in_span, -1)
    return errors + errors.T
