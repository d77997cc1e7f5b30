"""Which samples count as missing. Each function takes NumPy or JAX arrays."""

import warnings
from collections.abc import Callable
from functools import reduce
from operator import and_
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from stgae_jax.errors import InputError
from stgae_jax.motion.shapes import AnyMask, AnyMotion, shape_checked

if TYPE_CHECKING:
    import jax

AnyArray = TypeVar("AnyArray", np.ndarray, "jax.Array")

LARGEST = 1e15
"""A coordinate beyond this stands for "lost": its square would soon overflow."""

PLACEHOLDERS = (0, -1, 999, -999, 9999, -9999, 99999, -99999, 999999, 9999999, -9999999)
_PROBES = 200  # frames
_BLOCK = 4096  # frames that NumPy takes at once, to save memory
_ABSURD = 300  # times the distance within which nine in ten samples lie
_ABSURD_LIVE = 30  # times the hand's size


@shape_checked
def find_missing(joints: Float[Any, "... 3"]) -> Any:
    """(T, N, 3) -> (T, N): a joint is missing if any coordinate is NaN or infinite."""
    return ~on_all_axes(joints.__array_namespace__().isfinite(joints))


def on_all_axes(mask: Any) -> Any:
    """`all(-1)`, which is slow on so short an axis."""
    return reduce(and_, (mask[..., axis] for axis in range(mask.shape[-1])))


def by_blocks(function: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
    """For a NumPy function that takes each frame alone. What it needs meanwhile stays small."""
    first = function(*(x[:_BLOCK] for x in arrays))
    result = np.empty((len(arrays[0]), *first.shape[1:]), first.dtype)
    result[:_BLOCK] = first
    for start in range(_BLOCK, len(result), _BLOCK):
        result[start : start + _BLOCK] = function(*(x[start : start + _BLOCK] for x in arrays))
    return result


def find_unusable(joints: Any) -> Any:
    """As `find_missing`, and also samples beyond `LARGEST`."""
    return ~on_all_axes(abs(joints) < LARGEST)


def find_blank(joints: np.ndarray) -> np.ndarray:
    """(..., N, 3) -> (...): frames that say "lost" with 0, -1 or the like for every coordinate."""
    first = joints[..., 0, 0]
    blank = np.isin(first, PLACEHOLDERS) & (joints.shape[-2] > 1)
    return blank & (joints == first[..., None, None]).all((-2, -1)) if blank.any() else blank


def find_strays(distances: Any, nearest: Any, size: Any) -> Any:
    """`find_lost` without the future: from each sample's distance to its last estimate."""
    return (size > 0) & (distances > 2 * nearest + _ABSURD_LIVE * size)


@shape_checked
def find_lost(joints: AnyMotion) -> AnyMask:
    """As `find_missing`, and also samples so far from all others that they stand for "lost"."""
    xp: Any = joints.__array_namespace__()
    missing, step = find_missing(joints), len(joints) // _PROBES + 1
    probes = xp.where(missing[::step, :, None], xp.nan, joints[::step]).reshape(-1, 3)
    with warnings.catch_warnings(action="ignore"):
        centre = _quantile(probes, 0.5)
        usual = _quantile(xp.abs(probes - centre).max(-1), 0.9)
        reach = xp.where((usual > 0) & (joints.shape[1] > 2), _ABSURD * usual, xp.inf)
        # A hand that travels that far is also seen on its way.
        far, travels, size = [], False, _BLOCK if xp is np else len(joints)
        for start in range(0, len(joints), size):
            block = joints[start : start + size]
            x, y, z = (xp.abs(block[..., axis] - centre[axis]) for axis in range(3))
            distance = xp.maximum(xp.maximum(x, y), z)
            far.append(distance > reach)
            travels |= ((distance > reach / 3) & (distance <= reach)).any(0)
    return missing | (xp.concatenate(far) & xp.logical_not(travels))


def _quantile(values: Any, share: float) -> Any:
    """Along the first axis, without NaN."""
    if isinstance(values, np.ndarray):
        return np.nanquantile(values, share, axis=0)
    import jax.numpy as jnp
    from jax import lax

    # XLA sorts whole numbers several times as quickly, and a float's bits can be put in its order.
    def flipped(bits: Any) -> Any:
        return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)

    lost = jnp.isnan(values.T)
    bits = jnp.where(lost, jnp.inf, values.T).view(f"i{values.itemsize}")
    ordered = flipped(lax.sort(flipped(bits), is_stable=False)).view(values.dtype)
    place = share * ((~lost).sum(-1, keepdims=True) - 1)
    low, high = (
        jnp.take_along_axis(ordered, x(place).astype(int), -1) for x in (jnp.floor, jnp.ceil)
    )
    return (low + place % 1 * (high - low))[..., 0]


def as_numbers(joints: ArrayLike) -> np.ndarray:
    """Float64 if they have more than 32 bits, else float32. What is masked becomes NaN."""
    import jax  # reading a file, which needs the rest of this module, goes without

    if isinstance(joints, jax.core.Tracer):
        raise InputError("This takes concrete arrays. Under jit, vmap or grad, use load(...).")
    try:
        if np.ma.isMaskedArray(joints):
            joints = np.ma.filled(np.ma.asarray(joints, float), np.nan)
        motion = np.asarray(joints)
        if motion.dtype.kind not in "fiuO":
            raise TypeError
        return motion.astype(float if motion.dtype.itemsize > 4 else np.float32, copy=False)
    except (TypeError, ValueError):
        raise InputError(
            "Joints must be numbers in an array whose last axis is x, y, z. NaN marks a lost joint."
        ) from None
