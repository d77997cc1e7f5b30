import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stgae_jax import InputError, Skeleton
from stgae_jax.motion.skeleton import adjacency, normalised

PARENTS = {
    "mediapipe21": "-1,0,1,2,3,0,5,6,7,0,9,10,11,0,13,14,15,0,17,18,19",
    "mano21": "-1,0,1,2,0,4,5,0,7,8,0,10,11,0,13,14,15,3,6,12,9",
    "openxr26": "1,-1,1,2,3,4,1,6,7,8,9,1,11,12,13,14,1,16,17,18,19,1,21,22,23,24",
    "unity26": "-1,0,0,2,3,4,0,6,7,8,9,0,11,12,13,14,0,16,17,18,19,0,21,22,23,24",
    "webxr25": "-1,0,1,2,3,0,5,6,7,8,0,10,11,12,13,0,15,16,17,18,0,20,21,22,23",
    "nyu14": "1,13,3,13,5,13,7,13,9,10,13,13,13,-1",
}


@st.composite
def forests(draw):
    """Draw a skeleton of up to 12 joints in any order, with any number of roots."""
    order = draw(st.permutations(range(draw(st.integers(1, 12)))))
    parents = {joint: draw(st.sampled_from([-1, *order[:i]])) for i, joint in enumerate(order)}
    return Skeleton([parents[joint] for joint in sorted(parents)])


@pytest.mark.parametrize("name", PARENTS)
def test_layouts_follow_their_trackers(name):
    assert Skeleton.named(name).parents == tuple(map(int, PARENTS[name].split(",")))


def test_nyu36_is_connected_as_the_authors_do():
    skeleton = Skeleton.named("nyu36")
    along = {(i + 1, i) for i in range(30) if i % 6 != 5}
    assert set(skeleton.bones) == along | {(29, i) for i in (5, 11, 17, 23)}
    assert skeleton.symmetry == tuple((i, i + 6) for i in range(24))


def test_symmetry_joins_the_same_joint_of_neighbouring_fingers():
    assert Skeleton.named("mediapipe21").symmetry == tuple((i, i + 4) for i in range(1, 17))


def test_equal_skeletons_hash_alike():
    assert {Skeleton([-1, 0]), Skeleton(np.array([-1, 0]))} == {Skeleton((-1, 0))}


@given(forests())
def test_each_bone_follows_the_one_to_its_parent(skeleton):
    placed = {joint for joint, parent in enumerate(skeleton.parents) if parent < 0}
    for parent, child in skeleton.bones:
        assert parent in placed
        placed.add(child)
    assert len(placed) == len(skeleton)


@given(forests())
def test_normalisation_is_equation_2(skeleton):
    links = adjacency(skeleton)
    assert links.sum((1, 2)).tolist() == [len(skeleton), 2 * len(skeleton.bones), 0]
    for matrix, result in zip(links, normalised(links), strict=True):
        half = np.diag((matrix.sum(1) + 1e-3) ** -0.5)
        np.testing.assert_allclose(result, half @ matrix @ half, rtol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"parents": []}, "empty"),
        ({"parents": [1, 0]}, "circle"),
        ({"parents": [-1, 2]}, "parent 2"),
        ({"parents": [-1, 0.5]}, "whole numbers"),
        ({"parents": [-1, 0], "names": ["a", "a"]}, "different names"),
        ({"parents": [-1, 0], "symmetry": [(0, 2)]}, "symmetry pair"),
    ],
)
def test_a_bad_skeleton_is_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Skeleton(**arguments)


def test_an_unknown_layout_lists_the_choices():
    with pytest.raises(InputError, match=r"mediapipe21.*nyu36"):
        Skeleton.named("mediapipe")
