"""Finding where a tracker has swapped a body's left and right joints, as with a walker's legs.

`pipeline/prepare.py` puts them back before denoising. Each left-right pair is judged alone. It
counts as swapped in those frames where swapping it back makes its motion much smoother.
"""

import numpy as np
from jaxtyping import Int

from stgae_jax.motion.shapes import NumpyMotion, shape_checked
from stgae_jax.motion.skeleton import Edges, Skeleton, kind_of

# Costs, in multiples of a pair's usual acceleration.
_COST_OF_SWITCHING = 4.0  # each time that a swap begins or ends
_COST_PER_SWAPPED_SECOND = 10.0

_LEAST_ACCELERATION = 0.02  # of the pair's usual distance, for motion with no noise


@shape_checked
def sources_of_limbs(joints: NumpyMotion, skeleton: Skeleton, fps: float) -> Int[np.ndarray, "T N"]:
    """Return, for each frame and joint, the index under which the tracker gave that joint.

    That is the joint's own index, or that of its mirror image where the two are swapped. So
    `np.take_along_axis(joints, sources[..., None], 1)` undoes the swaps.
    """
    sources = np.tile(np.arange(len(skeleton)), (len(joints), 1))
    for pair in np.array(mirror_pairs(skeleton), int):
        swapped = _swapped_frames(joints[:, pair], fps)
        sources[np.ix_(swapped, pair)] = pair[::-1]
    return sources


def mirror_pairs(skeleton: Skeleton) -> Edges:
    """Return the pairs of a body's left and right joints, from its layout or else from names."""
    if kind_of(skeleton) == "body":
        return skeleton.symmetry
    names = [name.lower() for name in skeleton.names]
    right_names = {
        joint: name.replace("left", "right") for joint, name in enumerate(names) if "left" in name
    }
    return tuple((joint, names.index(name)) for joint, name in right_names.items() if name in names)


def _swapped_frames(pair: np.ndarray, fps: float) -> np.ndarray:
    """Mark the frames in which a (T, 2, 3) pair of joints must be swapped to move most smoothly.

    The choice minimises the pair's summed acceleration, plus the costs of swapping.
    """
    never = np.zeros(len(pair), bool)
    accelerations = _accelerations(pair)
    as_given = accelerations[:, 0, 0, 0]
    seen = np.isfinite(as_given)
    if not seen.any():
        return never
    apart = np.nanmedian(np.linalg.norm(pair[:, 0] - pair[:, 1], axis=-1))
    usual = max(np.median(as_given[seen]), _LEAST_ACCELERATION * apart, 1e-30)
    costs = np.nan_to_num(accelerations / usual)

    # A switch changes two accelerations. If none saves half of its cost, the search is needless.
    savings = costs[:, 0, 0, 0] - costs.min((1, 2, 3))
    if savings.max() < _COST_OF_SWITCHING / 2:
        return never
    staying = np.array([0, _COST_PER_SWAPPED_SECOND / fps])
    return _cheapest_path(costs, transitions=staying + _COST_OF_SWITCHING * (1 - np.eye(2)))


def _accelerations(pair: np.ndarray) -> np.ndarray:
    """Return a (T, 2, 3) pair's summed acceleration under each way to swap three frames in a row.

    Entry [t, a, b, c] is for the frames t, t + 1 and t + 2, swapped where a, b and c are 1.
    """
    orders = (pair, pair[:, ::-1])
    accelerations = np.empty((max(len(pair) - 2, 0), 2, 2, 2))
    for a, b, c in np.ndindex(2, 2, 2):
        second_difference = orders[a][:-2] - 2 * orders[b][1:-1] + orders[c][2:]
        accelerations[:, a, b, c] = np.linalg.norm(second_difference, axis=-1).sum(1)
    return accelerations


def _cheapest_path(costs: np.ndarray, transitions: np.ndarray) -> np.ndarray:
    """Return the sequence of T booleans with the least total cost, by Viterbi's algorithm.

    `costs[t, a, b, c]` is the cost of the values a, b and c in the frames t to t + 2, so a state
    spans two frames. `transitions[a, b]` is the cost of b after a. The sequence counts as False
    before its first frame and after its last.
    """
    best = transitions[0][:, None] + transitions
    choices = []
    for cost in costs + transitions:
        totals = best[..., None] + cost
        best = totals.min(0)
        choices.append(totals.argmin(0))
    before, last = np.unravel_index((best + transitions[:, 0]).argmin(), best.shape)
    backwards = [last, before]
    for choice in reversed(choices):
        backwards.append(choice[backwards[-1], backwards[-2]])
    return np.array(backwards[::-1], bool)
