"""Hands and bodies from their points' names, in any tracker's spelling and order."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from stgae_jax.formats.naming import sided, squashed
from stgae_jax.formats.parts.bodies import BY_NAME, bodies_by_name, from_chains
from stgae_jax.formats.recording import Part
from stgae_jax.motion.layouts import FINGERS, LAYOUTS
from stgae_jax.motion.skeleton import Skeleton

Hand = dict[tuple[str, float], int]
"""(finger, rank along it) -> point. The wrist and the palm are fingers of one joint."""

_FINGER_NAMES = {name: name for name in FINGERS} | {
    "mid": "middle", "pinky": "little", "pinkie": "little", "small": "little",
}  # fmt: skip
_RANKS = {
    "metacarpal": 0, "meta": 0, "cmc": 0, "base": 0.5, "mcp": 1, "proximal": 1, "prox": 1,
    "knuckle": 1, "pip": 2, "intermediate": 2, "inter": 2, "middle": 2, "mid": 2, "ip": 2.5,
    "dip": 3, "distal": 3, "dist": 3, "tip": 99, "end": 99,
}  # fmt: skip
_FINGER_JOINT = re.compile(
    rf"(.*?)({'|'.join(_FINGER_NAMES)})(?:finger)?(?:phalanx)?({'|'.join(_RANKS)}|\d+)(.*)"
)
_PALM_JOINT = re.compile(r"(.*?)(wrist|palm)(?:root)?(.*)")
_FILLER = re.compile(r"hands?|joints?|phalanx|position|landmarks?|coordinates|keypoints?")
# Where two layouts have the same joints, the first is used unless the file has the other's order.
_HAND_LAYOUTS = ("mediapipe21", "mano21", "openxr26", "unity26", "webxr25")


def parts_by_name(names: Sequence[str]) -> list[Part]:
    free = {point: squashed(name) for point, name in enumerate(names)}
    parts: list[Part] = []
    for find in (_nyu_hands, _hands, bodies_by_name):
        for part in list(find(free)):
            parts.append(part)
            for point in part.points:
                del free[point]
    return parts


def spelled_out(skeleton: Skeleton, free: dict[int, str]) -> Iterator[tuple[str, np.ndarray]]:
    """Each prefix under which all of a skeleton's names occur, with their points."""
    points = {name: point for point, name in reversed(free.items())}
    wanted = [squashed(name) for name in skeleton.names]
    for name in dict.fromkeys(free.values()):
        prefix = name.removesuffix(wanted[0])
        if name.endswith(wanted[0]) and all(prefix + other in points for other in wanted):
            found = np.array([points[prefix + other] for other in wanted])
            if len(set(found)) == len(found):
                yield prefix, found


def hand_name(owner: str) -> str:
    owner = sided(_FILLER.sub("", owner))
    return f"hand {owner}" if owner.isdigit() else f"{owner} hand".strip()


def _nyu_hands(free: dict[int, str]) -> Iterator[Part]:
    taken: set[int] = set()
    for skeleton in map(Skeleton.named, ("nyu36", "nyu14")):
        for owner, points in spelled_out(skeleton, free):
            if taken.isdisjoint(points):
                taken.update(points)
                yield Part(hand_name(owner), skeleton, points, BY_NAME)


def _hands(free: dict[int, str]) -> Iterator[Part]:
    sensor = next((point for point, name in free.items() if name == "leaproot"), None)
    for owner, hand in _sorted_into_hands(free).items():
        chains = _chains(hand)
        if sum(finger in chains for finger in FINGERS) < 3:
            continue
        if sensor is not None and (points := _in_layout("leap26", chains | {"sensor": [sensor]})):
            yield Part(hand_name(owner), Skeleton.named("leap26"), np.array(points), BY_NAME)
            sensor = None
            continue
        fits = {name: points for name in _HAND_LAYOUTS if (points := _in_layout(name, chains))}
        if fits:
            layout = min(fits, key=lambda name: fits[name] != sorted(fits[name]))
            yield Part(hand_name(owner), Skeleton.named(layout), np.array(fits[layout]), BY_NAME)
        else:
            root = chains.pop("wrist", None) or chains.pop("palm", [])
            yield from_chains(hand_name(owner), [root + chain for chain in chains.values()], True)


def _sorted_into_hands(free: dict[int, str]) -> dict[str, Hand]:
    hands: dict[str, Hand] = defaultdict(dict)
    for point, name in free.items():
        if match := _FINGER_JOINT.fullmatch(name):
            before, finger, joint, after = match.groups()
            rank = _RANKS[joint] if joint in _RANKS else int(joint)
            if after in ("end", "endsite"):
                rank, after = rank + 0.5, ""
            hands[_FILLER.sub("", before + after)].setdefault((_FINGER_NAMES[finger], rank), point)
        elif match := _PALM_JOINT.fullmatch(name):
            before, joint, after = match.groups()
            hand = hands[_FILLER.sub("", before + after)]
            # A body's wrist yields to the hand's own.
            if (joint, 0) not in hand or "hand" in name:
                hand[joint, 0] = point
    for point, name in free.items():
        if "hand" in name and (owner := _FILLER.sub("", name)) in hands:
            hands[owner].setdefault(("wrist", 0), point)
    return hands


def _chains(hand: Hand) -> dict[str, list[int]]:
    chains = defaultdict(list)
    for (finger, _), point in sorted(hand.items()):
        chains[finger].append(point)
    return dict(chains)


def _in_layout(layout: str, chains: dict[str, list[int]]) -> list[int]:
    """The points in the layout's order, or none unless it has exactly these joints."""
    fingers = [name.partition("_")[0] for name in LAYOUTS[layout].names]
    if sorted(fingers) != sorted(finger for finger, chain in chains.items() for _ in chain):
        return []
    remaining = {finger: iter(chain) for finger, chain in chains.items()}
    return [next(remaining[finger]) for finger in fingers]
