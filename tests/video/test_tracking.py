"""MediaPipe's networks, really run on a generated film."""

import sys
from dataclasses import replace

import av
import cv2
import numpy as np
import pytest
from matplotlib.cbook import get_sample_data

import stgae_jax as sj
from stgae_jax.cli import main
from stgae_jax.datasets.film.lens import projected
from stgae_jax.video.following import Tracklet
from stgae_jax.video.identities import choose_hands
from stgae_jax.video.networks import Detection


def error(points, truth, order=0):
    """Return the mean distance of points from the truth, or with order 1 that of their steps."""
    return np.nanmean(np.linalg.norm(np.diff(points - truth, order, axis=0), axis=-1))


def hands_of(recording):
    return {part.name: recording.joints[:, part.points] for part in recording.parts}


def run(*words):
    assert main([str(word) for word in words]) == 0


def test_the_raw_tracks_are_as_near_as_mediapipes_and_steadier(raw, known):
    assert [part.name for part in raw.parts] == ["right hand"] and raw.fps == 30
    assert np.isfinite(raw.joints).all() and (raw.joints[:, 0, 2] == 0).all()
    # From film to film, the position's ratio scatters by a tenth about its mean of 0.93.
    for order, share in enumerate((1.05, 0.6)):
        ours, theirs = (error(x, known["pixels"], order) for x in (raw.joints, known["image"]))
        assert ours < share * theirs


def test_one_command_cleans_a_video_and_draws_on_it(film, raw, known, pictures, tmp_path):
    table, overlay = tmp_path / "hands.csv", tmp_path / "check.mp4"
    run("denoise", film, "-o", table, "--overlay", overlay)
    clean = sj.read(table)
    assert (clean.parts[0].name, clean.fps) == ("right hand", 30)
    np.testing.assert_allclose(clean.joints, sj.denoise_recording(raw)[0].joints, atol=0.01)
    assert error(clean.joints, known["pixels"], 1) < error(raw.joints, known["pixels"], 1)
    with av.open(overlay) as video:
        drawn = np.array([frame.to_ndarray(format="rgb24") for frame in video.decode(video=0)])
    changes = np.abs(drawn - pictures.astype(int)).max(-1)
    x, y = clean.joints[..., :2].astype(int).T
    assert np.median(changes) < 6 < 50 < np.median(changes[np.arange(len(drawn)), y, x])


def test_the_fitted_hand_is_where_the_true_one_was(film, known, tmp_path):
    joints = known["joints"]
    length = np.linalg.norm(np.diff(joints[0, [0, 9, 10, 11, 12]], axis=0), axis=-1).sum()
    run("fit", film, "-o", tmp_path / "hand.bvh", "--fov", 59.5, "--hand-length", length)
    fitted = sj.read(tmp_path / "hand.bvh").joints * [10, -10, -10]
    finger = np.linalg.norm(np.diff(fitted[:, [0, 9, 10, 11, 12]], axis=1), axis=-1).sum(1)
    np.testing.assert_allclose(finger, length, rtol=0.002)
    # Each bound lies between the fit's own error and that of the fault which its comment names.
    # In the picture it is 7.8 pixels off, and 10.9 if --fov is ignored.
    assert error(projected(fitted)[..., :2], known["pixels"][..., :2]) < 9
    # It is 10% too far away, and 13% without the depth's correction.
    assert fitted[..., 2].mean() == pytest.approx(joints[..., 2].mean(), rel=0.115)
    # Its shape has 0.51 of the world landmarks' error, and 0.69 without the correction.
    ours, theirs, truth = (x - x.mean(1)[:, None] for x in (fitted, known["world"], joints))
    assert error(ours, truth) < 0.6 * error(theirs, truth)
    # Its centre's path has 0.64 of the error of a hand that never moves.
    path, true_path = (x.mean(1) - x.mean((0, 1)) for x in (fitted, joints))
    assert error(path, true_path) < 0.8 * error(0, true_path)


def test_hevc_with_a_variable_rate(pictures, raw, encode):
    kept = np.array([0, 1, 2, 4, 5, 6, 9, 10])
    found = sj.track(encode(pictures[kept], "clip.mov", "hevc", times=kept / 30))
    np.testing.assert_allclose(found.time, kept / 30, atol=0.001)
    assert error(found.joints[..., :2], raw.joints[kept, :, :2]) < 4


def test_4k_gives_its_own_pixels(pictures, raw, encode):
    found = sj.track(encode([cv2.resize(x[60:420], (3840, 2160)) for x in pictures[:3]]))
    assert error(found.joints[..., :2] / 6 + [0, 60], raw.joints[:3, :, :2]) < 4


def test_a_mirrored_selfie_shows_the_other_hand_unless_it_is_flipped_back(pictures, raw, encode):
    path = encode(pictures[:10, :, ::-1])
    assert list(hands_of(sj.track(path))) == ["left hand"]
    found = sj.track(path, mirrored=True, fps=15)
    assert found.fps == 15
    assert error(hands_of(found)["right hand"][..., :2], raw.joints[:10, :, :2]) < 3


def test_a_hand_that_leaves_and_returns_is_one_hand_seen_at_once(pictures, encode):
    frames, absent = pictures.copy(), np.arange(len(pictures)) // 41 == 0
    absent[:7] = False
    frames[absent] = 90
    found = sj.track(encode(frames))
    clean = sj.denoise_recording(found).recording
    for recording in (found, clean):
        (hand,) = hands_of(recording).values()
        np.testing.assert_array_equal(np.isnan(hand).any((1, 2)), absent)


def test_three_hands_keep_their_places(pictures, raw, encode):
    one, other = pictures[:16], pictures[30:46]
    path = encode(np.concatenate([one, one[:, :, ::-1], other], 2))
    hands = hands_of(sj.track(path))
    assert list(hands) == ["left hand", "right hand", "right hand 2"]
    left, *rights = (x[..., :2] for x in hands.values())
    rights.sort(key=np.mean)
    assert np.isfinite([left, *rights]).all()
    assert error(rights[0], raw.joints[:16, :, :2]) < 4
    assert error(rights[1] - [1280, 0], raw.joints[30:46, :, :2]) < 4
    assert error([1280, 0] + [-1, 1] * left, raw.joints[:16, :, :2]) < 10
    assert len(sj.track(path, hands=1).parts) == 1


@pytest.mark.parametrize("seed", range(5))
def test_hands_that_meet_and_trade_tracklets_get_their_own_frames_back(known, seed):
    meeting = np.random.default_rng(seed).integers(20, 40)

    def detection(frame, right):
        image = known["pixels"][0] + [6 * (frame - meeting) * (2 * right - 1), 0, 0]
        return Detection(image, image, 1, right)

    survivor = Tracklet({t: detection(t, t < meeting) for t in range(60)}, [meeting])
    lost = Tracklet({t: detection(t, False) for t in range(meeting)})
    found_again = Tracklet({t: detection(t, True) for t in range(meeting + 4, 60)})
    hands = choose_hands([survivor, lost, found_again], np.arange(60) / 30, 4).hands
    assert sorted((len(x), {s.right for s in x.values()}) for x in hands) == [(56, {1}), (60, {0})]


def test_in_a_folder_a_clip_with_no_hand_is_named_and_the_rest_go_on(
    pictures, encode, tmp_path, capsys
):
    encode(pictures[:6], "clips/a.mp4")
    encode(np.full_like(pictures[:6], 99), "clips/b.MOV")
    assert main(["track", str(tmp_path / "clips"), "-o", str(tmp_path / "raw")]) == 2
    assert "No hand was found in the 6 frames" in capsys.readouterr().err
    assert [x.name for x in (tmp_path / "raw").iterdir()] == ["a.csv"]
    assert sj.read(tmp_path / "raw" / "a.csv").joints.shape == (6, 21, 3)


@pytest.mark.parametrize("suffix", [".csv", ".json", ".npz", ".h5", ".parquet"])
def test_cleaning_the_tracked_file_equals_cleaning_the_video(raw, tmp_path, suffix):
    # The film is too easy for its confidence to matter.
    factors = np.random.default_rng(0).uniform(0.4, 1, raw.confidence.shape).astype(np.float32)
    tracked = replace(raw, confidence=factors * raw.confidence)
    sj.write(path := tmp_path / f"raw{suffix}", tracked)
    stored = sj.read(path)
    assert stored.identities_known
    expected = sj.denoise_recording(tracked).recording.joints
    result = sj.denoise_recording(stored, correct_depth=True).recording.joints
    np.testing.assert_allclose(result, expected, atol=0.01)
    assert np.abs(sj.denoise_recording(raw).recording.joints - expected).max() > 0.1


def test_a_video_beside_its_landmarks_is_not_tracked_again(raw, tmp_path):
    sj.write(tmp_path / "in" / "take.csv", raw)
    (tmp_path / "in" / "take.mp4").write_bytes(b"never opened")
    run("denoise", tmp_path / "in", "-o", tmp_path / "out")
    assert [x.name for x in (tmp_path / "out").iterdir()] == ["take.csv"]


def test_a_person_who_raises_a_hand_is_lifted(pictures, encode, tmp_path):
    portrait = cv2.imread(str(get_sample_data("grace_hopper.jpg", asfileobj=False)))[..., ::-1]
    scene, coat = np.full((720, 720, 3), 170, np.uint8), (25, 25, 45)
    cv2.rectangle(scene, (340, 300), (560, 720), coat, -1)
    for arm in ([(350, 330), (230, 470), (160, 330)], [(550, 330), (600, 500), (600, 680)]):
        cv2.polylines(scene, [np.array(arm)], False, coat, 64)
    scene[30:330, 322:578] = cv2.resize(portrait, (256, 300))
    frames = np.repeat(scene[None], 8, 0)
    frames[:, 150:310, 85:235] = [cv2.resize(x[100:420, 160:460], (150, 160)) for x in pictures[:8]]
    parts = hands_of(sj.track(path := encode(frames), body=True))
    assert list(parts) == ["right hand", "body"]
    assert error(parts["body"][:, [0, 16], :2], [[454, 140], [160, 290]]) < 40
    assert np.isnan(parts["body"][:, 27]).all()

    run("lift", path, "-o", tmp_path / "arms.bvh")
    arms = sj.read(tmp_path / "arms.bvh")
    left, right = (
        arms.joints[:, arms.names.index(f"{x}Hand"), 1].mean() for x in ("Left", "Right")
    )
    assert right > left + 15


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("lift {film} -o {to}.bvh", "No person"),
        ("denoise {film} -o {to}.mp4", "--overlay"),
        ("denoise {film} -o {to}.csv --overlay {to}.png", "type of overlay"),
        ("denoise {film} -o {to}.csv --overlay {film}", "is an input"),
        ("denoise {to}.csv -o {to}.npy --overlay {to}.mp4", "no input is one"),
        ("fit {film} -o {to}.bvh --overlay {film} --force", "never replaces"),
        ("track {film} -o {to}.csv --hands 0", "hands must be"),
        ("fit {film} -o {to}.bvh --hand-length 2", "--hand-length"),
        ("fit {film} -o {to}.bvh --fov 200", "--fov"),
    ],
)
def test_bad_input_is_refused(pictures, encode, tmp_path, refusal, words, cause):
    film = encode(pictures[:3])
    assert cause in refusal(*(x.format(film=film, to=tmp_path / "out") for x in words.split()))
    assert list(tmp_path.iterdir()) == [film]


def test_an_overlay_replaces_an_overlay_but_no_footage(pictures, encode, tmp_path, refusal):
    words = "denoise", encode(pictures[:3]), "-o", tmp_path / "hands.trc", "--overlay"
    assert "--force" in refusal(*words, encode(pictures[:1], "other.mp4"))
    for name in ("check.mkv", "check.mkv", "check.mov", "check.mov"):
        run(*words, tmp_path / name)
    assert sj.read(tmp_path / "hands.trc").unit is None


def test_damage_inside_a_video_is_reported(pictures, encode):
    content = bytearray((path := encode(pictures[:12])).read_bytes())
    content[len(content) // 2 : len(content) // 2 + 600] = bytes(600)
    path.write_bytes(content)
    assert any("damaged, first at 0." in note for note in sj.track(path).notes)


def test_without_the_extra_the_install_command_is_named(film, monkeypatch):
    monkeypatch.setitem(sys.modules, "ai_edge_litert", None)
    with pytest.raises(sj.InputError, match=r'pip install "\.\[video\]"'):
        sj.track(film)
    with pytest.raises(sj.InputError, match=r"sj\.track"):
        sj.read(film)
