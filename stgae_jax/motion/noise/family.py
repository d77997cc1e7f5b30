"""All kinds of noise by name, and random mixes of them."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap

from stgae_jax.motion.geometry import HAND_SPREAD, spread
from stgae_jax.motion.noise import failures, scatter
from stgae_jax.motion.shapes import Motion, shape_checked
from stgae_jax.motion.skeleton import Skeleton, anchors


class Kind(NamedTuple):
    apply: Callable[..., Array]
    weight: float  # how often it leads a mix
    hiss: float = 0.0  # the chance that light noise comes with it


Kinds = Mapping[str, Kind]

# In the order in which they happen: to the hand, in the estimator, then in transmission.
KINDS = {
    "tremor": Kind(scatter.tremor, 8, hiss=0.85),
    "bone_drift": Kind(scatter.bone_drift, 1, hiss=0.7),
    "wobble": Kind(scatter.wobble, 2, hiss=0.15),
    "pose_jitter": Kind(scatter.pose_jitter, 17, hiss=0.1),
    "swaps": Kind(failures.swaps, 2, hiss=0.7),
    "flips": Kind(failures.flips, 9, hiss=0.85),
    "collapses": Kind(failures.collapses, 8, hiss=0.85),
    "leaps": Kind(failures.leaps, 4, hiss=0.85),
    "jumps": Kind(failures.jumps, 2, hiss=0.7),
    "paper": Kind(failures.paper, 19, hiss=0.05),
    "wander": Kind(scatter.wander, 7),
    "correlated": Kind(scatter.correlated, 3, hiss=0.3),
    "jitter": Kind(scatter.jitter, 16),
    "depth": Kind(scatter.depth, 12),
    "heavy_tails": Kind(scatter.heavy_tails, 2),
    "bursts": Kind(scatter.bursts, 2, hiss=0.8),
    "hiss": Kind(scatter.hiss, 3),
    "frozen": Kind(failures.frozen, 2, hiss=0.7),
    "gaps": Kind(failures.gaps, 19, hiss=0.85),
}
_CLEAN_WEIGHT = 7
_MIXED_SHARE = 0.25
_EXTRA_KINDS = 1.7  # on average, in a mix
# The chances of a tremor that is to stay, a needless request to remove one, a pinned wrist, and 2D.
_CHANCES = 0.04, 0.02, 0.05, 0.1
_BESIDE_A_TRACKER = 0.12  # the share of a real tracker's clips that get simulated noise too


class Mix(NamedTuple):
    noisy: Motion
    moved: Motion  # the true motion, with any tremor
    steady: Motion  # the same without it
    remove_tremor: Array  # whether a user would ask for that


@shape_checked
def mixed_noise(
    key: Array,
    clean: Motion,
    skeleton: Skeleton,
    fps: Array,
    kinds: Kinds,
    allowed: Collection[str],
    error: Motion | None = None,
) -> Mix:
    """(T, N, 3) motion of any size, under a random mix of the allowed kinds.

    `error` is what a real tracker adds to it, or zeros.
    """

    # Under a plain vmap, every clip would pay for every kind of noise.
    @sequential_vmap
    def mix(key: Array, clean: Array, fps: Array, error: Array | None) -> Mix:
        choice_key, noise_key, tremor_key, chance_key = jax.random.split(key, 4)
        shaky, asked, pinned, planar = jax.random.uniform(chance_key, (4,)) < jnp.array(_CHANCES)
        chosen = choose_kinds(choice_key, kinds, allowed)
        if error is not None:
            wanted = ~error.any() | jax.random.bernoulli(
                jax.random.fold_in(key, 4), _BESIDE_A_TRACKER
            )
            chosen = {name: wanted & x for name, x in chosen.items()}
        has_tremor = chosen.pop("tremor")

        centre, unit = clean.mean((0, 1)), spread(clean) / HAND_SPREAD + 1e-6
        steady = (clean - centre) / unit
        moved = jnp.where(
            has_tremor | shaky, scatter.tremor(tremor_key, steady, skeleton, fps), steady
        )
        noisy = apply_kinds(noise_key, moved, skeleton, fps, kinds, chosen)
        noisy += 0 if error is None else error / unit

        def placed(x: Array) -> Array:
            # Some trackers give joints about the wrist, and some have no depth.
            x = x * jnp.where(planar, jnp.array([1, 1, 0]), 1)
            return centre + unit * jnp.where(pinned, x - x[:, anchors(skeleton)], x)

        return Mix(placed(noisy), placed(moved), placed(steady), has_tremor | asked)

    return mix(key, clean, fps, error)


def choose_kinds(key: Array, kinds: Kinds, allowed: Collection[str]) -> dict[str, Array]:
    """Which kinds a clip gets: none, one with its light noise, or several."""
    lead_key, chance_key = jax.random.split(key)
    weights = np.array([kind.weight * (name in allowed) for name, kind in kinds.items()])
    shares = np.append(weights, _CLEAN_WEIGHT) / (weights.sum() + _CLEAN_WEIGHT)
    leads = jax.random.choice(lead_key, len(shares), p=shares) == jnp.arange(len(kinds))
    chances = jax.random.uniform(chance_key, (len(kinds) + 2,))
    extras = (chances[0] < _MIXED_SHARE) & (chances[2:] < _EXTRA_KINDS / len(kinds))
    chosen = dict(zip(kinds, leads | (extras & (weights > 0)), strict=True))
    chosen["hiss"] |= chances[1] < leads @ jnp.array([kind.hiss for kind in kinds.values()])
    return chosen


@shape_checked
def apply_kinds(
    key: Array,
    joints: Motion,
    skeleton: Skeleton,
    fps: Array,
    kinds: Kinds,
    chosen: dict[str, Array],
) -> Motion:
    """Each kind whose entry in `chosen` is true, in turn."""
    for (name, kind), kind_key in zip(
        kinds.items(), jax.random.split(key, len(kinds)), strict=True
    ):
        if name in chosen:
            apply = partial(kind.apply, kind_key, skeleton=skeleton, fps=fps)
            joints = jax.lax.cond(chosen[name], apply, lambda x: x, joints)
    return joints
