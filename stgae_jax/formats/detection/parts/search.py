"""All the ways to find parts, in the order in which they are trusted."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stgae_jax.formats.detection.parts.by_name import hand_name, parts_by_name, spelled_out
from stgae_jax.formats.detection.parts.by_shape import parts_by_shape, whole_parts
from stgae_jax.formats.naming import squashed, unique_names, words
from stgae_jax.formats.recording import Content, Part
from stgae_jax.motion.skeleton import JointCountError, Skeleton, kind_of

_BY_SHAPE = "by the layout whose bones are steadiest"
_OWN_NAMES = " "  # the owner of points that are not numbered
_POSE = Skeleton.named("mediapipe33")
_NUMBERED = re.compile(r"points?|lm|kp|markers?")


def find_parts(content: Content, joints: np.ndarray, given: Skeleton | None) -> tuple[Part, ...]:
    """Find a file's hands and bodies: as it declares them, by names, or by their shape.

    `joints` are the content's, with NaN where they are missing. A `given` skeleton overrules that.
    """
    parts = [
        Part(name, skeleton, points, "as the file describes it", kind_of(skeleton) == "hand")
        for name, skeleton, points in content.parts
    ]
    parts = parts or parts_by_name(content.names or ())
    if given is not None:
        parts = _as_given(given, parts, content)
    else:
        found = []
        for owner, points in _numbered_groups(content, parts).items():
            # Among markers with names of their own, some run of 21 would pass for a hand.
            search = whole_parts if owner == _OWN_NAMES else parts_by_shape
            fits = search(joints[:, points])
            # MediaPipe makes up the legs of a person at a desk, so the shape may be no body's.
            if not fits and "pose" in owner and len(points) == len(_POSE):
                found.append(_part(owner, _POSE, points, "by its name and its 33 points"))
            for fit in fits:
                skeleton = Skeleton.named(fit.layout)
                found.append(_part(owner, skeleton, points[fit.points], _BY_SHAPE))
        parts += sorted(found, key=lambda part: not part.is_hand)
    names = unique_names(part.name for part in parts)
    return tuple(replace(part, name=name) for part, name in zip(parts, names, strict=True))


def _part(owner: str, skeleton: Skeleton, points: np.ndarray, how: str) -> Part:
    kind = kind_of(skeleton)
    names = {"hand": hand_name(owner), "body": "body", "skeleton": owner.strip() or "skeleton"}
    return Part(names[kind], skeleton, points, how, kind == "hand")


def _numbered_groups(content: Content, parts: Sequence[Part]) -> dict[str, np.ndarray]:
    """Group the points of no part whose names differ only in a number, in its order."""
    count = content.joints.shape[1]
    taken = {point for part in parts for point in part.points} | set(content.not_positions)
    groups: dict[str, list[tuple[int, int]]] = defaultdict(list)
    for point, name in enumerate(content.names or [""] * count):
        pieces = words(name)
        places = [place for place, piece in enumerate(pieces) if piece.isdecimal()]
        number = int(pieces.pop(places[-1])) if places else 0
        if point not in taken:
            groups[_NUMBERED.sub("", "".join(pieces))].append((number, point))
    # Names such as NYU's F1_KNU3_A have numbers that do not count joints.
    stray = [point for group in groups.values() if len(group) < 10 for _, point in group]
    ordered = {
        owner: [p for _, p in sorted(group)] for owner, group in groups.items() if len(group) >= 10
    }
    if stray:
        ordered[_OWN_NAMES] = sorted(stray)
    return {owner: np.array(points) for owner, points in ordered.items()}


def _as_given(skeleton: Skeleton, found: list[Part], content: Content) -> list[Part]:
    """Return the parts that have the user's skeleton, and those found among the other points."""
    size = len(skeleton)

    def part(owner: str, points: np.ndarray) -> Part:
        return _part(owner, skeleton, points, "as given")

    if any(other.skeleton.parents == skeleton.parents for other in found):
        return found
    names = dict(enumerate(map(squashed, content.names or ())))
    parts = [part(*match) for match in spelled_out(skeleton, names)]
    parts = parts or [
        part(other.name.replace(" ", ""), np.sort(other.points))
        for other in found
        if len(other.points) == size
    ]
    count = content.joints.shape[1]
    for groups in (_numbered_groups(content, ()), {"": np.arange(count)}):
        parts = parts or [
            part(owner, block)
            for owner, points in groups.items()
            if len(points) % size == 0
            for block in points.reshape(-1, size)
        ]
    if not parts:
        raise JointCountError.of(count, skeleton)
    taken = [point for given in parts for point in given.points]
    return parts + [other for other in found if not np.isin(other.points, taken).any()]
