import jax
import numpy as np
import pytest

from stgae_jax import Skeleton
from stgae_jax.interface import Tracking
from stgae_jax.kinematics.forward import forward_kinematics
from stgae_jax.methods.wiener.network import WienerFilter
from stgae_jax.motion.gaps import fill_gaps
from stgae_jax.motion.measures import mpjpe
from stgae_jax.motion.shapes import Motion, shape_checked
from stgae_jax.nn.time_filters import smooth

HAND = Skeleton.named("mediapipe21")
JOINTS = np.ones((16, 21, 3))
MISSING = np.zeros((16, 21), bool)


@pytest.mark.parametrize(
    ("call", "culprit"),
    [
        (lambda: mpjpe(JOINTS[..., :2], JOINTS[..., :2]), r"mpjpe\(result\)"),
        (lambda: mpjpe(JOINTS, JOINTS[:1]), r"mpjpe\(truth\)"),
        (lambda: jax.jit(mpjpe)(JOINTS[0], JOINTS[0]), r"\(T, N, 3\)"),
        (lambda: fill_gaps(JOINTS[:, :14], MISSING[:, :14], HAND), "joints"),
        (lambda: fill_gaps(JOINTS, missing=MISSING.T, skeleton=HAND), "missing"),
        (lambda: forward_kinematics(np.zeros((5, 2, 20))), "angles"),
        (lambda: smooth(JOINTS, MISSING, 30.0), r"\(3, N, T\)"),
        (
            lambda: WienerFilter(HAND, 4).apply({}, Tracking(JOINTS, MISSING[1:], 30, False)),
            "tracking",
        ),
    ],
)
def test_a_wrong_shape_is_caught_at_the_border(call, culprit):
    with pytest.raises(AssertionError, match=culprit):
        call()


def test_results_and_optional_arguments_are_checked():
    @shape_checked
    def first_frames(count: int, joints: Motion, other: Motion | None = None) -> Motion:
        return joints[:count]

    assert first_frames(16, JOINTS).shape == JOINTS.shape
    with pytest.raises(AssertionError, match="result"):
        first_frames(3, JOINTS)
    with pytest.raises(AssertionError, match="other"):
        first_frames(16, JOINTS, JOINTS[1:])
