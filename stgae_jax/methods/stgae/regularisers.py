"""Batch normalisation and dropout, as STGAE and its baselines use them.

They do what Flax's layers of those names do, and batch norm has the same variables. Flax's take a
fifth of a training step on a CPU, in their sums over all rows and in their random numbers.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.interface import BATCH_AXES

_MOMENTUM = 0.9  # the share of the running statistics that a step keeps
_EPSILON = 1e-3  # added to the variance. It is Keras's, which the authors' weights need.
_MOST_ROWS_IN_GROUP = 12  # in `_channel_sums`. XLA does not vectorise longer sums.

# The shifts and odd factors with which MurmurHash3 (Appleby, 2011) scrambles its last 32 bits.
_SCRAMBLES = ((16, 0x85EBCA6B), (13, 0xC2B2AE35))


class BatchNorm(nn.Module):
    """Batch normalisation gives each channel a mean of 0 and a variance of 1, then learned ones.

    With `train`, its gradient is a custom one, so `jax.jvp` cannot be applied to it directly.

    Attributes:
        train: whether to use the statistics of the batch, over all its clips on all devices, and
            to update the running ones. Otherwise the running ones are used.
        initial_scale: the value that the learned scale starts with.
    """

    train: bool
    initial_scale: float = 1.0

    @nn.compact
    def __call__(self, x: Array) -> Array:
        """Return one clip's (..., C) features normalised, in the same shape."""
        channels = x.shape[-1:]
        scale = self.param("scale", nn.initializers.constant(self.initial_scale), channels, "f4")
        bias = self.param("bias", nn.initializers.zeros, channels, "f4")
        running_mean = self.variable("batch_stats", "mean", jnp.zeros, channels, "f4")
        running_variance = self.variable("batch_stats", "var", jnp.ones, channels, "f4")
        if not self.train:
            gain = jax.lax.rsqrt(running_variance.value + _EPSILON) * scale
            return (x - running_mean.value) * gain + bias

        x = _stored(x)
        moments = jnp.stack([_channel_sums(x), _channel_sums(x * x)]) / (x.size // x.shape[-1])
        mean, mean_square = jax.lax.pmean(moments, BATCH_AXES)
        variance = jnp.maximum(mean_square - mean**2, 0)
        running_mean.value = _MOMENTUM * running_mean.value + (1 - _MOMENTUM) * mean
        running_variance.value = _MOMENTUM * running_variance.value + (1 - _MOMENTUM) * variance
        gain = jax.lax.rsqrt(variance + _EPSILON) * scale
        return _scale_and_shift(x, gain, bias - mean * gain)


@jax.custom_vjp
def _scale_and_shift(x: Array, gain: Array, shift: Array) -> Array:
    """Return `x * gain + shift` for (..., C) features, with gradients from `_channel_sums`."""
    return x * gain + shift


def _scale_and_shift_gradients(saved: tuple[Array, Array], dy: Array) -> tuple[Array, Array, Array]:
    """Return the gradients of x, the gain and the shift, given the result's."""
    x, gain = saved
    dy = _stored(dy)
    return dy * gain, _channel_sums(dy * x), _channel_sums(dy)


_scale_and_shift.defvjp(
    lambda x, gain, shift: (x * gain + shift, (x, gain)), _scale_and_shift_gradients
)


def _channel_sums(x: Array) -> Array:
    """Sum (..., C) features over all their rows, to (C,).

    XLA's CPU backend is five times as quick at this if it first adds small groups of rows. The
    barrier keeps it from merging the two sums again.
    """
    rows = x.size // x.shape[-1]
    size = max(size for size in range(1, _MOST_ROWS_IN_GROUP + 1) if rows % size == 0)
    return jax.lax.optimization_barrier(x.reshape(-1, size, x.shape[-1]).sum(1)).sum(0)


def _stored(x: Array) -> Array:
    """Return x, and make a CPU compute it and its gradient once, not anew for each of their uses.

    XLA's CPU backend fuses operations across a barrier, but not across a branch that it cannot
    foresee.
    """

    def through_branch(x: Array) -> Array:
        """Pass x through a branch that is always taken."""
        return jax.lax.cond(jax.lax.optimization_barrier(True), lambda x: x, jnp.negative, x)

    return jax.lax.platform_dependent(x, cpu=through_branch, default=lambda x: x)


def dropout(key: Array, x: Array, rate: float) -> Array:
    """Set a random share `rate` of the features to zero, and scale the others to keep the mean.

    Only two numbers are drawn from the key. Each feature's own is a hash of those and of its index.
    """

    def scramble(bits: Array, word: Array) -> tuple[Array, None]:
        """Mix one random word into each feature's bits."""
        bits ^= word
        for shift, factor in _SCRAMBLES:
            bits = (bits ^ (bits >> shift)) * np.uint32(factor)
        return bits, None

    # A scan's result is stored. XLA would repeat a plain loop's work wherever the mask is used.
    indices = jnp.arange(x.size, dtype=np.uint32).reshape(x.shape)
    bits, _ = jax.lax.scan(scramble, indices, jax.random.bits(key, (2,), np.uint32))
    is_kept = bits >= np.uint32(rate * 2**32)
    return jnp.where(is_kept, x / (1 - rate), 0)
