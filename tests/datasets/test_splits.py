from dataclasses import replace

import numpy as np
import pytest
from scipy.io import savemat

from stgae_jax import InputError, Skeleton
from stgae_jax.datasets.config import DataConfig
from stgae_jax.datasets.splits import load_splits
from stgae_jax.datasets.windows import Windows

CUTS = [0, 200, 230, 500, 900]


def numbered(frames, joints):
    """A still hand whose first coordinate is the frame's number."""
    motion = np.tile(np.random.default_rng(0).normal(0, 40, (joints, 3)), (frames, 1, 1))
    motion[:, 0, 0] = np.arange(frames)
    return motion


def frames_of(sequences):
    return {int(frame) for sequence in sequences for frame in sequence.views[0, :, 0, 0]}


@pytest.fixture
def config(tmp_path):
    path, joints = tmp_path / "hands.npz", numbered(900, 14)
    parents, subject = Skeleton.named("nyu14").parents, list("1222")
    np.savez(
        path,
        joints=joints,
        noisy=joints + 1,
        parents=parents,
        offsets=CUTS,
        fps=30,
        subject=subject,
    )
    return DataConfig(path=str(path))


@pytest.mark.parametrize("seed", range(3))
def test_the_first_subject_tests_and_no_frame_is_shared(config, seed):
    train, validation, test = map(frames_of, load_splits(config, seed))
    assert test == set(range(200))
    assert not train & validation
    assert train | validation == set(range(200, 900))
    assert len(validation) / 700 == pytest.approx(0.15, abs=0.03)


def test_no_window_spans_a_cut_or_a_validation_frame(config):
    splits = load_splits(config, 0)
    windows = Windows(splits.train, 36)
    skeleton, chosen = windows.sample(np.random.default_rng(0), 500)
    clips = windows.clips(skeleton, chosen)
    frames = clips.clean[:, :, 0, 0]
    assert skeleton == Skeleton.named("nyu14")
    assert (np.diff(frames) == 1).all()
    assert not np.isin(frames[:, 1:], CUTS).any()
    assert not np.isin(frames, list(frames_of(splits.validation))).any()


def test_one_subject_is_tested_on_its_last_frames_and_pairs_stay_aligned(config):
    splits = load_splits(replace(config, subjects=("2",), test=0.3, pairs=True), 0)
    assert frames_of(splits.test) == set(range(690, 900))
    windows = Windows(splits.train, 36)
    clips = windows.clips(*windows.sample(np.random.default_rng(0), 8))
    np.testing.assert_allclose(clips.tracked, clips.clean + 1, atol=1e-3)


def test_nyu_cameras_are_split_together_and_cut_at_jumps(tmp_path):
    cameras = numbered(400, 36) + np.array([0, 1, 2])[:, None, None, None] * (0, 0, 100)
    cameras[:, 150:, :, 1] += 200
    savemat(tmp_path / "joint_data.mat", {"joint_xyz": cameras})
    splits = load_splits(DataConfig(path=str(tmp_path / "joint_data.mat")), 0)
    sequences = [sequence for part in splits for sequence in part]
    assert sum(map(len, sequences)) == 400
    assert all(len(sequence.views) == 3 for sequence in sequences)
    assert not any({149, 150} <= frames_of([sequence]) for sequence in sequences)


def test_a_folder_is_read_whole_and_cut_at_missing_joints(tmp_path):
    joints = numbered(600, 21)
    joints[100, 3] = np.nan
    np.save(tmp_path / "a.npy", joints[:300])
    np.save(tmp_path / "b.npy", joints[300:])
    splits = load_splits(DataConfig(path=str(tmp_path), skeleton="mediapipe21", fps=30), 0)
    assert set().union(*map(frames_of, splits)) == set(range(600)) - {100}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"path": "nowhere"}, "No file or folder"),
        ({"window": 512}, "Too little motion"),
        ({"test_subjects": ("9",)}, "Choose from: 1, 2"),
        ({"skeleton": "mediapipe21"}, "14 joints"),
    ],
)
def test_unusable_data_is_refused(config, change, cause):
    with pytest.raises(InputError, match=cause):
        load_splits(replace(config, **change), 0)


def test_nyu14_trains_on_subject_2_and_tests_on_subject_1(shared_data):
    splits = load_splits(DataConfig(path=str(shared_data / "hands" / "nyu14.npz")), 0)
    assert {sequence.subject for sequence in splits.train + splits.validation} == {"2"}
    assert sum(map(len, splits.test)) == 2440
