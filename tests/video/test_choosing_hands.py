"""`--hands` and `--side` keep the hands that the user means."""

import cv2
import numpy as np
import pytest

import stgae_jax as sj
from stgae_jax.cli import main
from stgae_jax.video.following import Tracklet
from stgae_jax.video.identities import choose_hands
from stgae_jax.video.networks import Detection

TIMES = np.arange(300) / 30


@pytest.fixture
def tracklet(known):
    """Make a hand that jitters about `x`, and swings by `swing` pixels once a second."""
    rng = np.random.default_rng(0)

    def make(frames, x, right, swing=0, size=1):
        detections = {}
        for frame in frames:
            shift = [x + swing * np.sin(2 * np.pi * TIMES[frame]), 0, 0]
            image = size * (known["pixels"][0] + rng.normal(0, 1, (21, 3))) + shift
            detections[frame] = Detection(image, image, 1, right)
        return Tracklet(detections)

    return make


def kept(tracklets, count=None, side=None):
    return sorted(list(hand) for hand in choose_hands(tracklets, TIMES, count, side).hands)


@pytest.mark.parametrize("resting_is_right", [False, True])
def test_a_brief_small_hand_that_moves_beats_a_large_one_that_rests(tracklet, resting_is_right):
    resting = tracklet(range(300), 2000, resting_is_right, size=3)
    moving = tracklet(range(100, 160), 0, True, swing=40)
    assert kept([resting, moving], 1) == [[*range(100, 160)]]


def test_a_flicker_does_not_beat_a_hand_that_is_held_still(tracklet):
    held, flicker = tracklet(range(300), 2000, True), tracklet(range(15), 0, True, swing=200)
    assert kept([held, flicker], 1) == [[*range(300)]]


def test_a_hand_that_looks_like_the_other_side_for_a_while_stays_one_hand(tracklet):
    early, late = tracklet(range(100), 0, True, 40), tracklet(range(200, 300), 0, False, 40)
    resting, whole = tracklet(range(300), 2000, False), [*range(100), *range(200, 300)]
    assert len(kept([early, late, resting])) == 3
    assert kept([early, late, resting], 2) == [[*range(300)], whole]
    assert kept([early, late, resting], 1) == [whole]


def test_the_side_is_chosen_before_the_motion(tracklet):
    left, right = tracklet(range(300), 2000, False), tracklet(range(200), 0, True, swing=40)
    assert kept([left, right], 1, "left") == [[*range(300)]]


def test_in_a_video_the_options_choose_between_two_hands(pictures, encode, tmp_path):
    resting = cv2.resize(pictures[0, 60:420, 80:560], (640, 480))[:, ::-1]
    path = encode([np.hstack([resting, picture]) for picture in pictures[:30]])
    moving = sj.track(path, hands=1)
    assert [part.name for part in moving.parts] == ["right hand"]
    assert any("move less" in note for note in moving.notes)
    assert main(["track", str(path), "-o", str(tmp_path / "left.csv"), "--side", "left"]) == 0
    left = sj.read(tmp_path / "left.csv")
    assert [part.name for part in left.parts] == ["left hand"]
    assert np.nanmax(left.joints[..., 0]) < 640 < np.nanmin(moving.joints[..., 0])


@pytest.mark.parametrize("command", ["track", "denoise", "fit", "lift"])
def test_a_side_that_is_not_there_is_refused(pictures, encode, tmp_path, refusal, command):
    words = command, encode(pictures[:3]), "-o", tmp_path / "hand.bvh", "--side", "left"
    assert "No left hand was found" in refusal(*words)


def test_an_unknown_side_is_refused(film):
    with pytest.raises(sj.InputError, match="Unknown side 'both'"):
        sj.track(film, side="both")
