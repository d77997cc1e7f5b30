import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import stgae_jax as sj
from stgae_jax.datasets.generator import generate_hand


@pytest.fixture(scope="session")
def pair():
    """(30, 2, 21, 3): two hands in mm, to a thousandth."""
    hands = [generate_hand(np.random.default_rng(seed), 30, 30) for seed in (0, 4)]
    return (np.stack(hands, 1).astype(float) + np.array([0, 400])[:, None, None]).round(3)


@pytest.fixture(scope="session")
def rigid(pair):
    """The same hands with a stiff palm, and bones that keep their length."""
    joints = pair.copy()
    for hand in joints.swapaxes(0, 1):
        bones = np.diff(hand[:, 1:].reshape(30, 5, 4, 3), axis=2)
        lengths = np.linalg.norm(bones, axis=-1, keepdims=True)
        turns = Rotation.from_rotvec(np.linspace(0, 1, 30)[:, None] * [0.3, 0.9, 0.2]).as_matrix()
        knuckles = hand[:, :1] + (hand[0, 1::4] - hand[0, 0]) @ turns
        steps = np.concatenate([knuckles[:, :, None], bones / lengths * lengths[0]], 2)
        hand[:, 1:] = steps.cumsum(2).reshape(30, 20, 3)
    return joints


@pytest.fixture(scope="session")
def scratch(tmp_path_factory):
    """A folder that property tests may share."""
    return tmp_path_factory.mktemp("scratch")


@pytest.fixture
def opened(tmp_path):
    """Save text, bytes or rows of cells under a name, and read the file."""

    def read(content, name="file.csv", **options):
        if isinstance(content, list):
            content = "".join(",".join(map(str, row)) + "\n" for row in content)
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return sj.read(tmp_path / name, **options)

    return read


@pytest.fixture
def rewritten(tmp_path):
    """A recording's file with other joints: its bytes, and what reading it gives."""

    def write(recording, joints, **options):
        path, recording.joints = tmp_path / f"again{recording.origin.suffix}", joints
        sj.write(path, recording)
        return path.read_bytes(), sj.read(path, **options)

    return write
