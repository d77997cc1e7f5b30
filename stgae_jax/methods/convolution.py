"""One convolution of (N, T, C) features with a (taps, C, D) kernel, in the forms that are quick."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_FEW_CHANNELS = 8


def convolve(x: Array, kernel: Array) -> Array:
    """Zeros pad both ends, so the length stays."""
    return _by_blocks(x, kernel, 12) if x.shape[-1] < _FEW_CHANNELS else _native(x, kernel)


def convolve_by_taps(x: Array, kernel: Array) -> Array:
    padded, frames = _padded(x, len(kernel)), x.shape[1]
    return reduce(jnp.add, [(padded @ w)[:, tap : tap + frames] for tap, w in enumerate(kernel)])


def _by_blocks(x: Array, kernel: Array, block: int) -> Array:
    """Each block of frames is one row of a product with a banded matrix."""
    (joints, frames, _), taps = x.shape, len(kernel)
    if frames <= 3 * block:
        block, offsets = frames, np.arange(frames) + (taps - 1) // 2
    else:
        starts, offsets = np.arange(0, frames, block), np.arange(block + taps - 1)
        padded = _padded(x, taps, -frames % block)
        x = jnp.concatenate([padded[:, start : start + len(offsets)] for start in starts], 1)
    reads = offsets[:, None] - np.arange(block) == np.arange(taps)[:, None, None]
    band = jnp.einsum("kst,kcd->sctd", reads.astype(kernel.dtype), kernel)
    rows = x.reshape(-1, len(offsets) * x.shape[-1])
    return (rows @ band.reshape(rows.shape[1], -1)).reshape(joints, -1, kernel.shape[-1])[
        :, :frames
    ]


@jax.custom_jvp
def _native(x: Array, kernel: Array) -> Array:
    layout = ("NHWC", "HWIO", "NHWC")
    return jax.lax.conv_general_dilated(x[None], kernel[None], (1, 1), "SAME", None, None, layout)[
        0
    ]


# On a CPU, XLA's own gradient of the kernel takes five times as long as the convolution.
_native.defjvps(
    lambda change, _, x, kernel: _native(change, kernel),
    lambda change, _, x, kernel: _by_blocks(x, change, 6),
)


def _padded(x: Array, taps: int, extra: int = 0) -> Array:
    return jnp.pad(x, ((0, 0), ((taps - 1) // 2, taps // 2 + extra), (0, 0)))
