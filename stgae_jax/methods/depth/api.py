"""The depth prior's public call, and the same with all else that the network knows."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from stgae_jax.errors import InputError, check_choice, check_number
from stgae_jax.formats.files import PathLike
from stgae_jax.inference.models import Model, open_method
from stgae_jax.methods.depth.method import DepthConfig
from stgae_jax.methods.depth.network import NEIGHBOUR_SECONDS, Moments, Summary
from stgae_jax.motion.clock import FPS_RANGE
from stgae_jax.motion.missing import as_numbers, find_unusable

LABEL_ODDS = 4.0
"""A tracker's label is right about e⁴ times as often as it is wrong."""

SURE_ODDS = 2.0
"""Below these log-odds for either side, a quarter or more of the correction is held back."""

_SUMMARISED = 96  # moments, spread over the clip
_CHUNK = 256  # frames at once
_FLAT = 0.1  # of the hand's size in the picture: any less depth than this is no tracker's


class Depth(NamedTuple):
    """What the prior knows of T frames. Lengths are in pixels, and NaN where it knows nothing."""

    depth: Any  # (T, 21) behind the wrist
    variance: Any  # (T, 21) of each joint's depth about the hand's middle
    log_size: Any  # (T,) of all 20 bones, end to end
    log_size_variance: Any  # (T,)


class Context(NamedTuple):
    """What a whole clip shows."""

    summary: Summary
    right: Array  # the log-odds of a right hand, from the label and the shape together
    label: Array  # the same, from the label alone


def correct_depth(
    landmarks: ArrayLike, fps: float, side: str | None = None, *, model: PathLike = "depth"
) -> Any:
    """Give one camera's hand landmarks a truer depth, from what hands look like."""
    if side is not None:
        check_choice("side", side, ("left", "right"))
    points = landmarks if isinstance(landmarks, jax.Array) else as_numbers(landmarks)
    if points.ndim != 3 or points.shape[1:] != (21, 3) or not len(points):
        raise InputError(f"landmarks must be MediaPipe's (T, 21, 3), not {points.shape}.")
    label = {"left": -LABEL_ODDS, None: 0.0, "right": LABEL_ODDS}[side]
    opened = open_method(model, DepthConfig)
    context = context_of(opened, points, check_number("fps", fps, *FPS_RANGE), label)
    return with_depth(points, estimate_depth(opened, points, fps, context).depth)


def with_depth(landmarks: Any, depth: Any) -> Any:
    """Return the landmarks with a new (T, 21) depth behind the wrist, where that is not NaN."""
    xp = landmarks.__array_namespace__()
    known = xp.isfinite(depth)
    z = xp.where(known, xp.where(known, depth, 0) + landmarks[:, :1, 2], landmarks[..., 2])
    return xp.concatenate([landmarks[..., :2], z[..., None].astype(landmarks.dtype)], axis=-1)


def context_of(model: Model, landmarks: Any, fps: float, label: float) -> Context:
    """Sum up a clip from frames that are spread over it, and decide its side."""
    xp = landmarks.__array_namespace__()
    counts = xp.cumsum(_is_whole(landmarks))
    ranks = (xp.arange(_SUMMARISED) + 0.5) / _SUMMARISED * counts[-1]
    frames = xp.minimum(xp.searchsorted(counts, ranks), len(landmarks) - 1)
    return _context(
        model.config, model.variables["params"], _moments(landmarks, frames, fps), label
    )


def estimate_depth(model: Model, landmarks: Any, fps: float, context: Context) -> Depth:
    """Run the network on every frame, a chunk at a time, so that its memory does not grow."""
    count, params = len(landmarks), jax.device_put(model.variables["params"])

    def of_chunk(start: Any) -> Depth:
        frames = start + np.arange(_CHUNK)
        return _estimate(model.config, params, _moments(landmarks, frames, fps), context)

    starts = np.arange(0, count, _CHUNK)
    if isinstance(landmarks, jax.Array):
        chunks = jax.lax.map(jax.checkpoint(of_chunk), starts)
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], chunks)
    result = Depth(*(np.empty((count, *shape), np.float32) for shape in ([21], [21], [], [])))
    for start in starts:
        for whole, part in zip(result, of_chunk(start), strict=True):
            whole[start : start + _CHUNK] = np.asarray(part)[: count - start]
    return result


def _is_whole(landmarks: Any) -> Any:
    """Return which frames show all joints. Trackers write one number for all of a lost hand."""
    spread = (landmarks[..., 0] != landmarks[..., :1, 0]).any(-1)
    return spread & ~find_unusable(landmarks).any(-1)


def _moments(landmarks: Any, frames: Any, fps: float) -> Moments:
    xp = landmarks.__array_namespace__()
    step = max(1, round(NEIGHBOUR_SECONDS * fps))
    frames = frames[:, None] + np.array([-step, 0, step])
    points = landmarks[xp.clip(frames, 0, len(landmarks) - 1)]
    seen = (frames >= 0) & (frames < len(landmarks)) & _is_whole(points)
    points = xp.where(seen[..., None, None], points, 0)
    return Moments((points - points[..., :1, :]).astype(np.float32), seen)


@partial(jax.jit, static_argnums=0)
def _context(config: Any, params: Any, moments: Moments, label: float) -> Context:
    def taken_as(left: Array) -> tuple[Array, Summary]:
        estimate, summary = config.estimate(params, moments.mirrored(left))
        return jnp.mean(estimate.right * moments.seen[:, 1]), summary

    (as_right, as_left), summaries = jax.vmap(taken_as)(jnp.array([False, True]))
    right = (as_right - as_left) / 2 + label
    summary = jax.tree.map(lambda x: jnp.where(right > 0, x[0], x[1]), summaries)
    return Context(summary, right, jnp.asarray(label))


@partial(jax.jit, static_argnums=0)
def _estimate(config: Any, params: Any, moments: Moments, context: Context) -> Depth:
    left = context.right <= 0
    estimate, _ = config.estimate(params, moments.mirrored(left), context.summary)
    # With the wrong side, the change would be about as large and the wrong way. So the expected
    # change is the network's times P(right) - P(wrong), and in doubt nothing changes.
    odds = estimate.right + jnp.where(left, -1, 1) * context.label
    trust = jnp.maximum(jnp.tanh(odds / 2), 0)[:, None]
    given = moments.landmarks[:, 1, :, 2]
    change = estimate.depth - (given - given.mean(1, keepdims=True))
    depth = given + trust * (change - change[:, :1])
    # A Laplace distribution's variance is twice the square of its mean absolute error.
    variance = 2 * estimate.depth_error**2 + (1 - trust**2) * change**2
    result = Depth(depth, variance, estimate.log_size, 2 * estimate.log_size_error**2)
    return jax.tree.map(lambda x: jnp.where(moments.seen[:, 1], x.T, jnp.nan).T, result)
