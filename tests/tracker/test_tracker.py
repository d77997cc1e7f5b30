"""`Tracker`, on a rendered film of a right hand whose joints are known."""

import logging

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stgae_jax as sj
from stgae_jax.cameras.views import bone_lengths
from stgae_jax.datasets.film.lens import FOCAL, projected

FOV = np.degrees(2 * np.arctan(320 / FOCAL))


def run(pictures, times=None, tracker=None, **options):
    tracker = tracker or sj.Tracker(fov=FOV, **options)
    times = np.arange(len(pictures)) / 30 if times is None else times
    return [tracker.push(*frame) for frame in zip(pictures, times, strict=True)]


def stacked(results, field):
    return np.array([getattr(hand, field) for (hand,) in results])


def about_middle(values):
    return values - values.mean(1, keepdims=True)


@pytest.fixture(scope="module")
def results(pictures, known):
    return run(pictures, hand_length=bone_lengths(known["joints"][0])[8:12].sum())


def test_the_hand_is_where_it_truly_is_with_a_truer_depth_than_mediapipes(results, known):
    truth, pixels = known["joints"], projected(known["joints"])
    assert {(hand.name, hand.side, hand.filled) for (hand,) in results} == {
        ("right hand", "right", False)
    }
    landmarks, joints = stacked(results, "landmarks"), stacked(results, "joints") * [10, -10, -10]
    ours, theirs = (np.nanmean(np.abs(x - pixels)[..., :2]) for x in (landmarks, known["image"]))
    assert ours < 1.15 * theirs
    assert np.linalg.norm((joints - truth).mean(1), axis=-1).mean() < 0.12 * truth[..., 2].mean()
    depths = joints[..., 2], known["image"][..., 2] * truth[..., 2].mean() / FOCAL
    ours, theirs = (np.nanmean(np.abs(about_middle(x - truth[..., 2]))) for x in depths)
    assert ours < 0.85 * theirs


def test_the_size_settles_within_a_second_and_the_angles_are_the_joints_own(results):
    joints, angles = stacked(results, "joints")[30:], stacked(results, "angles")[30:]
    assert bone_lengths(joints).std(0).max() < 1e-3
    assert ((angles >= sj.Hand.limits[:, 0]) & (angles <= sj.Hand.limits[:, 1])).all()
    before, after = joints[:, 6] - joints[:, 5], joints[:, 7] - joints[:, 6]
    bends = np.arctan2(np.linalg.norm(np.cross(before, after), axis=1), (before * after).sum(1))
    assert_allclose(
        bends, np.abs(angles[:, results[0][0].angle_names.index("index_pip_flex")]), atol=1e-3
    )


def test_only_the_past_counts_and_a_mirror_image_is_flipped_back(pictures, results):
    flipped = run(pictures[:12, :, ::-1], mirrored=True)
    assert_allclose(stacked(flipped, "landmarks"), stacked(results[:12], "landmarks"), atol=1)


def test_hands_keep_their_names_and_sizes_when_they_leave_and_return(pictures):
    right, left, blank = pictures, pictures[:, :, ::-1], 0 * pictures
    scenes = [(right, left, 42), (blank, left, 25), (blank, blank, 8), (left, right, 16)]
    both = np.concatenate([np.concatenate([a[:n], b[:n]], 2) for a, b, n in scenes])
    results = run(both)
    names = [[hand.name for hand in hands] for hands in results]
    assert names[41] == names[-1] == ["left hand", "right hand"]
    assert names[66] == ["left hand"] and names[74] == []
    assert results[43][1].filled and not results[43][0].filled
    assert results[41][1].landmarks[0, 0] < 640 < results[-1][1].landmarks[0, 0]
    for before, after in zip(results[41], results[-1], strict=True):
        assert_allclose(bone_lengths(after.joints), bone_lengths(before.joints), atol=1e-3)


def test_uneven_frames_are_fine_and_nothing_compiles(pictures, results, caplog):
    tracker = sj.Tracker(fov=FOV)
    frames = np.flatnonzero(np.random.default_rng(0).random(60) < 0.45)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        uneven = run(pictures[frames], 1.7e9 + frames / 30, tracker)
        tracker.push(pictures[0, ::2, ::2], 1.8e9)
    assert "Compiling" not in caplog.text
    difference = stacked(uneven, "landmarks") - stacked(results, "landmarks")[frames]
    assert np.abs(difference[..., :2]).mean() < 4


def test_bad_input_is_refused_and_changes_nothing(pictures, results):
    tracker = sj.Tracker(fov=FOV)
    run(pictures[:5], tracker=tracker)
    faults = [
        (pictures[5], 0.0, "backwards"),
        (pictures[5], np.nan, "finite"),
        (pictures[5] / 255, 9, "uint8"),
        (pictures[5, ..., 0], 9, "height, width, 3"),
        (pictures[5, :0], 9, "too small"),
        (None, 9, "NoneType"),
    ]
    for picture, seconds, cause in faults:
        with pytest.raises(sj.InputError, match=cause):
            tracker.push(picture, seconds)
    assert_allclose(tracker.push(pictures[5], 5 / 30)[0].landmarks, results[5][0].landmarks)
    with pytest.raises(sj.InputError, match="in seconds"):
        run(pictures[:5], 33 * np.arange(1, 6), tracker)
