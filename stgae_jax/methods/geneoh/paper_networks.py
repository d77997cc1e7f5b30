"""The Transformers of the paper's stages (its Appendices C.4 and C.5), which `paper_stages` runs.

Each reads (..., T, C) features, and attends across the T frames. Leading axes, such as that of the
contact points, share the weights.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.methods.geneoh.network import blur

HEADS = 4
"""The attention heads of each layer, as in the paper. A width must be a multiple of this."""

_FEED_FORWARD = 2  # the hidden channels of a layer's MLP, in widths
_SINUSOIDS = 16  # the frequencies that encode a frame's number or a diffusion step
_LONGEST_PERIOD = 2000  # frames or steps, of the slowest of them
_DETAIL_SIGMAS = (1.5, 5.0)  # frames: the blurs that a noise model compares its input with


class Transformer(nn.Module):
    """This Transformer encoder maps (..., T, C) features to (..., T, width), normalising first.

    A diffusion step, if one is given, scales and shifts the input of each layer's MLP.
    """

    width: int
    layers: int

    @nn.compact
    def __call__(self, features: Array, step: Array | None = None) -> Array:
        """Return the features of each frame, after they have attended to all frames."""
        frames = features.shape[-2]
        h = nn.Dense(self.width)(features) + nn.Dense(self.width)(_sinusoids(jnp.arange(frames)))
        for _ in range(self.layers):
            projected = nn.Dense(3 * self.width)(nn.LayerNorm()(h))
            by_head = projected.reshape(-1, frames, 3, HEADS, self.width // HEADS)
            attended = jax.nn.dot_product_attention(*jnp.unstack(by_head, axis=2))
            h += nn.Dense(self.width, kernel_init=nn.initializers.zeros)(attended.reshape(h.shape))

            normalised = nn.LayerNorm()(h)
            if step is not None:
                of_step = nn.Dense(2 * self.width, kernel_init=nn.initializers.zeros)
                scale, shift = jnp.split(of_step(_sinusoids(step)), 2)
                normalised = (1 + scale) * normalised + shift
            hidden = nn.gelu(nn.Dense(_FEED_FORWARD * self.width)(normalised))
            h += nn.Dense(self.width, kernel_init=nn.initializers.zeros)(hidden)
        return h


class NoiseTransformer(nn.Module):
    """This network is a stage's ε_θ: it finds the white noise in a diffused sequence.

    Clean motion is smooth, so what a blur along time removes is mostly noise. The network reads
    those details, and predicts a weight for each of them and a remainder.
    """

    width: int
    layers: int

    @nn.compact
    def __call__(self, x: Array, step: Array, noise_scale: Array, *conditions: Array) -> Array:
        """Return the noise in `x`, at unit variance. It is zero before training.

        Args:
            x: (..., T, C) diffused data.
            step: the diffusion's step, t.
            noise_scale: the standard deviation of the noise in `x`.
            conditions: further (..., T, any) features to read.
        """
        by_frame = jnp.moveaxis(x, -2, 0)
        details = [
            (x - jnp.moveaxis(blur(by_frame, sigma), 0, -2)) / noise_scale
            for sigma in _DETAIL_SIGMAS
        ]
        features = jnp.concatenate([x, *map(jnp.arcsinh, details), *conditions], -1)
        h = Transformer(self.width, self.layers)(features, step)
        head = nn.Dense((len(details) + 1) * x.shape[-1], kernel_init=nn.initializers.zeros)
        remainder, *weights = jnp.split(head(h), len(details) + 1, -1)
        return remainder + sum(w * detail for w, detail in zip(weights, details, strict=True))


class Encoder(nn.Module):
    """This network maps the temporal relations of each contact point and frame to a latent code."""

    width: int
    layers: int
    latent: int

    @nn.compact
    def __call__(self, relations: Array) -> Array:
        """Map (P, T, C) relations to (P, T, latent) codes, each of zero mean and unit variance."""
        codes = nn.Dense(self.latent)(Transformer(self.width, self.layers)(relations))
        return nn.LayerNorm(use_bias=False, use_scale=False)(codes)


class Decoder(nn.Module):
    """This MLP maps each latent code back to statistics of the temporal relations."""

    width: int
    outputs: int

    @nn.compact
    def __call__(self, codes: Array) -> Array:
        """Map (..., latent) codes to (..., outputs) statistics."""
        h = nn.Dense(self.width)(codes)
        h += nn.Dense(self.width)(nn.gelu(nn.Dense(_FEED_FORWARD * self.width)(h)))
        return nn.Dense(self.outputs, kernel_init=nn.initializers.zeros)(h)


def _sinusoids(positions: Array) -> Array:
    """Encode frame numbers or diffusion steps, of shape (...), as (..., 2 * _SINUSOIDS) waves."""
    rates = np.geomspace(1, 2 * np.pi / _LONGEST_PERIOD, _SINUSOIDS, dtype=np.float32)
    angles = jnp.asarray(positions)[..., None] * rates
    return jnp.concatenate([jnp.sin(angles), jnp.cos(angles)], -1)
