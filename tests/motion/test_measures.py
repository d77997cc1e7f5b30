import jax
import numpy as np
import pytest
from scipy.ndimage import median_filter
from scipy.spatial.transform import Rotation

from stgae_jax import Skeleton
from stgae_jax.motion.geometry import rotate
from stgae_jax.motion.measures import measure
from stgae_jax.motion.temporal import blur, running_median


def test_measures_of_a_worked_example():
    truth = np.tile(np.array([[0.0, 0, 0], [3, 0, 0], [-3, 0, 0]]), (3, 1, 1))
    result = truth.copy()
    result[1, 1, 1] = 4
    found = measure(result, truth, Skeleton([-1, 0, 0], symmetry=[(1, 2)]))
    expected = {
        "mse_pose": 16 / 9,
        "mse_bone": (5 - 3) ** 2 / 6,
        "mse_sym": (52**0.5 - 6) ** 2 / 3,
        "mpjpe": 4 / 9,
        "accel": 8 / 3,
    }
    assert {name: float(value) for name, value in found.items()} == pytest.approx(expected, 1e-5)


def test_measures_with_nothing_to_measure_are_zero():
    found = measure(np.ones((1, 1, 3)), np.zeros((1, 1, 3)), Skeleton([-1]))
    assert found["mse_bone"] == found["mse_sym"] == found["accel"] == 0


def test_rotation_matches_scipy_and_has_a_gradient_at_zero():
    vectors, rotations = np.random.default_rng(0).normal(size=(2, 20, 3))
    expected = Rotation.from_rotvec(rotations).apply(vectors)
    np.testing.assert_allclose(rotate(vectors, rotations), expected, atol=1e-5)
    jacobian = jax.jacobian(rotate, 1)(vectors[0], np.zeros(3))
    np.testing.assert_allclose(jacobian, np.cross(np.eye(3), vectors[0]).T, atol=1e-6)


@pytest.mark.parametrize("radius", [1, 3, 5])
def test_the_running_median_matches_scipy(radius):
    values = np.random.default_rng(radius).normal(size=(40, 4)).astype(np.float32)
    expected = median_filter(values, 2 * radius + 1, axes=0, mode="mirror")
    np.testing.assert_array_equal(running_median(values, radius), expected)


def test_blur_lets_steady_motion_pass_to_the_ends():
    line = np.arange(30.0)[:, None, None] * np.ones((2, 3))
    np.testing.assert_allclose(blur(line, 4.0), line, atol=1e-3)
