"""Hands and bodies from their points' names, in any tracker's spelling and order."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from stgae_jax.formats.naming import sided, squashed
from stgae_jax.formats.recording import Part
from stgae_jax.motion.layouts import BODY_LAYOUTS, FINGERS, LAYOUTS
from stgae_jax.motion.skeleton import Skeleton

Hand = dict[tuple[str, float], int]
"""(finger, rank along it) -> point. The wrist and the palm are fingers of one joint."""

_FINGER_NAMES = {name: name for name in FINGERS} | {
    "mid": "middle", "pinky": "little", "pinkie": "little", "small": "little",
    "forefinger": "index",
}  # fmt: skip
_RANKS = {
    "metacarpal": 0, "meta": 0, "cmc": 0, "base": 0.5, "mcp": 1, "proximal": 1, "prox": 1,
    "knuckle": 1, "pip": 2, "intermediate": 2, "inter": 2, "middle": 2, "mid": 2, "ip": 2.5,
    "dip": 3, "distal": 3, "dist": 3, "tip": 99, "end": 99, "trapezium": -1, "mp": 1,
    "intermediatebase": 2, "intermediatetip": 3,
}  # fmt: skip
_FINGER_JOINT = re.compile(
    rf"(.*?)({'|'.join(_FINGER_NAMES)})(?:finger)?(?:phalanx)?"
    rf"({'|'.join(sorted(_RANKS, key=len, reverse=True))}|\d+)(.*)"
)
_PALM_JOINT = re.compile(r"(.*?)(wrist|palm|(?<=hand)root)(?:root)?(.*)")
_FOREARM_JOINT = re.compile(r"(.*?)forearm(stub|wrist|arm)(.*)")
_FILLER = re.compile(r"hands?|joints?|phalanx|position|landmarks?|coordinates|keypoints?")
# Where two layouts have the same joints, the first is used unless the file has the other's order.
_HAND_LAYOUTS = (
    "mediapipe21", "mano21", "msra21", "fpha21", "shrec22", "aria21", "openxr26", "unity26",
    "webxr25", "arkit27", "ovr24", "leapc24",
)  # fmt: skip
BY_NAME = "by the points' names"

_LIMBS = (("hip", "shoulder", "elbow", "wrist"), ("hip", "knee", "ankle", "heel", "footindex"))
# The first of these that a file has, and no earlier joint took, is used.
_SPELLINGS = {
    "pelvis": "pelvis hips hip root midhip spinebase", "spine": "spine torso spinemid",
    "thorax": "thorax chest spineshoulder neck",
    "neck": "neck neckbase necknose nose", "head": "head headtop", "spine1": "spine1 torso",
    "spine2": "spine2 spine", "spine3": "spine3 chest", "collar": "collar clavicle thorax",
    "ankle": "ankle foot", "foot": "foot toe", "wrist": "wristpose wrist",
}  # fmt: skip


def parts_by_name(names: Sequence[str]) -> list[Part]:
    """Return the hands and bodies that these points' names show."""
    free = {point: squashed(name) for point, name in enumerate(names)}
    parts: list[Part] = []
    for find in (_nyu_hands, _hands, bodies_by_name):
        for part in list(find(free)):
            parts.append(part)
            for point in part.points:
                del free[point]
    return parts


def spelled_out(skeleton: Skeleton, free: dict[int, str]) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each prefix under which all of a skeleton's names occur, with their points."""
    points = {name: point for point, name in reversed(free.items())}
    wanted = [squashed(name) for name in skeleton.names]
    for name in dict.fromkeys(free.values()):
        prefix = name.removesuffix(wanted[0])
        if name.endswith(wanted[0]) and all(prefix + other in points for other in wanted):
            found = np.array([points[prefix + other] for other in wanted])
            if len(set(found)) == len(found):
                yield prefix, found


def hand_name(owner: str) -> str:
    """Return a hand's name for people, from the prefix that its points share."""
    owner = sided(re.sub(r"(key)?[23]d$", "", _FILLER.sub("", owner)))
    return f"hand {owner}" if owner.isdigit() else f"{owner} hand".strip()


def _nyu_hands(free: dict[int, str]) -> Iterator[Part]:
    """Yield the hands among the `free` points that have the NYU data set's names."""
    taken: set[int] = set()
    for skeleton in map(Skeleton.named, ("nyu36", "nyu14")):
        for owner, points in spelled_out(skeleton, free):
            if taken.isdisjoint(points):
                taken.update(points)
                yield Part(hand_name(owner), skeleton, points, BY_NAME)


def _hands(free: dict[int, str]) -> Iterator[Part]:
    """Yield the hands among the `free` points, each in a known layout if one fits."""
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
            chains.pop("forearm", None)
            root = chains.pop("wrist", None) or chains.pop("palm", [])
            yield from_chains(hand_name(owner), [root + chain for chain in chains.values()], True)


def _sorted_into_hands(free: dict[int, str]) -> dict[str, Hand]:
    """Group points by their owner, such as "left", and then by finger and place on the finger.

    `free` gives the simplified name of each point that no part has taken yet, by its index.
    """
    hands: dict[str, Hand] = defaultdict(dict)
    for point, name in free.items():
        if match := _FINGER_JOINT.fullmatch(name):
            before, finger, joint, after = match.groups()
            rank = _RANKS[joint] if joint in _RANKS else int(joint)
            if after in ("end", "endsite"):
                rank, after = rank + 0.5, ""
            hands[_FILLER.sub("", before + after)].setdefault((_FINGER_NAMES[finger], rank), point)
        elif match := _FOREARM_JOINT.fullmatch(name):
            hands[_FILLER.sub("", match[1] + match[3])]["forearm", match[2] == "arm"] = point
        elif match := _PALM_JOINT.fullmatch(name):
            before, joint, after = match.groups()
            joint = joint.replace("root", "wrist")
            hand = hands[_FILLER.sub("", before + after)]
            # A body's wrist yields to the hand's own.
            if (joint, 0) not in hand or "hand" in name:
                hand[joint, 0] = point
    for point, name in free.items():
        if "hand" in name and (owner := _FILLER.sub("", name)) in hands:
            hands[owner].setdefault(("wrist", 0), point)
    return hands


def _chains(hand: Hand) -> dict[str, list[int]]:
    """Return each finger's points from its base to its tip."""
    chains = defaultdict(list)
    for (finger, _), point in sorted(hand.items()):
        chains[finger].append(point)
    return dict(chains)


def _in_layout(layout: str, chains: dict[str, list[int]]) -> list[int]:
    """Return a hand's points in a layout's order, or none unless it has exactly those joints."""
    fingers = [name.partition("_")[0] for name in LAYOUTS[layout].names]
    if sorted(fingers) != sorted(finger for finger, chain in chains.items() for _ in chain):
        return []
    remaining = {finger: iter(chain) for finger, chain in chains.items()}
    return [next(remaining[finger]) for finger in fingers]


def bodies_by_name(free: dict[int, str]) -> Iterator[Part]:
    """Yield a body for each left shoulder: the largest layout that is whole, or else limbs."""
    points = {name: point for point, name in reversed(free.items())}
    shoulders = (re.fullmatch(r"(.*?)((left|l)shoulder|shoulder(left|l))", name) for name in points)
    for prefix in dict.fromkeys(match[1] for match in shoulders if match):
        own = {name[len(prefix) :]: x for name, x in points.items() if name.startswith(prefix)}
        if part := _in_a_layout(own) or _from_limbs(own):
            points = {name: x for name, x in points.items() if x not in part.points}
            yield part


def from_chains(name: str, chains: list[list[int]], is_hand: bool) -> Part:
    """Return a part whose bones join each chain's points in turn."""
    points = sorted({point for chain in chains for point in chain})
    parents = {child: points.index(parent) for chain in chains for parent, child in pairwise(chain)}
    skeleton = Skeleton([parents.get(point, -1) for point in points])
    return Part(name, skeleton, np.array(points), BY_NAME, is_hand)


def _in_a_layout(points: dict[str, int]) -> Part | None:
    """Return the largest body layout whose joints are all among these named points."""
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
    """Return a body of the limbs that hang from the hips, if enough of them are named."""

    def chain(names: list[str]) -> list[int]:
        found = (next((points[x] for x in _sided(name) if x in points), None) for name in names)
        return [point for point in found if point is not None]

    sides = ("left", "right")
    wanted = [[f"{side}_{joint}" for joint in limb] for side in sides for limb in _LIMBS]
    chains = [chain(names) for names in (*wanted, ["left_hip", "right_hip"])]
    whole = len({point for chain in chains for point in chain}) >= 6 and len(chains[-1]) == 2
    return from_chains("body", chains, False) if whole else None


def _spellings(name: str) -> list[str]:
    """Return the names that trackers give to one of a body's joints."""
    joint = re.sub("^(left|right)_", "", name)
    others = _SPELLINGS.get(joint, joint).split()
    return [x for other in others for x in _sided(name.removesuffix(joint) + other)]


def _sided(name: str) -> list[str]:
    """Return a name squashed, with the side in front or behind, in full or as a letter."""
    words = name.split("_")
    joint = "".join(word for word in words if word not in ("left", "right"))
    marks = [mark for word in words if word in ("left", "right") for mark in (word, word[0])]
    return [x for mark in marks for x in (mark + joint, joint + mark)] or [joint]
