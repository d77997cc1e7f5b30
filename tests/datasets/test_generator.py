import numpy as np
import pytest

from stgae_jax import Skeleton
from stgae_jax.datasets.generator import generate_hand
from stgae_jax.motion.layouts import LAYOUTS


def hands(layout, count=12):
    return np.stack([generate_hand(np.random.default_rng(i), 90, 30, layout) for i in range(count)])


@pytest.mark.parametrize("layout", ["mediapipe21", "mano21", "openxr26", "nyu14", "nyu36"])
def test_hands_are_plausible_in_each_layout(layout):
    joints, (parents, children) = hands(layout), np.transpose(Skeleton.named(layout).bones)
    assert joints.shape == (12, 90, len(LAYOUTS[layout].parents), 3)
    bones = np.linalg.norm(joints[:, :, children] - joints[:, :, parents], axis=-1)
    assert 2 < bones.min() < bones.max() < 160
    assert np.median(bones.std(1) / bones.mean(1)) < 0.05
    assert 0.5 < np.linalg.norm(np.diff(joints, axis=1), axis=-1).mean() < 20


def test_the_seed_decides_the_hand_and_both_sides_occur():
    joints = hands("mediapipe21")
    np.testing.assert_array_equal(joints, hands("mediapipe21"))
    palm_and_thumb = joints[:, 0, [5, 17, 1]] - joints[:, 0, :1]
    assert set(np.sign(np.linalg.det(palm_and_thumb))) == {-1, 1}
