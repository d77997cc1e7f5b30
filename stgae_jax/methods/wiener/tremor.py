"""Finding a tremor in a window: one rigid shake of the hand, whose rate and strength drift.

A low-pass filter would take all quick motion with the tremor. This takes only one of the hand's
six ways to move, in a narrow band that follows the shake. It has no weights. `method` calls it
between two passes of the network, when the user asks for `remove_tremor`.

The shake is found by complex demodulation: it is a "carrier" that turns at the tremor's rate,
times a slowly changing "envelope". Motion is (T, N, 3).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.motion.geometry import length
from stgae_jax.motion.shapes import Motion, shape_checked
from stgae_jax.motion.skeleton import Skeleton, anchors
from stgae_jax.nn.time_filters import low_passes

_RATES = np.arange(3.75, 12.6, 0.25)  # Hz: the rates that a tremor may have
_POSE_CUTOFF = 2.3  # Hz: slower motion is the pose
_SHAKE_CUTOFF = 3.8  # Hz: quicker motion is mostly shake
_LEAST_SHARE = 0.65  # of all other quick motion: a weaker shake is more likely no tremor
_STEADY_SECONDS = 0.28  # over which a tremor's rate and strength hold
_RIDGE = 1e-3  # keeps a fit solvable where joints on one line show no turn about it


@shape_checked
def find_tremor(joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """Return the (T, N, 3) tremor in clean motion, to be subtracted from it.

    The result has the unit of `joints`. It fades to zero where no lasting shake stands out.
    """
    # Describe each frame's offset from the slow pose by (T, 6) shifts and turns.
    pose = low_passes(joints.T, fps, np.array([_POSE_CUTOFF]), order=12)[0].T
    basis = _rigid_basis(jax.lax.stop_gradient(pose - pose[:, anchors(skeleton)]))
    gram = basis.mT @ basis + _RIDGE * jnp.eye(6)
    offsets = (joints - pose).reshape(len(joints), -1, 1)
    moves = jnp.linalg.solve(gram, basis.mT @ offsets)[..., 0]

    time = jnp.arange(len(joints)) / fps
    gaussian = jnp.exp(-0.5 * ((time - time[:, None]) / _STEADY_SECONDS) ** 2)
    local_mean = gaussian / gaussian.sum(1, keepdims=True)

    # Follow the rate of the strongest quick motion, and demodulate all six signals at that rate.
    detached = jax.lax.stop_gradient(moves)
    quick = detached - low_passes(detached.T, fps, np.array([_SHAKE_CUTOFF]), order=16)[0].T
    carrier = _carrier(detached @ _main_direction(quick), local_mean, fps)
    envelope = local_mean @ (moves * carrier.conj())

    # Keep one pattern of the six. Being complex, it lets the shake run round an ellipse.
    pattern = _main_direction(jax.lax.stop_gradient(envelope))
    amplitude = envelope @ pattern.conj()
    shake = 2 * (carrier * amplitude[:, None] * pattern).real
    presence = _presence(jax.lax.stop_gradient(shake), detached)
    return presence * (basis @ shake[..., None]).reshape(joints.shape)


def _presence(shake: Array, moves: Array) -> Array:
    """Rate from 0 to 1 whether a (T, 6) shake is a tremor, by its share of the moves' acceleration.

    A tremor lasts, so medians tell it from a burst of deliberate motion.
    """
    of_shake = jnp.median(length(jnp.diff(shake, 2, axis=0)))
    of_rest = jnp.median(length(jnp.diff(moves - shake, 2, axis=0)))
    ratio = (of_shake + 1e-20) / (_LEAST_SHARE * of_rest + 1e-20)
    return jax.nn.sigmoid(4 * jnp.log(ratio))


def _rigid_basis(pose: Array) -> Array:
    """Return (T, 3N, 6) how three shifts and three turns about the origin move a pose's joints.

    The six columns are mixed so that they are orthonormal on average over the frames.
    """
    levers = pose / (length(pose).mean() + 1e-12)
    turns = jnp.cross(jnp.eye(3), levers[:, :, None]).mT
    shifts = jnp.broadcast_to(jnp.eye(3), turns.shape)
    basis = jnp.concatenate([shifts, turns], -1).reshape(len(pose), -1, 6)
    gram = (basis.mT @ basis).mean(0) + _RIDGE * jnp.eye(6)
    return basis @ jnp.linalg.inv(jnp.linalg.cholesky(gram)).T


def _carrier(signal: Array, local_mean: Array, fps: Array) -> Array:
    """Return a (T, 1) unit phasor that turns at the (T,) signal's strongest rate at each moment.

    `local_mean` is the (T, T) matrix that averages over the frames around each frame.
    """
    waves = jnp.exp(-2j * jnp.pi * _RATES * jnp.arange(len(signal))[:, None] / fps)
    spectrogram = jnp.abs(local_mean @ (signal[:, None] * waves))
    # Deliberate motion is strongest at the lowest rates, so those count for less.
    strength = spectrogram * _RATES * (fps / 2 > _RATES)
    # A high power makes the weighted mean a soft choice of each frame's strongest rate.
    power = (strength / (strength.max() + 1e-30)) ** 2
    weights = (power / (power.max(1, keepdims=True) + 1e-30)) ** 3 + 1e-9
    rate = weights @ _RATES / weights.sum(1)
    return jnp.exp(2j * jnp.pi * jnp.cumsum(rate) / fps)[:, None]


def _main_direction(samples: Array) -> Array:
    """Return the unit vector along which (T, K) real or complex samples have the most power."""
    samples /= jnp.abs(samples).max() + 1e-30
    _, eigenvectors = jnp.linalg.eigh(samples.T @ samples.conj())
    return eigenvectors[:, -1]
