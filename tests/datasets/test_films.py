"""Filming, and what training makes of the films."""

import ctypes.util
import os
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stgae_jax import InputError, Skeleton
from stgae_jax.cli import main
from stgae_jax.datasets.config import GeneratedConfig
from stgae_jax.datasets.film.lens import SIZE, projected
from stgae_jax.datasets.film.studio import scene, staged
from stgae_jax.datasets.film.takes import EXAMPLES, read_films, read_takes
from stgae_jax.datasets.generator import generate_hand
from stgae_jax.datasets.real_arms import carried, palm_axes, recorded_wrists
from stgae_jax.datasets.smooth_motion import NOISE_LIKE, with_quick_moves
from stgae_jax.datasets.sources import generated, sampler_of
from stgae_jax.datasets.tracker_errors import as_filmed, borrowed, split_errors

PARENTS, CHILDREN = np.transpose(Skeleton.named("mediapipe21").bones)
seeds = st.integers(0, 9999)
needs_opengl = pytest.mark.skipif(
    not (os.environ.get("CI") or (shutil.which("npm") and ctypes.util.find_library("EGL"))),
    reason="needs npm and OpenGL",
)


def bones(hand):
    return np.linalg.norm(hand[:, CHILDREN] - hand[:, PARENTS], axis=-1)


@pytest.fixture(scope="module")
def films():
    return split_errors(read_takes(EXAMPLES))


@given(seed=seeds, fps=st.sampled_from([15, 30, 120]))
def test_quick_moves_keep_every_bone(hand, seed, fps):
    moved = with_quick_moves(np.random.default_rng(seed), hand, fps, NOISE_LIKE)
    np.testing.assert_allclose(bones(moved), bones(hand), atol=0.01)


def test_a_jab_is_quick_and_has_a_run_up(hand):
    still, jabs = hand[np.zeros(300, int)], NOISE_LIKE._replace(chances=(0, 0, 1, 0, 0))
    wrists = [with_quick_moves(np.random.default_rng(i), still, 30, jabs)[:, 0] for i in range(20)]
    steps = np.linalg.norm(np.diff(wrists, axis=1), axis=-1)
    assert steps.max() > 50
    beside = np.maximum(steps[:, :-2], steps[:, 2:])
    # The shortest jab, at its worst phase, has 0.17. Two that overlap can cancel for a frame.
    assert (beside > 0.1 * steps[:, 1:-1])[steps[:, 1:-1] > 10].mean() > 0.97


@given(seed=seeds)
def test_a_staged_hand_is_a_right_one_wholly_in_view(seed):
    rng = np.random.default_rng(seed)
    hand = generate_hand(rng, 60, 30, rough_share=0)
    joints = staged(rng, hand, 30)
    assert (np.abs(projected(joints)[..., :2] / SIZE - 0.5) < 0.5).all()
    assert ((joints[:, 4::4] - joints[:, 1::4]) @ palm_axes(joints)[:, 2, :, None]).mean() > 0
    np.testing.assert_allclose(bones(joints), bones(hand), atol=0.01)


def test_the_examples_are_the_scenes_of_their_seeds():
    motion = sampler_of(GeneratedConfig()).sample
    for file in EXAMPLES.glob("*.npz"):
        film = np.load(file)
        np.testing.assert_allclose(
            scene(motion, *film["seed"])["joints"], film["joints"], atol=0.01
        )


def test_bias_and_jitter_add_up_to_what_the_tracker_gave(films):
    for film, take in zip(films, read_takes(EXAMPLES), strict=True):
        np.testing.assert_allclose(film.truth + film.bias + film.jitter, take.tracked, atol=1e-3)
        speeds = [np.nanmean(np.abs(np.diff(x, axis=0))) for x in (film.bias, film.jitter)]
        assert speeds[0] < speeds[1]
        assert np.abs(film.bias).mean() > np.nanmean(np.abs(film.jitter))


def test_errors_are_multiplied_over_a_tenfold_range_and_any_length(films, hand):
    rng = np.random.default_rng(0)
    sizes = [np.nanstd(borrowed(rng, films[:1], hand, 72).jitter) for _ in range(40)]
    assert max(sizes) > 10 * min(sizes)
    assert [len(as_filmed(rng, films, frames).jitter) for frames in (20, 500)] == [20, 500]


def test_sequences_carry_a_trackers_errors_in_their_own_layout():
    config = GeneratedConfig(
        ("nyu14", "openxr26"), sequences=30, frames=40, smooth=True, films_path=str(EXAMPLES)
    )
    sequences = generated(config, 0)
    assert all(x.extras["error"].shape == x.views[0].shape for x in sequences)
    assert all(np.isfinite(x.views).all() for x in sequences)
    assert 3 < sum(x.extras["bias"].any() for x in sequences) < 20
    np.testing.assert_array_equal(generated(config, 0)[7].views, sequences[7].views)


def test_films_without_smooth_motion_are_refused():
    with pytest.raises(InputError, match="smooth"):
        generated(GeneratedConfig(films_path="films"), 0)


def test_what_is_no_film_is_refused(tmp_path):
    with pytest.raises(InputError, match="stgae film"):
        read_takes(tmp_path)
    for arrays, cause in [
        ({"format_version": 1}, "no 'joints'"),
        ({"format_version": 9}, "Upgrade"),
    ]:
        np.savez(tmp_path / "film_0_0.npz", **arrays)
        with pytest.raises(InputError, match=cause):
            read_takes(tmp_path)


def test_a_real_arm_carries_the_fingers_unchanged(shared_data, hand, tmp_path):
    for name in ("09_01.bvh", "05_01.bvh"):
        shutil.copy(shared_data / "body" / name, tmp_path)
    wrists = recorded_wrists(tmp_path, left_out=("05",))
    moved = carried(np.random.default_rng(0), hand, 30, wrists)
    assert len(wrists) == 2
    np.testing.assert_allclose(bones(moved), bones(hand), atol=0.01)
    assert 1 < np.linalg.norm(np.diff(moved[:, 0], axis=0), axis=-1).mean() < 150


@needs_opengl
def test_mediapipe_tracks_a_film_and_a_second_run_adds_only_what_is_lacking(tmp_path):
    done = shutil.copy(EXAMPLES / "film_1_00005.npz", tmp_path / "film_1_00000.npz")
    before = done.stat().st_mtime_ns
    assert main(["film", str(tmp_path), "--seed", "1", "--films", "2"]) == 0
    assert done.stat().st_mtime_ns == before
    _, _, image, _ = read_takes(tmp_path)
    assert image.fps == 60
    assert np.isfinite(image.score).mean() > 0.7
    assert 0.5 < np.nanmedian(np.abs(image.tracked - image.truth)[..., :2]) < 15


@needs_opengl
def test_mediapipe_finds_makehumans_hand_where_its_joints_are(tmp_path):
    assert main(["film", str(tmp_path), "--films", "1", "--postures", "--mesh", "makehuman"]) == 0
    (film,) = read_films(tmp_path)
    miss = np.abs(film.image - projected(film.joints))[..., :2] * film.joints[..., 2:] / 560
    assert np.isfinite(film.score).mean() > 0.7 and np.nanmedian(miss) < 8
