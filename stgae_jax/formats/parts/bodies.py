"""Bodies from their points' names."""

import re
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from stgae_jax.formats.recording import Part
from stgae_jax.motion.layouts import BODY_LAYOUTS
from stgae_jax.motion.skeleton import Skeleton

BY_NAME = "by the points' names"

_LIMBS = (("hip", "shoulder", "elbow", "wrist"), ("hip", "knee", "ankle", "heel", "footindex"))
# The first of these that a file has, and no earlier joint took, is used.
_SPELLINGS = {
    "pelvis": "pelvis hips hip root", "spine": "spine torso", "thorax": "thorax chest neck",
    "neck": "neck neckbase necknose nose", "head": "head headtop", "spine1": "spine1 torso",
    "spine2": "spine2 spine", "spine3": "spine3 chest", "collar": "collar clavicle thorax",
    "ankle": "ankle foot", "foot": "foot toe", "wrist": "wristpose wrist",
}  # fmt: skip


def bodies_by_name(free: dict[int, str]) -> Iterator[Part]:
    """Under each prefix that a left shoulder has: the largest layout that is whole, else limbs."""
    points = {name: point for point, name in reversed(free.items())}
    shoulders = (re.fullmatch(r"(.*?)((left|l)shoulder|shoulder(left|l))", name) for name in points)
    for prefix in dict.fromkeys(match[1] for match in shoulders if match):
        own = {name[len(prefix) :]: x for name, x in points.items() if name.startswith(prefix)}
        if part := _in_a_layout(own) or _from_limbs(own):
            points = {name: x for name, x in points.items() if x not in part.points}
            yield part


def from_chains(name: str, chains: list[list[int]], is_hand: bool) -> Part:
    points = sorted({point for chain in chains for point in chain})
    parents = {child: points.index(parent) for chain in chains for parent, child in pairwise(chain)}
    skeleton = Skeleton([parents.get(point, -1) for point in points])
    return Part(name, skeleton, np.array(points), BY_NAME, is_hand)


def _in_a_layout(points: dict[str, int]) -> Part | None:
    for layout in sorted(BODY_LAYOUTS, key=lambda name: -len(BODY_LAYOUTS[name].names)):
        left = dict(points)
        found = [
            next((left.pop(x) for x in _spellings(name) if x in left), None)
            for name in BODY_LAYOUTS[layout].names
        ]
        if None not in found:
            return Part("body", Skeleton.named(layout), np.array(found), BY_NAME, False)
    return None


def _from_limbs(points: dict[str, int]) -> Part | None:
    """Limbs that hang from the hips."""

    def chain(names: list[str]) -> list[int]:
        found = (next((points[x] for x in _sided(name) if x in points), None) for name in names)
        return [point for point in found if point is not None]

    sides = ("left", "right")
    wanted = [[f"{side}_{joint}" for joint in limb] for side in sides for limb in _LIMBS]
    chains = [chain(names) for names in (*wanted, ["left_hip", "right_hip"])]
    whole = len({point for chain in chains for point in chain}) >= 6 and len(chains[-1]) == 2
    return from_chains("body", chains, False) if whole else None


def _spellings(name: str) -> list[str]:
    joint = re.sub("^(left|right)_", "", name)
    others = _SPELLINGS.get(joint, joint).split()
    return [x for other in others for x in _sided(name.removesuffix(joint) + other)]


def _sided(name: str) -> list[str]:
    """Squashed, with the side in front or behind, in full or as a letter."""
    words = name.split("_")
    joint = "".join(word for word in words if word not in ("left", "right"))
    marks = [mark for word in words if word in ("left", "right") for mark in (word, word[0])]
    return [x for mark in marks for x in (mark + joint, joint + mark)] or [joint]
