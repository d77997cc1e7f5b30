"""The named joint layouts of trackers and data sets, and conversion between the hand layouts.

A layout lists the joints' names in a tracker's order, with their parents. `Skeleton.named` looks
it up in `LAYOUTS`. Layouts are written here as chains, which are lists of joints that run outwards
with each the parent of the next.

Every point of a hand layout is also described as a blend, a weighted sum of MediaPipe's 21 joints.
So a generated or fitted hand, which has those 21, can be given in any hand layout.
"""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from stgae_jax.motion.shapes import NumpyMotion, shape_checked

_OTHER_SIDE = {"left": "right", "Left": "Right", "LEFT": "RIGHT", "l": "r", "L": "R"}
_OTHER_SIDE |= {right: left for left, right in _OTHER_SIDE.items()}
# A side within a name: the word, or its letter at the start or after a separator.
_SIDE_MARK = re.compile(r"[Ll]eft|LEFT|[Rr]ight|RIGHT|^[LlRr]|(?<=[_. :])[LlRr](?![a-z])")
FINGERS = ("thumb", "index", "middle", "ring", "little")
_FACE_POINTS = 68  # in COCO-WholeBody

# Where a point lies along its finger: 0 is the wrist, 1 the first joint and 4 the tip.
_ALONG_FINGER = {
    "metacarpal": 0.25, "mcp": 1, "proximal": 1, "root": 1, "inner": 1.5, "pip": 2,
    "intermediate": 2, "mid": 2.1, "upper": 2.7, "dip": 3, "distal": 3, "outer": 3.4, "tip": 4,
}  # fmt: skip
_ALONG_THUMB = {
    "root": 0.6, "trapezium": 0.6, "metacarpal": 1, "cmc": 1, "inner": 1.3, "base": 1.8,
    "mcp": 2, "proximal": 2, "outer": 2.6, "ip": 3, "distal": 3, "mid": 3.2, "tip": 4,
}  # fmt: skip
# The blends of the points that are on no finger. Those that are not on the hand have none.
_PALM: dict[str, dict[str, float]] = {
    "sensor": {},
    "forearm": {},
    "wrist": {"wrist": 1.0},
    "forearm_wrist": {"wrist": 1.0},
    "palm": {"wrist": 0.4, "middle_mcp": 0.6},
    "wrist_a": {"wrist": 1.0, "little_mcp": 0.3, "index_mcp": -0.3},
    "wrist_b": {"wrist": 1.0, "little_mcp": -0.3, "index_mcp": 0.3},
    "palm_a": {"wrist": 0.4, "little_mcp": 0.6},
    "palm_b": {"wrist": 0.4, "index_mcp": 0.6},
    "palm_c": {"wrist": 0.75, "ring_mcp": 0.25},
}


def opposites(names: Sequence[str]) -> list[int]:
    """Return each joint's counterpart on the other side of the body, or itself if it has none.

    Counterparts are found by name: "left_wrist" and "right_wrist", or "LHip" and "RHip".
    """
    index = {name: joint for joint, name in enumerate(names)}

    def opposite(joint: int, name: str) -> int:
        """Swap each mark of a side in turn, and return the first joint that has such a name."""
        swapped = (
            name[: mark.start()] + _OTHER_SIDE[mark[0]] + name[mark.end() :]
            for mark in _SIDE_MARK.finditer(name)
        )
        return next((index[other] for other in swapped if other in index), joint)

    return [opposite(joint, name) for joint, name in enumerate(names)]


class Layout(NamedTuple):
    """A tracker's joints, with the three fields of a `Skeleton`.

    Attributes:
        names: the joints, in the tracker's order.
        parents: each joint's parent, or -1 for a root.
        symmetry: pairs of joints that move alike: on neighbouring fingers, or left and right.
    """

    names: tuple[str, ...]
    parents: tuple[int, ...]
    symmetry: tuple[tuple[int, int], ...]


def _layout(names: Sequence[str], chains: Sequence[Sequence[str]]) -> Layout:
    """Build a layout from its joints' names, in order, and the chains that connect them.

    Chains that end on a finger also give the symmetry: each is paired with the next such chain,
    joint by joint from the tips inwards.
    """
    index = {name: joint for joint, name in enumerate(names)}
    parents = [-1] * len(names)
    for chain in chains:
        for parent, child in pairwise(chain):
            parents[index[child]] = index[parent]
    # Each finger from its tip inwards, without the joint that it hangs from.
    fingers = [chain[:0:-1] for chain in chains if chain[-1].startswith(FINGERS)]
    symmetry = [
        (index[a], index[b])
        for one, neighbour in pairwise(fingers)
        for a, b in zip(one, neighbour, strict=False)
    ]
    return Layout(tuple(names), tuple(parents), tuple(symmetry))


def _fingers(thumb: str, others: str) -> list[list[str]]:
    """Return the joint names of each of the five fingers, such as "index_mcp", thumb first.

    `thumb` and `others` list the joints of the thumb and of any other finger, with spaces between.
    """
    return [
        [f"{finger}_{joint}" for joint in (thumb if finger == "thumb" else others).split()]
        for finger in FINGERS
    ]


def _joined(groups: Sequence[Sequence[str]]) -> list[str]:
    """Concatenate lists of names."""
    return [name for group in groups for name in group]


def _four_joints_a_finger() -> dict[str, Layout]:
    """Build the hand layouts that are MediaPipe's joints in some order, give or take a point."""
    fingers = _fingers("cmc mcp ip tip", "mcp pip dip tip")
    thumb, index, middle, ring, little = fingers
    chains = [["wrist", *finger] for finger in fingers]
    tips = [finger[3] for finger in fingers]
    mano = _joined([finger[:3] for finger in (index, middle, little, ring, thumb)]) + tips
    fpha = [finger[0] for finger in fingers] + _joined([finger[1:] for finger in fingers])
    aria = [thumb[1:], index, middle, ring, little]
    return {
        "mediapipe21": _layout(["wrist", *_joined(fingers)], chains),
        "mano21": _layout(["wrist", *mano], chains),
        "msra21": _layout(["wrist", *index, *middle, *ring, *little, *thumb], chains),
        "fpha21": _layout(["wrist", *fpha], chains),
        "shrec22": _layout(["wrist", "palm", *_joined(fingers)], [["wrist", "palm"], *chains]),
        "aria21": _layout(
            [*tips, "wrist", *_joined([finger[:-1] for finger in aria]), "palm"],
            [["wrist", "palm"], *(["wrist", *finger] for finger in aria)],
        ),
    }


def _headsets() -> dict[str, Layout]:
    """Build the hand layouts of headsets and Leap sensors, which have metacarpal joints."""
    fingers = _fingers(
        "metacarpal proximal distal tip", "metacarpal proximal intermediate distal tip"
    )
    thumb, index, middle, ring, little = fingers
    names = _joined(fingers)
    chains = [["wrist", *finger] for finger in fingers]
    # Meta's OVR hand has one more bone in the thumb, and no metacarpals in three fingers.
    ovr = [["thumb_trapezium", *thumb], index[1:], middle[1:], ring[1:], little]
    stub = ["wrist", "forearm_wrist"]
    forearm = ["forearm_wrist", "forearm"]
    # LeapC has no wrist among its bones, so the others hang from the middle finger's base.
    hub = middle[0]
    leapc = [finger if finger is middle else [hub, *finger] for finger in fingers]
    return {
        "openxr26": _layout(["palm", "wrist", *names], [["wrist", "palm"], *chains]),
        "unity26": _layout(["wrist", "palm", *names], [["wrist", "palm"], *chains]),
        "webxr25": _layout(["wrist", *names], chains),
        "arkit27": _layout(["wrist", *names, *forearm], [["wrist", *forearm], *chains]),
        "ovr24": _layout(
            [*stub, *_joined([finger[:-1] for finger in ovr]), *(finger[-1] for finger in ovr)],
            [stub, *(["wrist", *finger] for finger in ovr)],
        ),
        "leapc24": _layout(names, leapc),
        # One exporter's order, with the sensor's place first. It is not LeapC's.
        "leap26": _layout(["sensor", "wrist", *names], chains),
    }


def _nyu() -> dict[str, Layout]:
    """Build the NYU data set's hand layouts: all 36 points, and the usual subset of 14."""
    palm = ["wrist_a", "wrist_b", "palm", "palm_a", "palm_b", "palm_c"]
    # NYU starts at the little finger, and lists each finger from its tip.
    dense = _fingers("tip mid outer base inner root", "tip outer upper mid inner root")[::-1]
    *others, thumb = (finger[::-1] for finger in dense)
    full = _layout(_joined(dense) + palm, [*(["thumb_root", *finger] for finger in others), thumb])
    sparse = _fingers("tip mid base", "tip mid")[::-1]
    chains = [["palm", *finger[::-1]] for finger in sparse]
    # Each finger has six points, so a point's match on the next finger is six further on.
    symmetry = tuple((joint, joint + 6) for joint in range(24))
    return {
        "nyu36": full._replace(symmetry=symmetry),
        "nyu14": _layout(
            _joined(sparse) + palm[:3], [*chains, ["palm", "wrist_a"], ["palm", "wrist_b"]]
        ),
    }


def _body(names: str, chains: str) -> Layout:
    """Build a body's layout from a short notation. Its symmetry pairs left joints with right ones.

    Args:
        names: the joints in order, with spaces between. "*_hip" is short for "left_hip right_hip".
        chains: chains of joints, with commas between. One with a * stands for two, left and right.
    """

    def both_sides(text: str) -> list[str]:
        """Return the text with * as left and as right, or just once if it has no *."""
        return list(dict.fromkeys(text.replace("*", side) for side in ("left", "right")))

    joints = _joined([both_sides(name) for name in names.split()])
    lines = [line.split() for chain in chains.split(",") for line in both_sides(chain)]
    pairs = tuple((a, b) for a, b in enumerate(opposites(joints)) if a < b)
    return _layout(joints, lines)._replace(symmetry=pairs)


def _bodies() -> dict[str, Layout]:
    """Build the layouts of whole bodies, in the notation of `_body`."""
    arm = "*_shoulder *_elbow *_wrist"
    # With no pelvis or neck, the body hangs from the left hip, and the head from that shoulder.
    trunk = f"left_hip right_hip, *_hip {arm}, *_hip *_knee *_ankle, left_shoulder nose"
    eyes = " ".join(
        f"{side}_eye{part}" for side in ("left", "right") for part in ("_inner", "", "_outer")
    )
    coco = f"nose *_eye *_ear {arm} *_hip *_knee *_ankle"
    head = "nose *_eye *_ear"
    leg = "*_hip *_knee *_ankle"
    foot = "*_big_toe *_small_toe *_heel"
    feet = "*_ankle *_big_toe *_small_toe, *_ankle *_heel"

    def side_by_side(joints: str, sides: str = "left right") -> str:
        """Spell out all these joints for one side, and then all for the other."""
        return " ".join(joints.replace("*", side) for side in sides.split())

    # OpenPose lists the right side first.
    both_arms = side_by_side(arm, "right left")
    both_legs = side_by_side(leg, "right left")
    face = "right_eye left_eye right_ear left_ear"
    return {
        "mediapipe33": _body(
            f"nose {eyes} *_ear mouth_* {arm} *_pinky *_index *_thumb "
            "*_hip *_knee *_ankle *_heel *_foot_index",
            f"{trunk}, nose *_eye_inner *_eye *_eye_outer *_ear, nose mouth_*, *_wrist *_pinky, "
            "*_wrist *_index, *_wrist *_thumb, *_ankle *_heel *_foot_index",
        ),
        "coco17": _body(coco, f"{trunk}, {head}"),
        "coco23": _body(f"{coco} {side_by_side(foot)}", f"{trunk}, {head}, {feet}"),
        "halpe26": _body(
            f"{coco} head neck pelvis {foot}",
            f"pelvis {leg}, pelvis neck nose head, neck {arm}, {head}, {feet}",
        ),
        "body25": _body(
            f"nose neck {both_arms} pelvis {both_legs} {face} {side_by_side(foot)}",
            f"pelvis {leg}, pelvis neck {head}, neck {arm}, {feet}",
        ),
        "openpose18": _body(
            f"nose neck {both_arms} {both_legs} {face}", f"neck {leg}, neck {head}, neck {arm}"
        ),
        "kinect25": _body(
            f"pelvis spine neck head {side_by_side(arm + ' *_hand')} "
            f"{side_by_side(leg + ' *_foot')} thorax {side_by_side('*_hand_tip *_thumb')}",
            f"pelvis {leg} *_foot, pelvis spine thorax neck head, "
            f"thorax {arm} *_hand *_hand_tip, *_wrist *_thumb",
        ),
        "h36m17": _body(
            "pelvis right_hip right_knee right_ankle left_hip left_knee left_ankle spine thorax "
            "neck head left_shoulder left_elbow left_wrist right_shoulder right_elbow right_wrist",
            f"pelvis *_hip *_knee *_ankle, pelvis spine thorax neck head, thorax {arm}",
        ),
        "smpl24": _body(
            f"pelvis *_hip spine1 *_knee spine2 *_ankle spine3 *_foot neck *_collar head {arm} "
            "*_hand",
            "pelvis *_hip *_knee *_ankle *_foot, pelvis spine1 spine2 spine3 neck head, "
            f"spine3 *_collar {arm} *_hand",
        ),
    }


def _whole_body(body: Layout, hand: Layout) -> Layout:
    """Build COCO-WholeBody: a body with feet, the face's points without bones, and two hands."""
    names = [*body.names, *(f"face_{i}" for i in range(_FACE_POINTS))]
    parents = [*body.parents, *[-1] * _FACE_POINTS]
    for side in ("left", "right"):
        # The hand's own root hangs from the body's wrist.
        body_wrist = names.index(f"{side}_wrist")
        parents += [len(names) + parent if parent >= 0 else body_wrist for parent in hand.parents]
        names += [f"{side}_hand_{name}" for name in hand.names]
    return Layout(tuple(names), tuple(parents), body.symmetry)


HAND_LAYOUTS = _four_joints_a_finger() | _headsets() | _nyu()
BODY_LAYOUTS = _bodies()
LAYOUTS = HAND_LAYOUTS | BODY_LAYOUTS
LAYOUTS["wholebody133"] = _whole_body(LAYOUTS["coco23"], LAYOUTS["mediapipe21"])
_MEDIAPIPE_NAMES = LAYOUTS["mediapipe21"].names


@shape_checked
def retarget(joints: Float[np.ndarray, "T 21 3"], layout: str) -> NumpyMotion:
    """Convert a hand from MediaPipe's 21 joints to the N points of a named hand layout."""
    return blends_of(layout).astype(joints.dtype) @ joints


def blends_of(layout: str) -> np.ndarray:
    """Return the (N, 21) weights that make a hand layout's N points from MediaPipe's joints.

    Each row sums to 1, except for a point that is not on the hand, whose row is zero.
    """
    blends = np.zeros((len(LAYOUTS[layout].names), len(_MEDIAPIPE_NAMES)))
    for row, name in zip(blends, LAYOUTS[layout].names, strict=True):
        for source, weight in _blend(name).items():
            row[_MEDIAPIPE_NAMES.index(source)] = weight
    return blends


def _blend(name: str) -> dict[str, float]:
    """Return the weights of MediaPipe's joints, by name, that give the point of this name.

    A finger's point is interpolated linearly between the two joints that it lies between.
    """
    finger, _, point = name.partition("_")
    if finger not in FINGERS:
        return _PALM[name]
    chain = ["wrist", *(source for source in _MEDIAPIPE_NAMES if source.startswith(finger))]
    along = (_ALONG_THUMB if finger == "thumb" else _ALONG_FINGER)[point]
    return {source: max(0, 1 - abs(along - place)) for place, source in enumerate(chain)}
