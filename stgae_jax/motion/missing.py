"""Which samples are lost, however a tracker spells that.

The rules take NumPy or JAX arrays, so the pipeline, the pure model and the causal step share them.
`losses.py` adds those that need a whole recording on the host.
"""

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
from stgae_jax.motion.skeleton import Skeleton, ancestry

if TYPE_CHECKING:
    import jax

AnyArray = TypeVar("AnyArray", np.ndarray, "jax.Array")

LARGEST = 1e15
"""A coordinate beyond this stands for "lost": its square would soon overflow."""

PLACEHOLDERS = (0, -1, 999, -999, 9999, -9999, 99999, -99999, 999999, 9999999, -9999999)
"""The values that trackers write on every axis of a joint that they have lost."""

ABSURD = 600
"""A sample stands for "lost" when it is this many times as far from the others as is usual."""

_NEAR_ORIGIN = 0.1  # of the farthest joint's distance: a joint this near can step onto the origin
_REACH = 3  # times a hand's radius: an origin that is farther from every joint is none of them
_PROBES = 200  # frames that show where a recording usually is
_BLOCK = 4096  # frames that NumPy takes at once, to save memory


@shape_checked
def find_missing(joints: Float[Any, "... 3"]) -> Any:
    """Mark the joints that have a NaN or an infinite coordinate."""
    return ~on_all_axes(joints.__array_namespace__().isfinite(joints))


def find_unusable(joints: Any) -> Any:
    """Mark the joints that are missing, or have a coordinate beyond `LARGEST`."""
    return ~on_all_axes(abs(joints) < LARGEST)


@shape_checked
def find_lost(joints: AnyMotion, skeleton: Skeleton) -> AnyMask:
    """Mark the samples of a clip that are missing, placeholders, or absurdly far away."""
    lost = by_blocks(find_unusable, joints)
    lost = lost | find_placeholders(joints, lost, skeleton)
    return lost | find_absurd(joints, lost)


def is_placeholder(points: Any) -> Any:
    """Mark the (..., 3) points that read 0 0 0, -1 -1 -1 or the like. In 2D, z is always 0."""
    x, y, z = (points[..., axis] for axis in range(3))
    alike = (x == y) & ((z == x) | (z == 0))
    if isinstance(points, np.ndarray) and not alike.any():
        return alike
    return alike & (x[..., None] == np.array(PLACEHOLDERS, np.float32)).any(-1)


def find_placeholders(joints: Any, missing: Any, skeleton: Skeleton) -> Any:
    """Mark a clip's placeholders. A joint that really lies at the origin, as a wrist may, is none.

    Such a joint could be the origin in some frame, and never leaps to the origin or from it.
    """
    marked = by_blocks(is_placeholder, joints)
    if isinstance(joints, np.ndarray) and not marked.any():
        return marked
    zero, seen = marked & (joints[..., 0] == 0), ~marked & ~missing
    possible, away = (
        by_blocks(rule, joints, seen)
        for rule in (lambda x, seen: may_be_origin(x, seen, skeleton), away_from_origin)
    )
    leaps = ((zero[1:] & away[:-1]) | (zero[:-1] & away[1:])).any(0)
    is_origin = (zero & possible).any(0) & ~leaps
    return marked & ~(zero & is_origin & seen.any(1, keepdims=True))


def may_be_origin(joints: Any, seen: Any, skeleton: Skeleton) -> Any:
    """Mark the joints of (..., N, 3) poses that the coordinates could count from.

    That is a joint which carries others that are seen, or a palm, which layouts put first or
    second. The origin must also be within the hand's reach.
    """
    xp: Any = joints.__array_namespace__()
    lines, weights = ancestry(skeleton).astype(np.float32), seen.astype(np.float32)
    is_palm = (np.arange(len(skeleton)) < 2) & (lines.sum(1) <= 2)
    count = weights.sum(-1, keepdims=True)
    points = xp.where(seen[..., None], joints, 0)
    centre = points.sum(-2, keepdims=True) / xp.maximum(count, 1)[..., None]
    radius = (weights * _lengths(points - centre)).max(-1, keepdims=True)
    nearest = xp.where(seen, _lengths(points), LARGEST).min(-1, keepdims=True)
    within_reach = (count > 0) & ((count < 3) | (nearest <= _REACH * radius))
    return within_reach & ((weights @ lines > 0) | is_palm)


def away_from_origin(joints: Any, seen: Any) -> Any:
    """Mark the seen joints of (..., N, 3) poses that could not step onto the origin."""
    distances = _lengths(joints.__array_namespace__().where(seen[..., None], joints, 0))
    return distances > _NEAR_ORIGIN * distances.max(-1, keepdims=True)


def find_absurd(joints: Any, lost: Any) -> Any:
    """Mark the samples of a clip that lie `ABSURD` times as far out as is usual.

    A point that travels so far is also seen on its way, and a hand that is teleported keeps its
    shape and stays. Neither is marked.
    """
    xp: Any = joints.__array_namespace__()
    step = len(joints) // _PROBES + 1
    probes = xp.where(lost[::step, :, None], xp.nan, joints[::step]).reshape(-1, 3)
    with warnings.catch_warnings(action="ignore"):
        centre = _median(probes)
        usual = _median(_largest(probes - centre))
        reach = xp.where((usual > 0) & (joints.shape[1] > 2), ABSURD * usual, xp.inf)
        distances = xp.where(lost, 0, by_blocks(lambda x: _largest(x - centre), joints))
        far = distances > reach
        if xp is np and not far.any():
            return far
        extent = distances.max(1) - xp.where(lost, xp.inf, distances).min(1)
    outlying = distances > reach / 3
    travels = (outlying & ~far).any(0)
    moved = (outlying | lost).all(1) & (extent > 0) & (extent < reach / 3)
    teleported = moved & (xp.roll(moved, 1) | xp.roll(moved, -1))
    return far & ~travels & ~teleported[:, None]


def on_all_axes(mask: Any) -> Any:
    """Return `mask.all(-1)`, which is slow on so short an axis."""
    return reduce(and_, (mask[..., axis] for axis in range(mask.shape[-1])))


def by_blocks(function: Callable[..., Any], *arrays: Any) -> Any:
    """Call a function that takes each frame alone. NumPy gets a block of frames at a time."""
    if not isinstance(arrays[0], np.ndarray):
        return function(*arrays)
    first = function(*(x[:_BLOCK] for x in arrays))
    result = np.empty((len(arrays[0]), *first.shape[1:]), first.dtype)
    result[:_BLOCK] = first
    for start in range(_BLOCK, len(result), _BLOCK):
        result[start : start + _BLOCK] = function(*(x[start : start + _BLOCK] for x in arrays))
    return result


def _lengths(vectors: Any) -> Any:
    x, y, z = (vectors[..., axis] for axis in range(3))
    return vectors.__array_namespace__().sqrt(x * x + y * y + z * z)


def _largest(vectors: Any) -> Any:
    """Return each vector's largest coordinate: a length that cannot overflow."""
    return reduce(vectors.__array_namespace__().maximum, (abs(vectors[..., i]) for i in range(3)))


def _median(values: Any) -> Any:
    """Return the median along the first axis, leaving out NaN."""
    if isinstance(values, np.ndarray):
        return np.nanmedian(values, axis=0)
    import jax.numpy as jnp
    from jax import lax

    # XLA sorts whole numbers several times as quickly, and a float's bits can be put in its order.
    def flipped(bits: Any) -> Any:
        return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)

    lost = jnp.isnan(values.T)
    bits = jnp.where(lost, jnp.inf, values.T).view(f"i{values.itemsize}")
    ordered = flipped(lax.sort(flipped(bits), is_stable=False)).view(values.dtype)
    return jnp.take_along_axis(ordered, (~lost).sum(-1, keepdims=True) // 2, -1)[..., 0]


def as_numbers(joints: ArrayLike) -> np.ndarray:
    """Return a user's array as float64 if it has over 32 bits, and else as float32.

    What is masked becomes NaN, also in a list of masked frames.
    """
    import jax  # reading a file, which needs the rest of this module, goes without

    if isinstance(joints, jax.core.Tracer):
        raise InputError("This takes concrete arrays. Under jit, vmap or grad, use load(...).")
    try:
        motion = np.asarray(unmasked(joints))
        if motion.dtype.kind not in "fiuO":
            raise TypeError
        return motion.astype(float if motion.dtype.itemsize > 4 else np.float32, copy=False)
    except (TypeError, ValueError):
        raise InputError(
            "Joints must be numbers in an array whose last axis is x, y, z. NaN marks a lost joint."
        ) from None


def unmasked(values: Any) -> Any:
    """Put NaN in place of what is masked, in an array or in nested lists of arrays."""
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(np.result_type(values, np.float32)), np.nan)
    if isinstance(values, list | tuple) and values and not isinstance(values[0], int | float):
        return [unmasked(x) for x in values]
    return values
