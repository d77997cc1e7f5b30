import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import stgae_jax as sj
from stgae_jax.motion.layouts import BODY_LAYOUTS, opposites

# Where the middle and the left side of a standing body are, in cm.
PLACES = {
    "pelvis": (0, 95, 0), "hip": (10, 92, 0), "knee": (11, 50, 2), "ankle": (11, 8, -2),
    "heel": (11, 3, -6), "foot": (12, 2, 10), "foot_index": (12, 1, 16), "spine": (0, 118, 0),
    "spine1": (0, 106, 0), "spine2": (0, 119, 0), "spine3": (0, 126, 0), "thorax": (0, 143, 0),
    "neck": (0, 151, 1), "head": (0, 165, 3), "collar": (8, 139, 0), "shoulder": (18, 142, 0),
    "elbow": (24, 114, 0), "wrist": (26, 90, 8), "hand": (26, 82, 10), "pinky": (27, 82, 8),
    "index": (26, 81, 12), "thumb": (24, 85, 13), "nose": (0, 160, 11), "eye": (3, 164, 8),
    "eye_inner": (2, 164, 9), "eye_outer": (5, 164, 8), "ear": (8, 162, 0), "mouth": (3, 156, 9),
    "big_toe": (10, 1, 16), "small_toe": (15, 1, 13), "hand_tip": (26, 74, 12),
}  # fmt: skip


def body(layout, frames=40):
    """Each bone swings a little, under 1 mm of noise."""
    skeleton, rng = sj.Skeleton.named(layout), np.random.default_rng(0)
    plain = (x.replace("left", "").replace("right", "").strip("_") for x in skeleton.names)
    rest = np.array([PLACES[name] for name in plain], float)
    rest[:, 0] *= [-1 if "right" in name else 1 for name in skeleton.names]
    joints, swing = np.tile(rest, (frames, 1, 1)), np.sin(np.arange(frames) / 5)[:, None]
    for parent, child in skeleton.bones:
        turn = Rotation.from_rotvec(swing * rng.normal(0, 0.2, 3))
        joints[:, child] = joints[:, parent] + turn.apply(rest[child] - rest[parent])
    return rng.normal(joints, 0.1)


def table(joints, names):
    return [[f"{name}_{a}" for name in names for a in "xyz"], *joints.reshape(len(joints), -1)]


@pytest.mark.parametrize("layout", BODY_LAYOUTS)
def test_symmetry_joins_left_and_right(layout):
    skeleton = sj.Skeleton.named(layout)
    assert len(skeleton) == int(layout[-2:]) and skeleton.parents.count(-1) == 1
    pairs = {frozenset(skeleton.names[joint] for joint in pair) for pair in skeleton.symmetry}
    lefts = [name for name in skeleton.names if "left" in name]
    assert pairs == {frozenset((name, name.replace("left", "right"))) for name in lefts}


@pytest.mark.parametrize("layout", BODY_LAYOUTS)
@pytest.mark.parametrize(
    "spell", [str.upper, lambda x: "p1_" + x.replace("left_", "L_").replace("right_", "R_")]
)
def test_a_body_is_found_by_its_names_in_any_order(opened, layout, spell):
    names = [spell(name) for name in sj.Skeleton.named(layout).names]
    order = np.argsort(names)
    (part,) = opened(table(body(layout)[:, order], np.array(names)[order])).parts
    assert (part.name, part.is_hand, part.skeleton) == ("body", False, sj.Skeleton.named(layout))
    assert order[part.points].tolist() == list(range(len(names)))


@pytest.mark.parametrize("layout", BODY_LAYOUTS)
def test_a_body_is_found_by_its_shape_and_a_shuffled_one_is_not(tmp_path, layout):
    joints = body(layout)
    for stored in (joints, joints.reshape(len(joints), -1), joints[..., :2]):
        np.save(tmp_path / "body.npy", stored)
        (part,) = sj.read(tmp_path / "body.npy").parts
        assert (part.name, part.skeleton) == ("body", sj.Skeleton.named(layout))
    np.save(tmp_path / "body.npy", np.random.default_rng(0).permutation(joints, axis=1))
    assert not sj.read(tmp_path / "body.npy").parts


def test_a_holistic_array_has_two_hands_and_then_a_body(tmp_path, pair):
    np.save(
        tmp_path / "all.npy", np.hstack([body("mediapipe33", 30), pair.reshape(30, 42, 3) / 10])
    )
    parts = sj.read(tmp_path / "all.npy").parts
    assert [(part.is_hand, part.points[0]) for part in parts] == [
        (True, 33),
        (True, 54),
        (False, 0),
    ]


def test_sides_are_paired_in_the_usual_spellings():
    names = [
        "LowerBack",
        "LThumb",
        "RThumb",
        "arm.L",
        "arm.R",
        "rig:LeftLeg",
        "rig:RightLeg",
        "Root",
    ]
    assert opposites(names) == [0, 2, 1, 4, 3, 6, 5, 7]
