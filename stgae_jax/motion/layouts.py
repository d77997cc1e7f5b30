"""The joint layouts that have a name."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from stgae_jax.motion.sides import opposites

FINGERS = ("thumb", "index", "middle", "ring", "little")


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


def _mediapipe_and_mano() -> dict[str, Layout]:
    fingers = _fingers("cmc mcp ip tip", "mcp pip dip tip")
    chains = [["wrist", *finger] for finger in fingers]
    mano = _joined([fingers[i][:3] for i in (1, 2, 4, 3, 0)]) + [finger[3] for finger in fingers]
    return {
        "mediapipe21": _layout(["wrist", *_joined(fingers)], chains),
        "mano21": _layout(["wrist", *mano], chains),
    }


def _headsets() -> dict[str, Layout]:
    fingers = _fingers(
        "metacarpal proximal distal tip", "metacarpal proximal intermediate distal tip"
    )
    names, chains = _joined(fingers), [["wrist", *finger] for finger in fingers]
    return {
        "openxr26": _layout(["palm", "wrist", *names], [["wrist", "palm"], *chains]),
        "unity26": _layout(["wrist", "palm", *names], [["wrist", "palm"], *chains]),
        "webxr25": _layout(["wrist", *names], chains),
        # Leap gives the sensor's place too, and leaves out the thumb's metacarpal of no length.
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
    return {
        "mediapipe33": _body(
            f"nose {eyes} *_ear mouth_* {limbs} *_pinky *_index *_thumb "
            "*_hip *_knee *_ankle *_heel *_foot_index",
            f"{trunk}, nose *_eye_inner *_eye *_eye_outer *_ear, nose mouth_*, *_wrist *_pinky, "
            "*_wrist *_index, *_wrist *_thumb, *_ankle *_heel *_foot_index",
        ),
        "coco17": _body(
            f"nose *_eye *_ear {limbs} *_hip *_knee *_ankle", f"{trunk}, nose *_eye *_ear"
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


HAND_LAYOUTS, BODY_LAYOUTS = _mediapipe_and_mano() | _headsets() | _nyu(), _bodies()
LAYOUTS = HAND_LAYOUTS | BODY_LAYOUTS
