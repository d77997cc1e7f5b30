"""All kinds of noise by name, and random mixes of them."""

from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap

from stgae_jax.motion.geometry import HAND_SPREAD, spread
from stgae_jax.motion.noise import failures, scatter
from stgae_jax.motion.skeleton import Skeleton, anchors


class Kind(NamedTuple):
    apply: Callable[..., Array]
    weight: float  # how often it leads a mix
    hiss: float = 0.0  # the chance that light noise comes with it


# In the order in which they happen: to the hand, in the estimator, then in transmission.
KINDS = {
    "tremor": Kind(scatter.tremor, 11, hiss=0.85),
    "bone_drift": Kind(scatter.bone_drift, 3, hiss=0.7),
    "wobble": Kind(scatter.wobble, 10, hiss=0.15),
    "swaps": Kind(failures.swaps, 4, hiss=0.7),
    "jumps": Kind(failures.jumps, 2, hiss=0.7),
    "paper": Kind(failures.paper, 16, hiss=0.05),
    "wander": Kind(scatter.wander, 7),
    "correlated": Kind(scatter.correlated, 5, hiss=0.3),
    "jitter": Kind(scatter.jitter, 16),
    "depth": Kind(scatter.depth, 3),
    "heavy_tails": Kind(scatter.heavy_tails, 3),
    "bursts": Kind(scatter.bursts, 3, hiss=0.8),
    "hiss": Kind(scatter.hiss, 3),
    "frozen": Kind(failures.frozen, 4, hiss=0.7),
    "gaps": Kind(failures.gaps, 13, hiss=0.85),
}
_CLEAN_WEIGHT = 7
_MIXED_SHARE = 0.25
_EXTRA_KINDS = 1.7  # on average, in a mix


class Mix(NamedTuple):
    noisy: Array
    moved: Array  # the true motion, with any tremor
    steady: Array  # the same without it
    remove_tremor: Array  # whether a user would ask for that


def mixed_noise(
    key: Array, clean: Array, skeleton: Skeleton, fps: Array, allowed: Collection[str]
) -> Mix:
    """(T, N, 3) motion of any size, under a random mix of the allowed kinds."""

    # Under a plain vmap, every clip would pay for every kind of noise.
    @sequential_vmap
    def mix(key: Array, clean: Array, fps: Array) -> Mix:
        choice_key, noise_key, tremor_key, chance_key = jax.random.split(key, 4)
        shaky, asked, pinned = jax.random.uniform(chance_key, (3,)) < jnp.array([0.04, 0.02, 0.05])
        chosen = choose_kinds(choice_key, allowed)
        has_tremor = chosen.pop("tremor")

        centre, unit = clean.mean((0, 1)), spread(clean) / HAND_SPREAD + 1e-6
        steady = (clean - centre) / unit
        moved = jnp.where(
            has_tremor | shaky, scatter.tremor(tremor_key, steady, skeleton, fps), steady
        )
        noisy = apply_kinds(noise_key, moved, skeleton, fps, chosen)

        def placed(x: Array) -> Array:
            # Some trackers give joints about the wrist.
            return centre + unit * jnp.where(pinned, x - x[:, anchors(skeleton)], x)

        return Mix(placed(noisy), placed(moved), placed(steady), has_tremor | asked)

    return mix(key, clean, fps)


def choose_kinds(key: Array, allowed: Collection[str]) -> dict[str, Array]:
    """Which kinds a clip gets: none, one with its light noise, or several."""
    lead_key, chance_key = jax.random.split(key)
    weights = np.array([kind.weight * (name in allowed) for name, kind in KINDS.items()])
    shares = np.append(weights, _CLEAN_WEIGHT) / (weights.sum() + _CLEAN_WEIGHT)
    leads = jax.random.choice(lead_key, len(shares), p=shares) == jnp.arange(len(KINDS))
    chances = jax.random.uniform(chance_key, (len(KINDS) + 2,))
    extras = (chances[0] < _MIXED_SHARE) & (chances[2:] < _EXTRA_KINDS / len(KINDS))
    chosen = dict(zip(KINDS, leads | (extras & (weights > 0)), strict=True))
    chosen["hiss"] |= chances[1] < leads @ jnp.array([kind.hiss for kind in KINDS.values()])
    return chosen


def apply_kinds(
    key: Array, joints: Array, skeleton: Skeleton, fps: Array, chosen: dict[str, Array]
) -> Array:
    """Each kind whose entry in `chosen` is true, in turn."""
    for (name, kind), kind_key in zip(
        KINDS.items(), jax.random.split(key, len(KINDS)), strict=True
    ):
        if name in chosen:
            apply = partial(kind.apply, kind_key, skeleton=skeleton, fps=fps)
            joints = jax.lax.cond(chosen[name], apply, lambda x: x, joints)
    return joints
