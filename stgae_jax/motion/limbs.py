"""A body's left and right joints that trade names for a while, as a walker's legs do."""

import numpy as np
from jaxtyping import Int

from stgae_jax.motion.shapes import NumpyMotion, shape_checked
from stgae_jax.motion.skeleton import Edges, Skeleton, kind_of

# Costs, in multiples of a pair's usual acceleration.
_TRADING = 4.0  # each time that the names are traded, or traded back
_STAYING_TRADED = 10.0  # for each second
_LEAST_ACCELERATION = 0.02  # of the pair's usual distance, for motion with no noise


@shape_checked
def sources_of_limbs(joints: NumpyMotion, skeleton: Skeleton, fps: float) -> Int[np.ndarray, "T N"]:
    """Return the joint under whose name each sample was given: its own, or its mirror image's."""
    sources = np.tile(np.arange(len(skeleton)), (len(joints), 1))
    for pair in np.array(mirror_pairs(skeleton), int):
        sources[np.ix_(_traded(joints[:, pair], fps), pair)] = pair[::-1]
    return sources


def mirror_pairs(skeleton: Skeleton) -> Edges:
    """Return a body's left and right joints, from its layout or else from their names."""
    if kind_of(skeleton) == "body":
        return skeleton.symmetry
    names = [name.lower() for name in skeleton.names]
    mirrored = {joint: x.replace("left", "right") for joint, x in enumerate(names) if "left" in x}
    return tuple((joint, names.index(x)) for joint, x in mirrored.items() if x in names)


def _traded(pair: np.ndarray, fps: float) -> np.ndarray:
    """Mark the frames in which trading the (T, 2, 3) pair makes its motion smoothest.

    This is Viterbi's algorithm. An acceleration spans three frames, so a state spans two.
    """
    traded, ways = np.zeros(len(pair), bool), (pair, pair[:, ::-1])
    # bends[t, a, b, c] is the acceleration if frames t to t + 2 are traded as a, b and c say.
    bends = np.empty((max(len(pair) - 2, 0), 2, 2, 2))
    for a, b, c in np.ndindex(2, 2, 2):
        bend = ways[a][:-2] - 2 * ways[b][1:-1] + ways[c][2:]
        bends[:, a, b, c] = np.linalg.norm(bend, axis=-1).sum(1)
    judged = np.isfinite(bends[:, 0, 0, 0])
    if not judged.any():
        return traded
    apart = np.nanmedian(np.linalg.norm(pair[:, 0] - pair[:, 1], axis=-1))
    usual = max(np.median(bends[judged, 0, 0, 0]), _LEAST_ACCELERATION * apart, 1e-30)
    costs = np.nan_to_num(bends / usual)
    if (costs[:, 0, 0, 0] - costs.min((1, 2, 3))).max() < _TRADING / 2:
        return traded
    own = np.array([0, _STAYING_TRADED / fps]) + _TRADING * (1 - np.eye(2))

    best, choices = own[0][:, None] + own, []
    for cost in costs + own:
        totals = best[..., None] + cost
        best = totals.min(0)
        choices.append(totals.argmin(0))
    before, last = np.unravel_index((best + own[:, 0]).argmin(), best.shape)
    path = [last, before]
    for choice in reversed(choices):
        path.append(choice[path[-1], path[-2]])
    return np.array(path[::-1], bool)
