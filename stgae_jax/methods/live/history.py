"""What the last second or two of samples say of the tracker's noise, and of rhythms in the motion.

It has no weights and reads the samples alone, so it shows a rhythm that the filter smooths away.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stgae_jax.motion.shapes import Scalar, shape_checked
from stgae_jax.motion.vectors import dot

BANDS = np.array([3.0, 4.6, 7.0, 10.5], np.float32)  # Hz
_BANDWIDTH = 0.2  # of a band's rate
_SLOW, _MEMORY = 0.12, 1.2  # seconds: of motion that is no rhythm, and of the running means
CUES = 5


class History(NamedTuple):
    """All zeros before the first frame. P counts the hand's parts."""

    slow: Array  # (3, P) the running mean of the samples' steps
    waves: Array  # (2, 3, bands, P) a resonator's two phases, for each band
    means: Array  # (bands + CUES, P) of each band's log power, and of the cues
    max_confidence: Array  # the highest confidence


class BandFeatures(NamedTuple):
    features: list[Array]  # (P,) each
    steps: list[Array]  # (3, P) each: the step that each band's rhythm foretold for this frame


def empty_history(parts: int) -> History:
    shapes = [(3, parts), (2, 3, len(BANDS), parts), (len(BANDS) + CUES, parts), ()]
    return History(*map(jnp.zeros, shapes))


@shape_checked
def update_history(
    history: History,
    step: Float[Array, "3 P"],
    cues: list[Array],
    seconds: Scalar,
    averaging_rate: Array,
) -> tuple[History, BandFeatures]:
    """Take in the (3, P) step of the samples, and more features whose running means matter."""
    angles = 2 * np.pi * BANDS[:, None] * seconds
    keep, cos, sin = jnp.exp(-_BANDWIDTH * angles), jnp.cos(angles), jnp.sin(angles)
    real, imaginary = jnp.unstack(history.waves)
    real, imaginary = cos * real - sin * imaginary, cos * imaginary + sin * real
    quick = (step - history.slow)[:, None]
    audible = angles < 0.95 * np.pi
    waves = audible * jnp.stack([keep * real + (1 - keep) * quick, keep * imaginary])
    # As powers of places rather than of steps, white noise is as strong in each band.
    power = (dot(waves[0], waves[0]) + dot(waves[1], waves[1])) / ((1 - keep) * (1 - cos) + 1e-6)
    now = jnp.concatenate([jnp.log(power + 0.02**2) / 4, jnp.stack(cues)])
    means = history.means + jnp.maximum(averaging_rate, jnp.minimum(seconds / _MEMORY, 1)) * (
        now - history.means
    )
    slow = step + jnp.exp(-seconds / _SLOW) * (history.slow - step)
    bands, level = len(BANDS), means[len(BANDS)]
    features = [
        *(2 * (now[:bands] - means[:bands])),
        *(2 * (means[:bands] - level)),
        *means[bands:],
    ]
    steps = list(jnp.unstack(2 * real, axis=1))
    return History(slow, waves, means, history.max_confidence), BandFeatures(features, steps)
