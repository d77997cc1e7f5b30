"""Finding a tremor as it happens, with no weights. `tracker` subtracts it on request.

The hand's rigid motion is six signals: three shifts and three turns. A bank of Kalman filters parts
each signal into deliberate motion and an oscillation. Each filter has its own rate of oscillation,
and its own process noise, which says how lively the hand is. The filters that predict best are
averaged, and the result is kept to the main direction of the shake.

A filter's state x is a position, a velocity, an acceleration, the oscillation, and the
oscillation's quadrature. It measures the position plus the oscillation:

    predict:  x = F x,            P = F P Fᵀ + Q
    update:   y = z - H x,        K = P Hᵀ / (H P Hᵀ + R),        x = x + K y,    P = P - K H P

The six signals share each filter's P. The constants were fitted to generated motion.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stgae_jax.methods.live.network import LAGS
from stgae_jax.motion.shapes import Scalar, shape_checked

# The bank has a filter for each pair of a rate, in Hz, and a variance of deliberate acceleration.
_RATES, _PROCESS_NOISE = np.array(
    np.meshgrid(np.geomspace(4, 12, 11), np.geomspace(0.018, 38, 4)), np.float32
).reshape(2, -1)
_TICK = 1 / 30  # seconds: the unit of time in velocities and variances
_R = 0.15  # the variance of a measurement, where the oscillation's process noise is 1 a tick
_OSCILLATION_DECAY = 0.55  # per second
_ACCELERATION_DECAY = 29.0  # per second
_MISFIT_SECONDS = 0.16  # over which a filter's squared innovation is averaged
_DIRECTION_SECONDS = 0.7  # over which the shake's direction is averaged
_SHARPNESS = 3.7  # a filter's weight falls with this power of its misfit
_SMOOTHING_GAIN = 0.65  # how far an earlier frame's shake moves to what is now known of it
_HIGHEST_RATE = 0.95  # of the Nyquist rate: a filter above this gets no weight

# Vectors over a filter's state.
_OSCILLATION, _QUADRATURE = 3, 4  # their indices
_IS_POSITION = np.array([1, 0, 0, 0, 0], np.float32)
_IS_OSCILLATING = np.array([0, 0, 0, 1, 1], np.float32)
_H = np.array([1, 0, 0, 1, 0], np.float32)
_INITIAL_COVARIANCE = np.diag([300.0, 300, 3, 30, 30])


class TremorState(NamedTuple):
    """The state of the bank of B filters, which is all zeros before the first frame."""

    means: Array  # (B, 5, 6) each filter's x, for each signal
    covariance: Array  # (B, 5, 5) each filter's P
    misfit: Array  # (B,) the running mean of each filter's squared innovation
    directions: Array  # (6, 6) the running covariance of the oscillation's direction
    shake: Array  # (LAGS + 1, 6) the tremor that was found, the newest frame first


def empty_tremor() -> TremorState:
    """Return the state before the first frame."""
    filters = len(_RATES)
    return TremorState(
        means=jnp.zeros((filters, 5, 6)),
        covariance=jnp.zeros((filters, 5, 5)),
        misfit=jnp.zeros(filters),
        directions=jnp.zeros((6, 6)),
        shake=jnp.zeros((LAGS + 1, 6)),
    )


@shape_checked
def update_tremor(tremor: TremorState, move: Float[Array, "6"], seconds: Scalar) -> TremorState:
    """Take in the hand's rigid move over the last `seconds`, and return the next state.

    Its `shake` is the tremor in this frame and in the few before, in the unit of `move`.
    """
    angles = 2 * jnp.pi * _RATES * seconds
    x, P = _predict(tremor, angles, seconds)
    # Positions count from the last sample, so the measurement z is the move itself.
    P_Ht = (P * _H).sum(-1)
    K = (P_Ht / (P_Ht @ _H + _R)[:, None])[..., None]
    y = move - x[:, 0] - x[:, _OSCILLATION]
    x += K * y[:, None] - _IS_POSITION[:, None] * move
    P -= K * P_Ht[:, None]

    # Weigh the filters by how well they have predicted along the shake's main direction.
    focus = _principal_projection(_principal_projection(tremor.directions)) + 1e-3 * np.eye(6)
    misfit = _running_mean(tremor.misfit, (y @ focus * y).sum(-1), seconds / _MISFIT_SECONDS)
    below_nyquist = angles < _HIGHEST_RATE * jnp.pi
    weights = ((misfit.min() + 1e-9) / (misfit + 1e-9)) ** _SHARPNESS * below_nyquist
    weights /= weights.sum() + 1e-9

    phasor = jnp.tensordot(weights, x[:, _OSCILLATION:], 1)
    direction = phasor.T @ phasor / (jnp.sum(phasor**2) + 1e-9)
    directions = _running_mean(tremor.directions, direction, seconds / _DIRECTION_SECONDS)

    # Turning the oscillations backwards gives the shake in the earlier frames as well.
    angles_back = angles * np.arange(LAGS + 1, dtype=np.float32)[:, None]
    waves = (weights * jnp.cos(angles_back)) @ x[:, _OSCILLATION]
    waves -= (weights * jnp.sin(angles_back)) @ x[:, _QUADRATURE]
    waves @= _principal_projection(directions)
    earlier = tremor.shake[:-1] + _SMOOTHING_GAIN * (waves[1:] - tremor.shake[:-1])
    shake = jnp.concatenate([waves[:1], earlier])
    return TremorState(x, (P + P.mT) / 2, misfit, directions, shake)


def _predict(tremor: TremorState, angles: Array, seconds: Array) -> tuple[Array, Array]:
    """Return each filter's F x and F P Fᵀ + Q, over a step that turns its phase by `angles`."""
    decay = jnp.exp(-_OSCILLATION_DECAY * seconds)
    cos = decay * jnp.cos(angles)[:, None]
    sin = decay * jnp.sin(angles)[:, None]
    t = seconds / _TICK
    acceleration_kept = jnp.exp(-_ACCELERATION_DECAY * seconds)

    def F_times(x: Array) -> Array:
        position, velocity, acceleration, oscillation, quadrature = jnp.unstack(x, axis=1)
        rows = [
            position + t * velocity + t**2 / 2 * acceleration,
            velocity + t * acceleration,
            acceleration_kept * acceleration,
            cos * oscillation + sin * quadrature,
            cos * quadrature - sin * oscillation,
        ]
        return jnp.stack(rows, 1)

    # How a steady change of the acceleration during the step reaches each entry of the state.
    jerk = jnp.stack([t**2 / 6, t / 2, jnp.ones(()), jnp.zeros(()), jnp.zeros(())])
    Q = t * (_PROCESS_NOISE[:, None, None] * jerk * jerk[:, None] + np.diag(_IS_OSCILLATING))
    is_first_frame = tremor.covariance[0, 0, 0] == 0
    P = jnp.where(is_first_frame, _INITIAL_COVARIANCE, tremor.covariance)
    return F_times(tremor.means), F_times(F_times(P).mT) + Q


def _principal_projection(covariance: Array) -> Array:
    """Square and normalise a covariance, which nears the projection on its main direction."""
    return covariance @ covariance / (jnp.sum(covariance**2) + 1e-9)


def _running_mean(mean: Array, value: Array, time_constants: Array) -> Array:
    """Take a value into an exponential mean, after so many of that mean's time constants."""
    return value + jnp.exp(-time_constants) * (mean - value)
