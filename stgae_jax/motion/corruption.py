"""STGAE's corruption algorithm: joints that jump or vanish, on bones that keep their length.

This is Algorithm 1 of Zhou et al. (ISMAR 2021), which makes the noisy half of a training pair.
`corrupt` is its public form, which checks its arguments. The `noise` package has it as one of many
kinds of noise.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from stgae_jax.errors import InputError, check_number
from stgae_jax.motion.geometry import direction, length
from stgae_jax.motion.skeleton import (
    Skeleton,
    ancestry,
    anchors,
    as_skeleton,
    check_motion,
    parent_or_self,
)

# The limits of `limit_angles`, in radians.
_FULL_BEND = np.radians(110)  # between a bone and the one before it
_PALM_SWING = np.radians(45)  # between a bone at the root and its clean direction


def corrupt(
    key: Array,
    joints: ArrayLike,
    skeleton: Skeleton | str,
    sigma_o: ArrayLike = 0.1,
    sigma_s: ArrayLike = 0.1,
    beta: ArrayLike = 50.0,
) -> Array:
    """Corrupt (T, N, 3) motion by Algorithm 1 of STGAE (Zhou et al., ISMAR 2021).

    About a clean root, some joints are shifted and some are occluded (moved onto the root). Then
    each bone gets its true length back. Pure: it runs under `jit` and `vmap`.

    Args:
        key: the PRNG key.
        joints: clean motion in millimetres.
        skeleton: a `Skeleton` or a layout's name.
        sigma_o: a frame's joints are occluded with the chance min(|a|, 2 sigma), a ~ N(0, sigma²).
        sigma_s: the same for shifts.
        beta: a shift is uniform in [-beta, beta] on each axis.

    Returns:
        (T, N, 3) in millimetres.

    Raises:
        InputError: if the shape does not fit the skeleton, or `key` is no PRNG key.

    Examples:
        >>> import numpy as np, stgae_jax as sj
        >>> import jax
        >>> sj.corrupt(jax.random.key(0), np.ones((36, 21, 3)), "mediapipe21").shape
        (36, 21, 3)
    """
    skeleton = as_skeleton(skeleton)
    clean = jnp.asarray(joints, float)
    check_motion(clean.shape, skeleton)
    for name, value in {"sigma_o": sigma_o, "sigma_s": sigma_s, "beta": beta}.items():
        if not isinstance(value, jax.core.Tracer):
            check_number(name, value, 0)
    # A raw key, as `jax.random.PRNGKey` gives it, is an array. So only a scalar can be a mere seed.
    dtype = getattr(key, "dtype", int)
    if np.ndim(key) == 0 and not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        raise InputError(f"key must be a PRNG key, such as jax.random.key(0), not {key!r}.")
    return algorithm_1(key, clean, skeleton, sigma_o, sigma_s, beta, limit_angles=False)


def algorithm_1(
    key: Array,
    clean: Array,
    skeleton: Skeleton,
    sigma_o: ArrayLike,
    sigma_s: ArrayLike,
    beta: ArrayLike,
    limit_angles: bool,
) -> Array:
    """Shift and occlude random joints of (T, N, 3) motion, and then restore the bones' lengths.

    These are lines 2 to 9 of the paper's Algorithm 1. Its line 1, which scales the hand, is left to
    the caller. The arguments are those of `corrupt`, but are not checked. With `limit_angles`, the
    bones are also kept from bending further than a hand can.
    """
    shift_key, shifted_key, occluded_key, tie_key = jax.random.split(key, 4)
    roots = anchors(skeleton)
    movable = (roots != np.arange(len(skeleton)))[:, None]

    # About the root, an occluded joint is one that is set to zero.
    local = clean - clean[:, roots]
    shift = beta * jax.random.uniform(shift_key, clean.shape, minval=-1)
    shifted = local + shift * _mask(shifted_key, sigma_s, clean.shape) * movable
    occluded = shifted * ~_mask(occluded_key, sigma_o, clean.shape)
    constrained = _constrained(tie_key, occluded, local, skeleton, limit_angles)
    return clean + (constrained - local)


def _mask(key: Array, sigma: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Pick random samples of motion of this (T, N, 3) shape, as (T, N, 1) booleans.

    Each frame draws a ~ N(0, sigma²), and picks each joint with the chance min(|a|, 2 sigma).
    """
    chance_key, mask_key = jax.random.split(key)
    chance = sigma * jnp.minimum(jnp.abs(jax.random.normal(chance_key, (shape[0], 1, 1))), 2)
    return jax.random.bernoulli(mask_key, chance, (*shape[:2], 1))


def _constrained(
    key: Array, noisy: Array, clean: Array, skeleton: Skeleton, limit_angles: bool
) -> Array:
    """Give each bone of noisy motion its clean length, working from the root outwards.

    A bone keeps pointing from its restored parent to its noisy joint. With `limit_angles` it is
    also turned into a cone: about its clean direction if it starts at the root, and otherwise about
    the bone before it.
    """
    parents = parent_or_self(skeleton)
    depths = ancestry(skeleton).sum(1) - 1
    lengths = length(clean - clean[:, parents])[..., None]
    # A joint that lies on its parent has no direction, so it gets a random one.
    random_bones = jax.random.normal(key, noisy.shape)

    at_root = (depths == 1)[:, None]
    clean_directions = direction(clean - clean[:, parents])
    clean_cosines = (clean_directions * clean_directions[:, parents]).sum(-1, keepdims=True)
    # A clean bend beyond the limit widens the cone, so that clean motion passes unchanged.
    least_cosine = jnp.where(
        at_root, np.cos(_PALM_SWING), jnp.minimum(np.cos(_FULL_BEND), clean_cosines)
    )

    def restore_level(joints: Array, level: Array) -> tuple[Array, None]:
        """Restore the joints that are `level` bones from their root."""
        bones = joints - joints[:, parents]
        bones = jnp.where(length(bones)[..., None] > 0, bones, random_bones)
        directions = direction(bones)
        if limit_angles:
            axes = jnp.where(at_root, clean_directions, directions[:, parents])
            directions = _within_cone(directions, axes, least_cosine)
        restored = joints[:, parents] + lengths * directions
        return jnp.where((level == depths)[:, None], restored, joints), None

    return jax.lax.scan(restore_level, noisy, jnp.arange(1, depths.max() + 1))[0]


def _within_cone(directions: Array, axes: Array, least_cosine: Array) -> Array:
    """Move each unit vector that lies outside a cone to the nearest place on the cone's rim.

    The cone holds the directions whose cosine with its axis is at least `least_cosine`.
    """
    cosine = (directions * axes).sum(-1, keepdims=True)
    # A bone that points straight back has no side to fall to, so it gets an arbitrary nudge.
    nudge = 1e-4 * jnp.cross(axes, jnp.array([0.3, 0.5, 0.8]))
    side = directions - cosine * axes + nudge
    rim_sine = jnp.sqrt(jnp.maximum(1 - least_cosine**2, 0))
    rim = least_cosine * axes + rim_sine * direction(side)
    return jnp.where(cosine < least_cosine - 1e-5, rim, directions)
