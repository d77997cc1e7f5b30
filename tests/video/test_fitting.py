"""From a video, or its landmarks, to hands in space."""

import av
import numpy as np
import pytest

import stgae_jax as sj
from stgae_jax.cli import main

FOV = 59.5


def run(*words):
    assert main([str(word) for word in words]) == 0


def depth_error(landmarks, truth):
    miss = (landmarks - truth)[..., 2]
    return np.abs(miss - miss.mean(1, keepdims=True)).mean()


@pytest.fixture(scope="module")
def hands(film):
    return sj.fit_video(film, fov=FOV)


def test_a_video_gets_its_depth_corrected_unless_that_is_declined(film, known, tmp_path):
    run("denoise", film, "-o", tmp_path / "true.npy")
    run("denoise", film, "-o", tmp_path / "plain.npy", "--no-correct-depth")
    true, plain = (np.load(tmp_path / name) for name in ("true.npy", "plain.npy"))
    assert depth_error(true, known["pixels"]) < 0.85 * depth_error(plain, known["pixels"])


def test_python_and_the_command_give_the_same_hand(film, hands, tmp_path):
    run("fit", film, "-o", tmp_path / "command.bvh", "--fov", FOV)
    sj.write_hands(tmp_path / "python.bvh", hands)
    assert (tmp_path / "python.bvh").read_text() == (tmp_path / "command.bvh").read_text()
    assert hands["right hand"].length == pytest.approx(18.5)


@pytest.mark.parametrize("suffix", [".trc", ".c3d", ".npz", ".json", ".csv"])
def test_the_joints_are_written_in_any_format(hands, tmp_path, suffix):
    sj.write_hands(path := tmp_path / f"hand{suffix}", hands, joints=True, unit="cm")
    saved = sj.read(path)
    assert (saved.fps, saved.unit) == (pytest.approx(30), "cm")
    np.testing.assert_allclose(saved.joints, hands["right hand"].joints(), atol=0.01)


def test_in_place_and_an_overlay_with_a_side_view(film, hands, pictures, tmp_path):
    overlay, joints = tmp_path / "check.mp4", hands["right hand"].joints()
    run("fit", film, "-o", tmp_path / "hand.trc", "--fov", FOV, "--in-place", "--overlay", overlay)
    np.testing.assert_allclose(
        sj.read(tmp_path / "hand.trc").joints, joints - joints[:, :1], atol=0.01
    )
    with av.open(overlay) as video:
        drawn = np.array([frame.to_ndarray(format="rgb24") for frame in video.decode(video=0)])
    front, side = np.split(drawn.astype(int), [pictures.shape[2]], 2)
    changes = np.abs(front - pictures).max(-1)
    x, y = (560 * joints[:, 6, :2] * [-1, 1] / joints[:, 6, 2:] + [320, 240]).astype(int).T
    assert np.median(changes) < 6 < 30 < np.median(changes[np.arange(len(drawn)), y, x])
    # Only the fingers have colours there.
    assert ((np.ptp(side, axis=-1) > 80).sum((1, 2)) > 500).all()


def test_two_hands_have_one_length_and_mirrored_places(pictures, encode):
    half = pictures[:20, :, 100:540]
    both = sj.fit_video(encode(np.concatenate([half, half[:, :, ::-1]], 2)))
    left, right = both["left hand"], both["right hand"]
    assert (left.side, right.side) == ("left", "right")
    assert left.length == pytest.approx(right.length)
    miss = np.abs(left.position * [-1, 1, 1] - right.position).mean()
    assert miss < 0.05 * np.abs(right.position[:, 2]).mean()


def test_a_file_of_its_landmarks_gives_the_same_upright_hand(
    film, hands, tmp_path, capsys, refusal
):
    run("denoise", film, "-o", tmp_path / "hands.csv")
    words = "fit", tmp_path / "hands.csv", "--fov", FOV, "-o"
    run(*words, tmp_path / "known.npz", "--picture-size", "640x480")
    run(*words, tmp_path / "guessed.npz")
    assert "give --picture-size" in capsys.readouterr().out
    assert "outside" in refusal(*words, tmp_path / "none.npz", "--picture-size", "100x100")
    known, guessed = (sj.read(tmp_path / name).joints for name in ("known.npz", "guessed.npz"))
    joints = hands["right hand"].joints()
    assert np.linalg.norm(known - joints, axis=-1).mean() < 0.05 * np.abs(joints[..., 2]).mean()
    ours, theirs = (x - x.mean(1, keepdims=True) for x in (guessed, joints))
    assert np.linalg.norm(ours - theirs, axis=-1).mean() < 1.5
