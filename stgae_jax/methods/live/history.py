"""What the last second or two of samples say of the tracker's noise, and of rhythms in the motion.

`network` calls this once a frame. It has no weights and reads the samples alone, so it shows a
rhythm that the filter smooths away. For each band it keeps a resonator: a phasor that turns at the
band's rate, fades, and is driven by the samples' steps. P counts the hand's parts, as in `kalman`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stgae_jax.motion.shapes import Scalar, shape_checked
from stgae_jax.motion.vectors import dot

BANDS = np.array([3.0, 4.6, 7.0, 10.5], np.float32)
"""The rates of the resonators, in Hz."""

CUES = 5
"""The number of noise cues: the caller's own features, of which running means are kept here."""

_BANDWIDTH = 0.2  # of a band's rate
_TREND_SECONDS = 0.12  # over which the steps are averaged, to find the motion that is no rhythm
_MEAN_SECONDS = 1.2  # over which the bands' powers and the cues are averaged
_HIGHEST_RATE = 0.95  # of the Nyquist rate: a band above this is switched off
_LENGTH_FLOOR = 0.02  # mm: weaker rhythms look alike, as in `log_length`


class History(NamedTuple):
    """The running summary of the samples, which is all zeros before the first frame."""

    trend: Array  # (3, P) the running mean of the samples' steps
    phasors: Array  # (2, 3, bands, P) the real and the imaginary part of each resonator
    means: Array  # (bands + CUES, P) the running means of each band's log power, and of the cues
    max_confidence: Array  # the highest confidence so far, which the caller keeps up to date


class BandFeatures(NamedTuple):
    """What the history tells the network about one frame."""

    features: list[Array]  # (P,) each
    steps: list[Array]  # (3, P) each: the step that each band's rhythm predicted for this frame


def empty_history(parts: int) -> History:
    """Return the history before the first frame, for a hand of this many parts."""
    return History(
        trend=jnp.zeros((3, parts)),
        phasors=jnp.zeros((2, 3, len(BANDS), parts)),
        means=jnp.zeros((len(BANDS) + CUES, parts)),
        max_confidence=jnp.zeros(()),
    )


@shape_checked
def update_history(
    history: History,
    step: Float[Array, "3 P"],
    cues: list[Array],
    seconds: Scalar,
    averaging_rate: Array,
) -> tuple[History, BandFeatures]:
    """Take one frame into the history, and return the new history and its features.

    Args:
        history: the history up to the frame before.
        step: the parts of the samples' move since that frame, in mm.
        cues: `CUES` features of shape (P,). The first is the noise level, with which the bands'
            powers are compared.
        seconds: the time since the frame before.
        averaging_rate: this frame's least weight in the running means. It is high while a track
            is young.
    """
    # Turn each phasor on by one frame, and then move it towards the step without its trend.
    angles = 2 * np.pi * BANDS[:, None] * seconds
    decay = jnp.exp(-_BANDWIDTH * angles)
    cos, sin = jnp.cos(angles), jnp.sin(angles)
    real, imaginary = jnp.unstack(history.phasors)
    real, imaginary = cos * real - sin * imaginary, cos * imaginary + sin * real
    detrended = (step - history.trend)[:, None]
    below_nyquist = angles < _HIGHEST_RATE * np.pi
    phasors = below_nyquist * jnp.stack([decay * real + (1 - decay) * detrended, decay * imaginary])

    # As powers of positions rather than of steps, white noise is as strong in each band.
    step_power = dot(phasors[0], phasors[0]) + dot(phasors[1], phasors[1])
    power = step_power / ((1 - decay) * (1 - cos) + 1e-6)
    current = jnp.concatenate([jnp.log(power + _LENGTH_FLOOR**2) / 4, jnp.stack(cues)])
    rate = jnp.maximum(averaging_rate, jnp.minimum(seconds / _MEAN_SECONDS, 1))
    means = history.means + rate * (current - history.means)
    trend = step + jnp.exp(-seconds / _TREND_SECONDS) * (history.trend - step)

    bands = len(BANDS)
    noise_level = means[bands]
    features = [
        *(2 * (current[:bands] - means[:bands])),
        *(2 * (means[:bands] - noise_level)),
        *means[bands:],
    ]
    predicted_steps = list(jnp.unstack(2 * real, axis=1))
    history = History(trend, phasors, means, history.max_confidence)
    return history, BandFeatures(features, predicted_steps)
