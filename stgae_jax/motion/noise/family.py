"""All kinds of noise by name, and the random mixes of them on which the models train.

The training objective calls `mixed_noise` on each clean clip. A clip usually gets one "leading"
kind, often with light white noise, which is the kind named "hiss". Some get further kinds, and
some stay clean. Configurations choose kinds by their names in `KINDS`.
"""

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
    """One kind of noise, and how often training uses it.

    Attributes:
        apply: the function `(key, joints, skeleton, fps) -> joints`.
        weight: how often it leads a mix, relative to the other kinds' weights.
        hiss: the chance that light white noise is added when it leads.
    """

    apply: Callable[..., Array]
    weight: float
    hiss: float = 0.0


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
    "hiss": Kind(scatter.white_noise, 3),
    "frozen": Kind(failures.frozen, 2, hiss=0.7),
    "gaps": Kind(failures.gaps, 19, hiss=0.85),
}
_CLEAN_WEIGHT = 7  # how often no kind leads, on the scale of the weights above
_MIXED_SHARE = 0.25  # the share of clips that may get further kinds beside the leading one
_EXTRA_KINDS = 1.7  # how many those get on average, if all kinds are allowed


class _Chances(NamedTuple):
    """The chance of each special case, which is drawn for every clip."""

    kept_tremor: float = 0.04  # the hand trembles, though tremor was not chosen as noise
    needless_request: float = 0.02  # the user asks to remove a tremor, even if there is none
    pinned_wrist: float = 0.05  # the tracker gives the joints about the wrist
    planar: float = 0.1  # the tracker has no depth


_BESIDE_A_TRACKER = 0.12  # the share of a real tracker's clips that get simulated noise too


class Mix(NamedTuple):
    """A noisy clip, and the two motions that a model may be asked to recover from it.

    Attributes:
        noisy: what the tracker gives.
        moved: the true motion, with any tremor.
        steady: the true motion without tremor.
        remove_tremor: a boolean for whether the user asks for `steady`, and not for `moved`.
    """

    noisy: Motion
    moved: Motion
    steady: Motion
    remove_tremor: Array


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
    """Corrupt one clean clip by a random mix of the allowed kinds of noise.

    The noise is scaled to the hand's size, so the motion may be in any unit. Now and then the whole
    example is also flattened to 2D, or given about its wrist, as some trackers do.

    Args:
        key: the PRNG key.
        clean: the true motion.
        skeleton: its joints' hierarchy.
        fps: its frame rate.
        kinds: all kinds by name, in the order in which they apply, such as `KINDS`.
        allowed: the names of those that may be chosen.
        error: a real tracker's error on this clip, which is added, or zeros if it has none. A clip
            with such an error seldom gets simulated noise too.
    """

    # Under a plain vmap, every clip would pay for every kind of noise.
    @sequential_vmap
    def mix(key: Array, clean: Array, fps: Array, error: Array | None) -> Mix:
        choice_key, noise_key, tremor_key, chance_key = jax.random.split(key, 4)
        chances = jnp.array(_Chances())
        shaky, asked, pinned, planar = jax.random.uniform(chance_key, (4,)) < chances
        chosen = choose_kinds(choice_key, kinds, allowed)
        if error is not None:
            both = jax.random.bernoulli(jax.random.fold_in(key, 4), _BESIDE_A_TRACKER)
            simulate = ~error.any() | both
            chosen = {name: simulate & is_chosen for name, is_chosen in chosen.items()}
        # A tremor is real motion, so it is applied apart from the tracker's errors.
        has_tremor = chosen.pop("tremor")

        # The kinds of noise are made for an ordinary hand in mm.
        centre = clean.mean((0, 1))
        unit = spread(clean) / HAND_SPREAD + 1e-6
        steady = (clean - centre) / unit
        trembling = scatter.tremor(tremor_key, steady, skeleton, fps)
        moved = jnp.where(has_tremor | shaky, trembling, steady)
        noisy = apply_kinds(noise_key, moved, skeleton, fps, kinds, chosen)
        noisy += 0 if error is None else error / unit

        def placed(x: Array) -> Array:
            """Take motion back to the clip's unit and place, in the form that its tracker gives."""
            x = x * jnp.where(planar, jnp.array([1, 1, 0]), 1)
            return centre + unit * jnp.where(pinned, x - x[:, anchors(skeleton)], x)

        return Mix(placed(noisy), placed(moved), placed(steady), has_tremor | asked)

    return mix(key, clean, fps, error)


def choose_kinds(key: Array, kinds: Kinds, allowed: Collection[str]) -> dict[str, Array]:
    """Draw which kinds of noise a clip gets, as a scalar boolean under each kind's name.

    One allowed kind leads, chosen by its weight, or else none does. Some clips get further allowed
    kinds. The leading kind may also bring "hiss" with it, even if that is not in `allowed`.
    """
    lead_key, chance_key = jax.random.split(key)
    weights = np.array([kind.weight * (name in allowed) for name, kind in kinds.items()])
    shares = np.append(weights, _CLEAN_WEIGHT) / (weights.sum() + _CLEAN_WEIGHT)
    # The last share is for a clean clip, and matches no kind.
    leads = jax.random.choice(lead_key, len(shares), p=shares) == jnp.arange(len(kinds))

    draws = jax.random.uniform(chance_key, (len(kinds) + 2,))
    mixed_draw, hiss_draw, kind_draws = draws[0], draws[1], draws[2:]
    extras = (mixed_draw < _MIXED_SHARE) & (kind_draws < _EXTRA_KINDS / len(kinds))
    chosen = dict(zip(kinds, leads | (extras & (weights > 0)), strict=True))
    hiss_chance = leads @ jnp.array([kind.hiss for kind in kinds.values()])
    chosen["hiss"] |= hiss_draw < hiss_chance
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
    """Apply each kind of noise whose entry in `chosen` is true, in the order of `kinds`."""
    keys = jax.random.split(key, len(kinds))
    for (name, kind), kind_key in zip(kinds.items(), keys, strict=True):
        if name in chosen:
            apply = partial(kind.apply, kind_key, skeleton=skeleton, fps=fps)
            joints = jax.lax.cond(chosen[name], apply, lambda x: x, joints)
    return joints
