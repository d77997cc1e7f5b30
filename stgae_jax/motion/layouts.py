"""The joint layouts that have a name, and each hand layout as a blend of MediaPipe's 21 joints."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from stgae_jax.motion.shapes import NumpyMotion, shape_checked

_OTHER = {"left": "right", "Left": "Right", "LEFT": "RIGHT", "l": "r", "L": "R"}
_OTHER |= {right: left for left, right in _OTHER.items()}
_SIDE = re.compile(r"[Ll]eft|LEFT|[Rr]ight|RIGHT|^[LlRr]|(?<=[_. :])[LlRr](?![a-z])")
FINGERS = ("thumb", "index", "middle", "ring", "little")

# Where a point lies along its finger: 0 is the wrist, 1 the first joint and 4 the tip.
_ALONG_FINGER = {
    "metacarpal": 0.25, "mcp": 1, "proximal": 1, "root": 1, "inner": 1.5, "pip": 2,
    "intermediate": 2, "mid": 2.1, "upper": 2.7, "dip": 3, "distal": 3, "outer": 3.4, "tip": 4,
}  # fmt: skip
_ALONG_THUMB = {
    "root": 0.6, "trapezium": 0.6, "metacarpal": 1, "cmc": 1, "inner": 1.3, "base": 1.8,
    "mcp": 2, "proximal": 2, "outer": 2.6, "ip": 3, "distal": 3, "mid": 3.2, "tip": 4,
}  # fmt: skip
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
    """For each joint, the same joint on the other side, or itself if there is none."""
    places = {name: joint for joint, name in enumerate(names)}

    def opposite(joint: int, name: str) -> int:
        swapped = (name[: x.start()] + _OTHER[x[0]] + name[x.end() :] for x in _SIDE.finditer(name))
        return next((places[other] for other in swapped if other in places), joint)

    return [opposite(joint, name) for joint, name in enumerate(names)]


class Layout(NamedTuple):
    names: tuple[str, ...]
    parents: tuple[int, ...]
    symmetry: tuple[tuple[int, int], ...]


def _layout(names: Sequence[str], chains: Sequence[Sequence[str]]) -> Layout:
    """Each chain runs from a root outwards. Symmetry pairs neighbouring chains from the tips."""
    index = {name: joint for joint, name in enumerate(names)}
    parents = [-1] * len(names)
    for chain in chains:
        for parent, child in pairwise(chain):
            parents[index[child]] = index[parent]
    fingers = [chain[:0:-1] for chain in chains if chain[-1].startswith(FINGERS)]
    symmetry = [
        (index[a], index[b])
        for one, neighbour in pairwise(fingers)
        for a, b in zip(one, neighbour, strict=False)
    ]
    return Layout(tuple(names), tuple(parents), tuple(symmetry))


def _fingers(thumb: str, others: str) -> list[list[str]]:
    return [
        [f"{finger}_{joint}" for joint in (thumb if finger == "thumb" else others).split()]
        for finger in FINGERS
    ]


def _joined(groups: Sequence[Sequence[str]]) -> list[str]:
    return [name for group in groups for name in group]


def _four_joints_a_finger() -> dict[str, Layout]:
    fingers = _fingers("cmc mcp ip tip", "mcp pip dip tip")
    chains, tips = [["wrist", *finger] for finger in fingers], [finger[3] for finger in fingers]
    mano = _joined([fingers[i][:3] for i in (1, 2, 4, 3, 0)]) + tips
    fpha = [finger[0] for finger in fingers] + _joined([finger[1:] for finger in fingers])
    aria = [fingers[0][1:], *fingers[1:]]
    return {
        "mediapipe21": _layout(["wrist", *_joined(fingers)], chains),
        "mano21": _layout(["wrist", *mano], chains),
        "msra21": _layout(["wrist", *_joined(fingers[1:]), *fingers[0]], chains),
        "fpha21": _layout(["wrist", *fpha], chains),
        "shrec22": _layout(["wrist", "palm", *_joined(fingers)], [["wrist", "palm"], *chains]),
        "aria21": _layout(
            [*tips, "wrist", *_joined([finger[:-1] for finger in aria]), "palm"],
            [["wrist", "palm"], *(["wrist", *finger] for finger in aria)],
        ),
    }


def _headsets() -> dict[str, Layout]:
    fingers = _fingers(
        "metacarpal proximal distal tip", "metacarpal proximal intermediate distal tip"
    )
    names, chains = _joined(fingers), [["wrist", *finger] for finger in fingers]
    ovr = [["thumb_trapezium", *fingers[0]], *(finger[1:] for finger in fingers[1:4]), fingers[4]]
    stub, forearm = ["wrist", "forearm_wrist"], ["forearm_wrist", "forearm"]
    # LeapC has no wrist among its bones, so the others hang from the middle finger's base.
    hub = fingers[2][0]
    return {
        "openxr26": _layout(["palm", "wrist", *names], [["wrist", "palm"], *chains]),
        "unity26": _layout(["wrist", "palm", *names], [["wrist", "palm"], *chains]),
        "webxr25": _layout(["wrist", *names], chains),
        "arkit27": _layout(["wrist", *names, *forearm], [["wrist", *forearm], *chains]),
        "ovr24": _layout(
            [*stub, *_joined([finger[:-1] for finger in ovr]), *(finger[-1] for finger in ovr)],
            [stub, *(["wrist", *finger] for finger in ovr)],
        ),
        "leapc24": _layout(names, [f if f[0] == hub else [hub, *f] for f in fingers]),
        # One exporter's order, with the sensor's place first. It is not LeapC's.
        "leap26": _layout(["sensor", "wrist", *names], chains),
    }


def _nyu() -> dict[str, Layout]:
    palm = ["wrist_a", "wrist_b", "palm", "palm_a", "palm_b", "palm_c"]
    dense = _fingers("tip mid outer base inner root", "tip outer upper mid inner root")[::-1]
    *others, thumb = (finger[::-1] for finger in dense)
    full = _layout(_joined(dense) + palm, [*(["thumb_root", *f] for f in others), thumb])
    sparse = _fingers("tip mid base", "tip mid")[::-1]
    chains = [["palm", *finger[::-1]] for finger in sparse]
    return {
        "nyu36": full._replace(symmetry=tuple((joint, joint + 6) for joint in range(24))),
        "nyu14": _layout(
            _joined(sparse) + palm[:3], [*chains, ["palm", "wrist_a"], ["palm", "wrist_b"]]
        ),
    }


def _body(names: str, chains: str) -> Layout:
    """* stands for left, then right. Commas part the chains. Symmetry pairs left with right."""

    def both(text: str) -> list[str]:
        return list(dict.fromkeys(text.replace("*", side) for side in ("left", "right")))

    joints = _joined([both(name) for name in names.split()])
    lines = [line.split() for chain in chains.split(",") for line in both(chain)]
    pairs = tuple((a, b) for a, b in enumerate(opposites(joints)) if a < b)
    return _layout(joints, lines)._replace(symmetry=pairs)


def _bodies() -> dict[str, Layout]:
    limbs = "*_shoulder *_elbow *_wrist"
    # With no pelvis or neck, the body hangs from the left hip, and the head from that shoulder.
    trunk = f"left_hip right_hip, *_hip {limbs}, *_hip *_knee *_ankle, left_shoulder nose"
    eyes = " ".join(
        f"{side}_eye{x}" for side in ("left", "right") for x in ("_inner", "", "_outer")
    )
    coco, head = f"nose *_eye *_ear {limbs} *_hip *_knee *_ankle", "nose *_eye *_ear"
    leg, foot = "*_hip *_knee *_ankle", "*_big_toe *_small_toe *_heel"
    feet = "*_ankle *_big_toe *_small_toe, *_ankle *_heel"

    def each(joints: str, sides: str = "left right") -> str:
        return " ".join(joints.replace("*", side) for side in sides.split())

    arms, legs, face = (each(x, "right left") for x in (limbs, leg, "*_eye"))
    face += " right_ear left_ear"
    return {
        "mediapipe33": _body(
            f"nose {eyes} *_ear mouth_* {limbs} *_pinky *_index *_thumb "
            "*_hip *_knee *_ankle *_heel *_foot_index",
            f"{trunk}, nose *_eye_inner *_eye *_eye_outer *_ear, nose mouth_*, *_wrist *_pinky, "
            "*_wrist *_index, *_wrist *_thumb, *_ankle *_heel *_foot_index",
        ),
        "coco17": _body(coco, f"{trunk}, {head}"),
        "coco23": _body(f"{coco} {each(foot)}", f"{trunk}, {head}, {feet}"),
        "halpe26": _body(
            f"{coco} head neck pelvis {foot}",
            f"pelvis {leg}, pelvis neck nose head, neck {limbs}, {head}, {feet}",
        ),
        "body25": _body(
            f"nose neck {arms} pelvis {legs} {face} {each(foot)}",
            f"pelvis {leg}, pelvis neck {head}, neck {limbs}, {feet}",
        ),
        "openpose18": _body(
            f"nose neck {arms} {legs} {face}", f"neck {leg}, neck {head}, neck {limbs}"
        ),
        "kinect25": _body(
            f"pelvis spine neck head {each(limbs + ' *_hand')} {each(leg + ' *_foot')} thorax "
            + each("*_hand_tip *_thumb"),
            f"pelvis {leg} *_foot, pelvis spine thorax neck head, "
            f"thorax {limbs} *_hand *_hand_tip, *_wrist *_thumb",
        ),
        "h36m17": _body(
            "pelvis right_hip right_knee right_ankle left_hip left_knee left_ankle spine thorax "
            "neck head left_shoulder left_elbow left_wrist right_shoulder right_elbow right_wrist",
            f"pelvis *_hip *_knee *_ankle, pelvis spine thorax neck head, thorax {limbs}",
        ),
        "smpl24": _body(
            f"pelvis *_hip spine1 *_knee spine2 *_ankle spine3 *_foot neck *_collar head {limbs} "
            "*_hand",
            "pelvis *_hip *_knee *_ankle *_foot, pelvis spine1 spine2 spine3 neck head, "
            f"spine3 *_collar {limbs} *_hand",
        ),
    }


def _whole_body(body: Layout, hand: Layout) -> Layout:
    """COCO-WholeBody: a body with feet, 68 points of the face without bones, and two hands."""
    names, parents = [*body.names, *(f"face_{i}" for i in range(68))], [*body.parents, *[-1] * 68]
    for side in ("left", "right"):
        parents += [
            len(names) + x if x >= 0 else names.index(f"{side}_wrist") for x in hand.parents
        ]
        names += [f"{side}_hand_{name}" for name in hand.names]
    return Layout(tuple(names), tuple(parents), body.symmetry)


HAND_LAYOUTS, BODY_LAYOUTS = _four_joints_a_finger() | _headsets() | _nyu(), _bodies()
LAYOUTS = HAND_LAYOUTS | BODY_LAYOUTS
LAYOUTS["wholebody133"] = _whole_body(LAYOUTS["coco23"], LAYOUTS["mediapipe21"])
_SOURCE = LAYOUTS["mediapipe21"].names


@shape_checked
def retarget(joints: Float[np.ndarray, "T 21 3"], layout: str) -> NumpyMotion:
    """(T, 21, 3) in MediaPipe's order -> (T, N, 3) in a named layout."""
    return blends_of(layout).astype(joints.dtype) @ joints


def blends_of(layout: str) -> np.ndarray:
    """(N, 21): each of a layout's points as weights of MediaPipe's."""
    blends = np.zeros((len(LAYOUTS[layout].names), len(_SOURCE)))
    for row, name in zip(blends, LAYOUTS[layout].names, strict=True):
        for source, weight in _blend(name).items():
            row[_SOURCE.index(source)] = weight
    return blends


def _blend(name: str) -> dict[str, float]:
    finger, _, point = name.partition("_")
    if finger not in FINGERS:
        return _PALM[name]
    chain = ["wrist", *(source for source in _SOURCE if source.startswith(finger))]
    along = (_ALONG_THUMB if finger == "thumb" else _ALONG_FINGER)[point]
    return {source: max(0, 1 - abs(along - place)) for place, source in enumerate(chain)}
