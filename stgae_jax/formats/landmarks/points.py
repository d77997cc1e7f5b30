"""A JSON file's points as arrays, and changed ones put back into its frames."""

import math
from array import array
from collections import defaultdict
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from stgae_jax.formats.landmarks.tree import Lists, Path, put, samples

Address = tuple[int, Path]  # which of a clip's series, and where in its frames


class Sightings(NamedTuple):
    """Every sample of a file, in its order."""

    addresses: list[Address]  # in the order of first sight
    which: np.ndarray  # (S,) of those
    frames: np.ndarray
    axes: np.ndarray  # (S,) 2 or 3
    positions: np.ndarray  # (S, 3); a z that is lacking is 0
    confidences: dict[
        str, tuple[np.ndarray, np.ndarray]
    ]  # the samples that have it, and its values

    def first_frames(self, chosen: np.ndarray) -> dict[Address, int]:
        """For each address among the chosen samples, earliest first."""
        firsts = np.flatnonzero(chosen)[
            np.sort(np.unique(self.which[chosen], return_index=True)[1])
        ]
        return {self.addresses[self.which[x]]: int(self.frames[x]) for x in firsts}


def sightings_in(frames: list[tuple[Any, ...]], skipped: set[str], lists: Lists) -> Sightings:
    known, forms = dict[Address, int](), dict[tuple[int, tuple[Path, ...]], array]()
    which, numbers, axes, values = array("i"), array("i"), array("b"), array("d")
    sure: dict[str, tuple[array, array]] = defaultdict(lambda: (array("q"), array("d")))
    for number, frame in enumerate(frames):
        for place, node in enumerate(frame):
            if not (found := list(samples(node, skipped, lists=lists))):
                continue
            paths, positions, confidences, _ = zip(*found, strict=True)
            for index, own in enumerate(confidences if any(confidences) else (), len(which)):
                for name, value in own.items():
                    sure[name][0].append(index)
                    sure[name][1].append(value)
            if (form := (place, paths)) not in forms:
                forms[form] = array("i", [known.setdefault((place, x), len(known)) for x in paths])
            which += forms[form]
            numbers += array("i", [number]) * len(paths)
            axes.fromlist(sizes := list(map(len, positions)))
            whole = positions if min(sizes) == 3 else [(*x, 0)[:3] for x in positions]
            values.fromlist(list(chain.from_iterable(whole)))
    columns = np.asarray(which), np.asarray(numbers), np.asarray(axes)
    scores = {name: (np.asarray(a), np.asarray(b)) for name, (a, b) in sure.items()}
    return Sightings(list(known), *columns, np.reshape(values, (-1, 3)), scores)


class Editor(NamedTuple):
    points: dict[Address, int]
    examples: list[Any]  # for each point, a frame's node that has it
    lists: Lists

    def edited(self, frame: tuple[Any, ...], pose: np.ndarray, changed: np.ndarray) -> list[Any]:
        """With the changed ones of the (P, 2 or 3) points in place."""
        nodes, positions, left = list(frame), pose.tolist(), set(changed.nonzero()[0].tolist())
        for place, node in enumerate(nodes if left else ()):
            for path, _, _, slots in samples(node, set(), lists=self.lists):
                if slots and (point := self.points.get((place, path))) in left:
                    (holder, keys), position = slots, positions[point]
                    if len(keys) == len(position) and math.isfinite(sum(position)):
                        left.remove(point)
                        for axis, key in enumerate(keys):
                            holder[key] = position[axis]
        for (place, path), point in self.points.items() if left else ():
            if point in left:
                example = self.examples[point]
                nodes[place] = put(nodes[place], example, path, positions[point], self.lists)
        return nodes
