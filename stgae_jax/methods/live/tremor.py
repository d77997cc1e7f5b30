"""Finding a tremor as it happens, with no weights.

The hand's rigid motion is six signals. A bank of Kalman filters parts each into deliberate motion
and an oscillation, each filter with its own rate and its own idea of how lively the hand is. Those
that predict best are averaged, and the result is kept to the directions of the shake.
The constants were fitted to generated motion.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stgae_jax.methods.live.network import LAGS
from stgae_jax.motion.shapes import Scalar, shape_checked

_RATES, _PROCESS_NOISE = np.array(
    np.meshgrid(np.geomspace(4, 12, 11), np.geomspace(0.018, 38, 4)), np.float32
).reshape(2, -1)
_TICK = 1 / 30  # seconds: the unit of speeds and variances
_NOISE = 0.15
_FADING, _DRAG = 0.55, 29.0  # per second: of the oscillation, and of deliberate acceleration
_FIT_SECONDS, _DIRECTION_SECONDS = 0.16, 0.7
_SHARPNESS = 3.7  # how much better filters count for more
_SMOOTHING_GAIN = 0.65

# A filter's state: place, speed, acceleration, the oscillation, and its quadrature.
_PLACE, _WAVE, _READS = np.array([[1, 0, 0, 0, 0], [0, 0, 0, 1, 1], [1, 0, 0, 1, 0]], np.float32)
_INITIAL_COVARIANCE = np.diag([300.0, 300, 3, 30, 30])


class TremorState(NamedTuple):
    """All zeros before the first frame. F is the number of filters."""

    means: Array  # (F, 5, 6)
    covariance: Array  # (F, 5, 5)
    misfit: Array  # (F,) running mean of the squared innovation
    directions: Array  # (6, 6) running covariance of the oscillation
    found: Array  # (LAGS + 1, 6) the oscillation, the newest first


def empty_tremor() -> TremorState:
    count = len(_RATES)
    return TremorState(
        *map(jnp.zeros, [(count, 5, 6), (count, 5, 5), count, (6, 6), (LAGS + 1, 6)])
    )


@shape_checked
def update_tremor(tremor: TremorState, move: Float[Array, "6"], seconds: Scalar) -> TremorState:
    """Take in the hand's (6,) rigid move since the last frame."""
    angles = 2 * jnp.pi * _RATES * seconds
    means, covariance = _predicted(tremor, angles, seconds)
    link = (covariance * _READS).sum(-1)
    gain = (link / (link @ _READS + _NOISE)[:, None])[..., None]
    innovation = move - means[:, 0] - means[:, 3]
    # Places count from the newest sample.
    means += gain * innovation[:, None] - _PLACE[:, None] * move
    covariance -= gain * link[:, None]

    focus = _principal_projection(_principal_projection(tremor.directions)) + 1e-3 * np.eye(6)
    misfit = _averaged(
        tremor.misfit, (innovation @ focus * innovation).sum(-1), seconds / _FIT_SECONDS
    )
    weights = ((misfit.min() + 1e-9) / (misfit + 1e-9)) ** _SHARPNESS * (angles < 0.95 * jnp.pi)
    weights /= weights.sum() + 1e-9
    phasor = jnp.tensordot(weights, means[:, 3:], 1)
    outer = phasor.T @ phasor / (jnp.sum(phasor**2) + 1e-9)
    directions = _averaged(tremor.directions, outer, seconds / _DIRECTION_SECONDS)

    back = angles * np.arange(LAGS + 1, dtype=np.float32)[:, None]
    waves = (weights * jnp.cos(back)) @ means[:, 3] - (weights * jnp.sin(back)) @ means[:, 4]
    waves @= _principal_projection(directions)
    earlier = tremor.found[:-1] + _SMOOTHING_GAIN * (waves[1:] - tremor.found[:-1])
    found = jnp.concatenate([waves[:1], earlier])
    return TremorState(means, (covariance + covariance.mT) / 2, misfit, directions, found)


def _predicted(tremor: TremorState, angles: Array, seconds: Array) -> tuple[Array, Array]:
    cos, sin = (jnp.exp(-_FADING * seconds) * f(angles)[:, None] for f in (jnp.cos, jnp.sin))
    t, drag = seconds / _TICK, jnp.exp(-_DRAG * seconds)

    def advanced(x: Array) -> Array:
        place, speed, push, wave, ahead = jnp.unstack(x, axis=1)
        deliberate = [place + t * speed + t**2 / 2 * push, speed + t * push, drag * push]
        return jnp.stack([*deliberate, cos * wave + sin * ahead, cos * ahead - sin * wave], 1)

    jerk = jnp.stack([t**2 / 6, t / 2, jnp.ones(()), jnp.zeros(()), jnp.zeros(())])
    process = t * (_PROCESS_NOISE[:, None, None] * jerk * jerk[:, None] + np.diag(_WAVE))
    prior = jnp.where(tremor.covariance[0, 0, 0] == 0, _INITIAL_COVARIANCE, tremor.covariance)
    return advanced(tremor.means), advanced(advanced(prior).mT) + process


def _principal_projection(covariance: Array) -> Array:
    """Nearer to the projection on its main direction."""
    return covariance @ covariance / (jnp.sum(covariance**2) + 1e-9)


def _averaged(mean: Array, value: Array, elapsed: Array) -> Array:
    return value + jnp.exp(-elapsed) * (mean - value)
