"""Finding the samples that a tracker has lost, however it writes them down.

A sample is one joint in one frame. There are four ways in which it can be lost:

- missing: a coordinate is NaN or infinite;
- unusable: it is missing, or a coordinate is beyond `LARGEST`;
- a placeholder: it reads 0 0 0, -999 -999 -999 or the like;
- absurd: it is finite, but far away from all the rest of the recording.

The rules take NumPy or JAX arrays, so the pipeline, the pure model and the causal step share them.
`losses.py` adds those that need a whole recording on the host.
"""

import warnings
from collections.abc import Callable
from functools import partial, reduce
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

_OUTLYING_DIVISOR = 3  # a sample beyond a third of the absurd distance is on its way there
_NEAR_ORIGIN = 0.1  # of the farthest joint's distance: a joint this near can step onto the origin
_REACH = 3  # times a hand's radius: an origin that is farther from every joint is none of them
_PROBES = 200  # frames that show where a recording usually is
_BLOCK = 4096  # frames that NumPy takes at once, to save memory


@shape_checked
def find_missing(joints: Float[Any, "... 3"]) -> Any:
    """Mark the (..., 3) joints that have a NaN or an infinite coordinate, as (...) booleans."""
    return ~on_all_axes(joints.__array_namespace__().isfinite(joints))


def find_unusable(joints: Any) -> Any:
    """Mark the (..., 3) joints that have a coordinate which is NaN, or beyond `LARGEST`."""
    return ~on_all_axes(abs(joints) < LARGEST)


@shape_checked
def find_lost(joints: AnyMotion, skeleton: Skeleton) -> AnyMask:
    """Mark the samples of a clip that are NaN, huge, placeholders, or absurdly far away."""
    lost = by_blocks(find_unusable, joints)
    lost = lost | find_placeholders(joints, lost, skeleton)
    return lost | find_absurd(joints, lost)


def is_placeholder(points: Any) -> Any:
    """Mark the (..., 3) points that read 0 0 0, -1 -1 -1 or another of the `PLACEHOLDERS`.

    A z of 0 also counts, as in -1 -1 0, since 2D points always have that.
    """
    x, y, z = (points[..., axis] for axis in range(3))
    alike = (x == y) & ((z == x) | (z == 0))
    if isinstance(points, np.ndarray) and not alike.any():
        return alike
    return alike & (x[..., None] == np.array(PLACEHOLDERS, np.float32)).any(-1)


def find_placeholders(joints: Any, missing: Any, skeleton: Skeleton) -> Any:
    """Mark a clip's placeholders, but spare a joint that really lies at the origin.

    Some trackers count from the wrist, which then reads 0 0 0. A joint's zeros are taken as real if
    it could be the origin in one of those frames, and it never leaps to the origin or from it. In
    a frame where no other joint is seen, they are placeholders all the same.

    Args:
        joints: (T, N, 3) motion.
        missing: (T, N) booleans for the samples that are already known to be lost.
        skeleton: the joints' hierarchy.

    Returns:
        (T, N) booleans.
    """
    marked = by_blocks(is_placeholder, joints)
    if isinstance(joints, np.ndarray) and not marked.any():
        return marked
    zero = marked & (joints[..., 0] == 0)
    seen = ~marked & ~missing
    possible = by_blocks(partial(may_be_origin, skeleton=skeleton), joints, seen)
    away = by_blocks(away_from_origin, joints, seen)
    leaps = ((zero[1:] & away[:-1]) | (zero[:-1] & away[1:])).any(0)
    is_origin = (zero & possible).any(0) & ~leaps
    real_zero = zero & is_origin & seen.any(1, keepdims=True)
    return marked & ~real_zero


def may_be_origin(joints: Any, seen: Any, skeleton: Skeleton) -> Any:
    """Mark the joints of (..., N, 3) poses that the coordinates could be counted from.

    Such a joint has a seen joint among itself and its descendants, or is a palm: one of the first
    two joints, at or next to the root. The origin must also be within the hand's reach. `seen` and
    the result are (..., N) booleans.
    """
    xp: Any = joints.__array_namespace__()
    ancestors = ancestry(skeleton).astype(np.float32)
    weights = seen.astype(np.float32)
    is_palm = (np.arange(len(skeleton)) < 2) & (ancestors.sum(1) <= 2)
    carries_seen = weights @ ancestors > 0

    count = weights.sum(-1, keepdims=True)
    points = xp.where(seen[..., None], joints, 0)
    centre = points.sum(-2, keepdims=True) / xp.maximum(count, 1)[..., None]
    radius = (weights * _lengths(points - centre)).max(-1, keepdims=True)
    nearest = xp.where(seen, _lengths(points), LARGEST).min(-1, keepdims=True)
    # One or two joints do not show the hand's size, so they cannot rule the origin out.
    within_reach = (count > 0) & ((count < 3) | (nearest <= _REACH * radius))
    return within_reach & (carries_seen | is_palm)


def away_from_origin(joints: Any, seen: Any) -> Any:
    """Mark the seen joints of (..., N, 3) poses that are too far from the origin to step onto it.

    The limit is a share of the distance of the pose's farthest joint, so the unit does not matter.
    """
    distances = _lengths(joints.__array_namespace__().where(seen[..., None], joints, 0))
    return distances > _NEAR_ORIGIN * distances.max(-1, keepdims=True)


def find_absurd(joints: Any, lost: Any) -> Any:
    """Mark the samples of a clip that lie `ABSURD` times as far from its centre as is usual.

    Two kinds of far sample are spared. A joint that travels so far is also seen on its way. A hand
    that is teleported keeps its shape, and stays for more than a frame.

    Args:
        joints: (T, N, 3) motion. With fewer than three joints, nothing is marked.
        lost: (T, N) booleans for the samples to leave out.

    Returns:
        (T, N) booleans.
    """
    xp: Any = joints.__array_namespace__()
    step = len(joints) // _PROBES + 1
    probes = xp.where(lost[::step, :, None], xp.nan, joints[::step]).reshape(-1, 3)
    with warnings.catch_warnings(action="ignore"):  # NumPy warns if all samples are NaN
        centre = _median(probes)
        usual = _median(_largest(probes - centre))
        limit = xp.where((usual > 0) & (joints.shape[1] > 2), ABSURD * usual, xp.inf)
        distances = xp.where(lost, 0, by_blocks(lambda x: _largest(x - centre), joints))
        far = distances > limit
        if xp is np and not far.any():
            return far
        extent = distances.max(1) - xp.where(lost, xp.inf, distances).min(1)

    outlying_limit = limit / _OUTLYING_DIVISOR
    outlying = distances > outlying_limit
    travels = (outlying & ~far).any(0)
    moved_as_a_whole = (outlying | lost).all(1) & (extent > 0) & (extent < outlying_limit)
    teleported = moved_as_a_whole & (xp.roll(moved_as_a_whole, 1) | xp.roll(moved_as_a_whole, -1))
    return far & ~travels & ~teleported[:, None]


def on_all_axes(mask: Any) -> Any:
    """Return the same as `mask.all(-1)`, but more quickly for a short last axis such as x, y, z."""
    return reduce(and_, (mask[..., axis] for axis in range(mask.shape[-1])))


def by_blocks(function: Callable[..., Any], *arrays: Any) -> Any:
    """Return `function(*arrays)`, computed for a block of frames at a time to save memory.

    The function must treat each frame, along the first axis, alone. JAX arrays are passed whole.
    """
    if not isinstance(arrays[0], np.ndarray):
        return function(*arrays)
    first = function(*(x[:_BLOCK] for x in arrays))
    result = np.empty((len(arrays[0]), *first.shape[1:]), first.dtype)
    result[:_BLOCK] = first
    for start in range(_BLOCK, len(result), _BLOCK):
        result[start : start + _BLOCK] = function(*(x[start : start + _BLOCK] for x in arrays))
    return result


def _lengths(vectors: Any) -> Any:
    """Return the Euclidean length of each of the (..., 3) vectors."""
    x, y, z = (vectors[..., axis] for axis in range(3))
    return vectors.__array_namespace__().sqrt(x * x + y * y + z * z)


def _largest(vectors: Any) -> Any:
    """Return each vector's largest absolute coordinate: a length that cannot overflow."""
    return reduce(vectors.__array_namespace__().maximum, (abs(vectors[..., i]) for i in range(3)))


def _median(values: Any) -> Any:
    """Return the median along the first axis, leaving out NaN.

    Of an even number of values, JAX arrays get the upper of the middle two, and not their mean.
    """
    if isinstance(values, np.ndarray):
        return np.nanmedian(values, axis=0)
    import jax.numpy as jnp
    from jax import lax

    # XLA sorts whole numbers several times as quickly, and a float's bits can be put in its order.
    def flipped(bits: Any) -> Any:
        """Map a float's bits to an integer that sorts as the float does, or back again."""
        return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)

    lost = jnp.isnan(values.T)
    bits = jnp.where(lost, jnp.inf, values.T).view(f"i{values.itemsize}")
    ordered = flipped(lax.sort(flipped(bits), is_stable=False)).view(values.dtype)
    middle = (~lost).sum(-1, keepdims=True) // 2
    return jnp.take_along_axis(ordered, middle, -1)[..., 0]


def as_numbers(joints: ArrayLike) -> np.ndarray:
    """Convert a user's joints to a NumPy array of floats, with NaN for what is masked.

    The result is float64 if the input's type has over 32 bits, and else float32.

    Raises:
        InputError: if the joints are not an array of numbers, or are being traced by JAX.
    """
    import jax  # only here, so that reading a file does not have to load JAX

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
