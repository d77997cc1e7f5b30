"""The temporal and spatial transformers, the CNN baseline, the head and the discriminator."""

from typing import Literal

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from stgae_jax.motion.temporal import lagged

Architecture = Literal["pahmt", "ahmt", "cnn"]


class Network(nn.Module):
    """(T, J, 3) tokens -> (T, outputs), which start at zero."""

    architecture: Architecture
    widths: tuple[int, int]  # temporal, spatial
    layers: tuple[int, int]
    outputs: int

    @nn.compact
    def __call__(self, tokens: Array) -> Array:
        chex.assert_shape(tokens, (None, None, 3))
        (frames, joints, _), (width, narrow) = tokens.shape, self.widths
        h = _conv(nn.gelu(_conv(tokens.reshape(frames, -1), 2 * width, 3)), width, 1)
        if self.architecture == "cnn":
            for _ in range(2 * self.layers[0]):
                h += 0.5 * nn.gelu(_conv(nn.LayerNorm()(h), width, 3))
        else:
            h += self.param("time", nn.initializers.normal(0.02), (frames, width))
            for _ in range(self.layers[0]):
                h = _Block(heads=4)(h)
        if self.architecture == "pahmt":
            regression = self.param("regression", nn.initializers.normal(0.02), (1, 1, narrow))
            z = jnp.hstack([jnp.tile(regression, (frames, 1, 1)), nn.Dense(narrow)(tokens)])
            z += self.param("joints", nn.initializers.normal(0.5), (1, joints + 1, narrow))
            for layer in range(self.layers[1], 0, -1):
                # Only the regression token is read, so the last layer computes no other.
                z = _Block(heads=max(narrow // 16, 1), queries=1 if layer == 1 else None)(z)
            h += nn.Dense(width)(z[:, 0])
        h += _conv(nn.gelu(_conv(nn.LayerNorm()(h), 2 * width, 1)), width, 1)
        return 0.2 * _conv(h, self.outputs, 3, kernel_init=nn.initializers.zeros)


class Discriminator(nn.Module):
    """(T, F) poses -> the logit that their motion is real."""

    @nn.compact
    def __call__(self, poses: Array) -> Array:
        h = jnp.hstack([poses[1:], jnp.arcsinh(10 * jnp.diff(poses, axis=0))])
        for width in (32, 32, 32):
            h = nn.leaky_relu(_conv(h, width, 3)[::2], 0.2)
        return nn.Dense(1)(h.mean(0))[0]


class _Block(nn.Module):
    """Eq. 5 and 6, over the last axis but one."""

    heads: int
    queries: int | None = None

    @nn.compact
    def __call__(self, z: Array) -> Array:
        width, normed = z.shape[-1], nn.LayerNorm()(z)
        z, asking = z[..., : self.queries, :], normed[..., : self.queries, :]
        queries, keys, values = (
            nn.Dense(width)(x).reshape(*x.shape[:-1], self.heads, -1).swapaxes(-2, -3)
            for x in (asking, normed, normed)
        )
        weights = jax.nn.softmax(queries @ keys.swapaxes(-1, -2) / keys.shape[-1] ** 0.5)
        z += 0.5 * nn.Dense(width)((weights @ values).swapaxes(-2, -3).reshape(z.shape))
        return z + 0.5 * nn.Dense(width)(nn.gelu(nn.Dense(2 * width)(nn.LayerNorm()(z))))


def _conv(x: Array, width: int, taps: int, **options: object) -> Array:
    """Along time, as one matrix product."""
    stacked = x if taps == 1 else jnp.hstack(lagged(x, range(-(taps // 2), taps // 2 + 1)))
    return nn.Dense(width, **options)(stacked)  # type: ignore[arg-type]
