"""Keys slide to where they rebuild the motion best. The paper has no such step."""

import numpy as np

_SHIFTS = np.arange(-2, 3)
_STRIDES = (4, 2, 1, 2, 1, 1)  # frames


def settled(angles: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """As many keys, with the same ends. Straight ways between them fit no worse than before."""
    for stride in _STRIDES if len(keys) > 2 else ():
        places = np.clip(keys[:, None] + stride * _SHIFTS, keys[0], keys[-1])
        places[[0, -1]] = keys[[0, -1], None]
        costs = [[_errors(angles, a[:-1], b[1:]) for b in places.T] for a in places.T]
        keys = places[np.arange(len(keys)), _cheapest(np.array(costs).transpose(2, 0, 1))]
    return keys


def _errors(angles: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """For each way, the sum of its frames' distances from it."""
    counts = np.maximum(ends - starts, 1)
    firsts, way = np.cumsum(counts) - counts, np.repeat(np.arange(len(counts)), counts)
    steps = np.arange(len(way)) - firsts[way]
    slopes = (angles[ends] - angles[starts]) / counts[:, None].astype(angles.dtype)
    misses = angles[starts[way] + steps] - angles[starts[way]] - steps[:, None] * slopes[way]
    errors = np.add.reduceat(np.sqrt(np.einsum("ta,ta->t", misses, misses)), firsts)
    return np.where(ends > starts, errors, np.inf)


def _cheapest(costs: np.ndarray) -> list[int]:
    """Viterbi's path through (K - 1, from, to) costs."""
    total, back = np.zeros(len(_SHIFTS)), []
    for step in costs:
        options = total[:, None] + step
        total = options.min(0)
        back.append(options.argmin(0))
    path = [int(total.argmin())]
    for choices in reversed(back):
        path.append(choices[path[-1]])
    return path[::-1]
