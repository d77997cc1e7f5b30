"""Folders of pictures, GIFs, and folders in which videos lie among other files."""

import sys

import cv2
import numpy as np
import pytest
from PIL import Image

import stgae_jax as sj
from stgae_jax.cli import main
from stgae_jax.formats.registry import is_video
from stgae_jax.video.frames import Video


def run(*words):
    return main([str(word) for word in words])


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


def save(folder, pictures, pattern="color_{}.jpg"):
    folder.mkdir(parents=True, exist_ok=True)
    for number, picture in enumerate(pictures):
        cv2.imwrite(str(folder / pattern.format(number)), picture[..., ::-1])
    return folder


def save_gif(path, pictures):
    first, *others = map(Image.fromarray, pictures)
    first.save(path, save_all=True, append_images=others, duration=40)
    return path


def greys(count, side=32):
    """Make pictures whose brightness is ten times their number."""
    return [np.full((side, side, 3), 10 * number, np.uint8) for number in range(count)]


def numbers_seen(video):
    return [round(picture.pixels.mean() / 10) for picture in video.pictures(64)]


@pytest.mark.parametrize(
    "pattern", ["{}.png", "take2_{}.JPG", "é {}.bmp", "{:04}_rgb.tiff", "{}.webp", "{}.ppm"]
)
def test_pictures_come_in_the_order_of_their_numbers(tmp_path, pattern):
    assert is_video(save(tmp_path, greys(12), pattern))
    assert numbers_seen(Video(tmp_path, fps=30)) == [*range(12)]


def test_a_skipped_number_is_a_gap_and_other_files_are_left_out(tmp_path):
    save(tmp_path, greys(12))
    save(tmp_path, greys(1, side=8), "thumbnail.png")
    (tmp_path / "color_5.jpg").rename(tmp_path / ".color_5.jpg")
    (tmp_path / "camera.json").write_text("{}")
    video, numbers = Video(tmp_path, fps=10), [*range(5), *range(6, 12)]
    assert is_video(tmp_path) and numbers_seen(video) == numbers
    np.testing.assert_allclose([10 * picture.time for picture in video.pictures(64)], numbers)
    assert "thumbnail.png" in video.notes[0] and "dropped" in video.notes[1]


def test_every_command_takes_a_folder_of_pictures(pictures, raw, tmp_path):
    folder = save(tmp_path / "frames", pictures[:12])
    found = sj.track(folder, fps=25)
    assert found.fps == 25
    assert np.abs(found.joints - raw.joints[:12])[..., :2].mean() < 3
    assert [x.name for x in sj.track(folder, fps=25, mirrored=True).parts] == ["left hand"]
    for command, name, *more in (
        ("track", "raw.csv"),
        ("denoise", "clean.csv", "--overlay", tmp_path / "check.mp4"),
        ("fit", "hand.bvh"),
    ):
        assert run(command, folder, "-o", tmp_path / name, "--fps", 25, *more) == 0
        assert sj.read(tmp_path / name).joints.shape == (12, 21, 3)
    assert Video(tmp_path / "check.mp4").count == 12


def test_each_folder_of_a_data_set_is_a_video(pictures, tmp_path):
    for name in ("take.1", "take.2"):
        save(tmp_path / "in" / name, pictures[:3])
    assert run("track", tmp_path / "in", "-o", tmp_path / "all", "--fps", 30) == 0
    assert names_in(tmp_path / "all") == ["take.1.csv", "take.2.csv"]
    assert run("track", tmp_path / "in/take.1", "-o", tmp_path / "one", "--fps", 30) == 0
    assert names_in(tmp_path / "one") == ["take.1.csv"]


def test_pictures_need_a_rate(tmp_path, refusal):
    folder = save(tmp_path / "frames", greys(3))
    assert "Give --fps" in refusal("denoise", folder, "-o", tmp_path / "hands.csv")


@pytest.mark.parametrize("suffix", ["jpg", "png"])
@pytest.mark.parametrize("share", [0, 0.01, 0.6])
def test_a_broken_picture_is_named(pictures, tmp_path, refusal, suffix, share):
    folder = save(tmp_path / "frames", pictures[:3], "{}." + suffix)
    content = (broken := folder / f"1.{suffix}").read_bytes()
    broken.write_bytes(content[: int(share * len(content))])
    said = refusal("track", folder, "-o", tmp_path / "hands.csv", "--fps", 30)
    assert f"1.{suffix} is no picture, or it is cut off" in said
    assert names_in(tmp_path) == ["frames"]


@pytest.mark.parametrize(
    ("pattern", "side", "cause"),
    [
        ("cam0_1{}.jpg", 48, "cam0_10.jpg is 48 by 48 pixels"),
        ("depth_{}.png", 32, "several videos"),
        ("cam0_{}.png", 32, "several videos"),
        ("cam1_{}.jpg", 32, "several videos"),
    ],
)
def test_pictures_that_are_not_one_video_are_refused(tmp_path, pattern, side, cause):
    save(tmp_path, greys(3), "cam0_{}.jpg")
    save(tmp_path, greys(3, side), pattern)
    with pytest.raises(sj.InputError, match=cause):
        sj.track(tmp_path, fps=30)


@pytest.mark.parametrize("count", [1, 2, 25])
@pytest.mark.parametrize("place", [".", "plots"])
def test_pictures_do_not_hide_the_recordings_beside_them(raw, tmp_path, count, place):
    sj.write(tmp_path / "in/take.csv", raw)
    save(tmp_path / "in" / place, greys(count))
    assert run("denoise", tmp_path / "in", "-o", tmp_path / "out", "--fps", 30) == 0
    assert names_in(tmp_path / "out") == ["take.csv"]


def test_videos_with_thumbnails_and_previews_are_a_folder_of_videos(pictures, encode, tmp_path):
    folder = encode(pictures[:3], "in/take.mp4").parent
    save(folder, greys(2))
    save_gif(folder / "take.gif", pictures[:2])
    save_gif(folder / "logo.gif", greys(3))
    (folder / "player.ts").write_text("export {};")
    assert not is_video(folder)
    assert run("track", folder, "-o", tmp_path / "out") == 0
    assert names_in(tmp_path / "out") == ["take.csv"]


def test_a_gif_and_a_transport_stream_are_videos(pictures, encode, tmp_path):
    for path in (save_gif(tmp_path / "clip.gif", pictures[:6]), encode(pictures[:6], "clip.ts")):
        assert run("denoise", path, "-o", tmp_path / "hands.csv") == 0
        assert sj.read(tmp_path / "hands.csv").joints.shape == (6, 21, 3)


def test_beside_landmarks_a_broken_video_fails_and_an_empty_one_does_not(
    pictures, raw, encode, tmp_path, refusal, monkeypatch
):
    sj.write(tmp_path / "in/take.csv", raw)
    encode(np.full_like(pictures[:3], 99), "in/wall.mp4")
    words = "denoise", tmp_path / "in", "-o", tmp_path / "out", "--force"
    assert run(*words) == 0
    cut = encode(pictures[:12], "in/cut.mp4")
    cut.write_bytes(cut.read_bytes()[:5000])
    assert "1 of the files failed, and 1 were written" in refusal(*words)
    assert names_in(tmp_path / "out") == ["take.csv"]
    # Without the extra, the user can only have meant the landmark files.
    monkeypatch.setitem(sys.modules, "ai_edge_litert", None)
    assert run(*words) == 0
