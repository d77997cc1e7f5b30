"""JSON of a body model's parameters, in which only the keys say what is a rotation."""

import copy
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.files import check_nesting, check_size
from stgae_jax.formats.landmarks.series import find_clips, side_by_side
from stgae_jax.formats.landmarks.tree import children
from stgae_jax.formats.naming import POSE_PARAMETER
from stgae_jax.formats.numpy_file import Arrays, motion_in
from stgae_jax.formats.recording import Content, Hints


def read_parameters(
    tree: Any, hints: Hints, save: Callable[[BinaryIO, Any], None], are_frames: bool
) -> Content | None:
    """None if no key names rotations. A hand that a frame lacks is not added to it."""
    frames = side_by_side(find_clips(tree, are_frames))
    arrays: Arrays = {}
    for number, frame in enumerate(frames):
        for name, holder, key in _parameters(list(frame)):
            try:
                values = np.array(holder[key], float)
                check_size(len(frames), (len(arrays) + 1) * values.size // 9)
                arrays.setdefault(name, np.full((len(frames), *values.shape), np.nan))[number] = (
                    values
                )
            except (TypeError, ValueError):
                raise InputError(
                    f"In frame {number}, {key!r} is not numbers as elsewhere."
                ) from None
    if not arrays:
        return None

    def put(file: BinaryIO, new: Arrays) -> None:
        root = copy.deepcopy(tree)
        for number, frame in enumerate(side_by_side(find_clips(root, are_frames))):
            for name, holder, key in _parameters(list(frame)):
                if np.isfinite(new[name][number]).all():
                    holder[key] = new[name][number].round(8).tolist()
        save(file, root)

    return motion_in(arrays, hints, put)


def _parameters(node: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[str, dict[str, Any], str]]:
    """Each list of numbers under such a key: its path, its holder and the key."""
    check_nesting(len(path))
    for step, child in children(node):
        here, first = (*path, str(step)), child
        while isinstance(first, list) and first:
            first = first[0]
        numbers = isinstance(child, list) and isinstance(first, float | int | None)
        if isinstance(node, dict) and numbers and POSE_PARAMETER.search(str(step)):
            yield "/".join(here), node, str(step)
        elif not numbers:
            yield from _parameters(child, here)
