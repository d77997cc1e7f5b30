"""Videos as phones make them, and files that are none."""

import socket
from fractions import Fraction

import av
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import stgae_jax as sj
from stgae_jax.video.crops import Crop, extract_crop
from stgae_jax.video.frames import Picture, Video


def upright(path, **options):
    """Return a video's upright size, and a square of the film's height from its first picture."""
    picture = next(Video(path, **options).pictures(1920))
    return picture.size.tolist(), extract_crop(
        picture, Crop(complex(*picture.size) / 2, 480), 120
    ) * 1.0


@pytest.mark.parametrize("quarters", [1, 2, 3])
@pytest.mark.parametrize("flipped", [False, True])
def test_a_rotation_flag_is_followed(film, pictures, encode, quarters, flipped):
    stored = np.rot90(pictures[:1, :, :: -1 if flipped else 1], -quarters, (1, 2))
    path = encode(stored, prepare=lambda x: x.set_display_rotation(90 * quarters, hflip=flipped))
    size, middle = upright(path)
    assert size == [640, 480]
    assert np.abs(middle - upright(film)[1]).mean() < 2
    assert np.abs(upright(path, mirrored=True)[1][:, ::-1] - middle).mean() < 1


def test_squeezed_pixels_are_made_square(film, pictures, encode):
    def squeezed(stream):
        stream.codec_context.sample_aspect_ratio = Fraction(2)

    size, middle = upright(encode(pictures[:1, :, ::2], prepare=squeezed))
    assert size == [640, 480]
    assert np.abs(middle - upright(film)[1]).mean() < 3


@given(st.complex_numbers(max_magnitude=30), st.floats(0, 7), st.floats(20, 140))
def test_a_crop_shows_the_places_that_it_names(shift, turn, side):
    ramps = np.mgrid[:256, :256, :1][[1, 0, 2], ..., 0].transpose(1, 2, 0).astype(np.uint8)
    picture = Picture(np.ascontiguousarray(ramps), np.array([256, 256]), np.eye(2, 3), 0)
    crop, line = (
        Crop(128 + 128j + shift, side * np.exp(1j * turn)),
        (np.arange(32) + 0.5) / 32 - 0.5,
    )
    square = extract_crop(picture, crop, 32)
    miss = (
        square[..., 0]
        + 1j * square[..., 1]
        + 0.5
        + 0.5j
        - crop.to_picture(line + 1j * line[:, None])
    )
    # Both resampling steps round halves up.
    assert -0.1 < miss.real.mean() <= 0.5 and -0.1 < miss.imag.mean() <= 0.5
    assert np.abs(miss).max() < 1.5


@pytest.mark.parametrize("name", ["clip.mp4", "clip.mkv", "clip.avi", "clip.mov"])
@pytest.mark.parametrize("share", [0.001, 0.3, 0.8])
def test_a_truncated_file_is_refused(pictures, encode, name, share):
    path = encode(pictures[:, ::4, ::4], name, **{"movflags": "faststart"} if "mp4" in name else {})
    assert Video(path).count == len(pictures)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(sj.InputError, match="cut off"):
        Video(path)


@pytest.mark.parametrize("content", [b"", b"x,y,z\n1,2,3\n", bytes(range(256)) * 99])
def test_what_is_no_video_leaves_no_output(tmp_path, refusal, content):
    (path := tmp_path / "take.mp4").write_bytes(content)
    outputs = "-o", tmp_path / "hands.csv", "--overlay", tmp_path / "check.mp4"
    assert "is no video" in refusal("denoise", path, *outputs)
    assert list(tmp_path.iterdir()) == [path]


def times_of(path):
    return [picture.time for picture in Video(path).pictures(64)]


@pytest.mark.parametrize("name", ["clip.avi", "clip.wmv", "clip.mkv"])
@pytest.mark.parametrize("codec", ["h264", "mpeg4"])
def test_b_frames_keep_their_times_and_a_true_gap_stays(pictures, encode, name, codec):
    times = np.r_[0:12, 17:30] / 30
    b_frames = {"x264-params": "bframes=3:b-adapt=0"} if codec == "h264" else {"bf": "2"}
    path = encode(pictures[: len(times), ::4, ::4], name, codec, times, settings=b_frames)
    np.testing.assert_allclose(times_of(path), times, atol=0.002)


@pytest.mark.parametrize(("name", "codec"), [("clip.mts", "h264"), ("clip.mpg", "mpeg2video")])
def test_a_clock_that_wraps_is_no_cut_and_no_gap(pictures, tmp_path, name, codec):
    first = round(30 * 2**33 / 90_000) - 30  # a second before the 33 bits run over
    with av.open(path := tmp_path / name, "w") as video:
        stream = video.add_stream(codec, 30)
        stream.codec_context.width, stream.codec_context.height = 160, 120
        for index, picture in enumerate(pictures[:, ::4, ::4]):
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(picture), "rgb24")
            frame.pts = first + index
            video.mux(stream.encode(frame))
        video.mux(stream.encode())
    np.testing.assert_allclose(times_of(path), np.arange(len(pictures)) / 30, atol=0.001)


def test_tags_that_are_not_utf_8_do_no_harm(pictures, encode):
    def tagged(stream):
        stream.metadata["title"] = stream.container.metadata["comment"] = "caf@@@"

    path = encode(pictures[:3, ::4, ::4], "clip.mkv", prepare=tagged)
    assert path.read_bytes().count(b"caf@@@") == 2
    path.write_bytes(path.read_bytes().replace(b"caf@@@", "cafééé".encode("latin-1")))
    assert len(times_of(path)) == 3


def test_a_playlist_that_is_named_like_a_video_opens_nothing(tmp_path, film):
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        address = f"http://127.0.0.1:{server.getsockname()[1]}/a.ts"
        playlist = f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{address}\n#EXT-X-ENDLIST\n"
        (tmp_path / "other.mp4").write_bytes(film.read_bytes())
        for text in (playlist, "ffconcat version 1.0\nfile other.mp4\n"):
            (tmp_path / "take.mp4").write_text(text)
            with pytest.raises(sj.InputError, match="is no video"):
                Video(tmp_path / "take.mp4")
        with pytest.raises(BlockingIOError):
            server.accept()


def test_a_picture_beyond_the_limit_is_refused_by_its_header(film, pictures, tmp_path, monkeypatch):
    for number, picture in enumerate(pictures[:2]):
        Image.fromarray(picture).save(tmp_path / f"{number}.png")
    monkeypatch.setattr("stgae_jax.formats.files.MAX_PIXELS", 640 * 480 - 1)
    for path in (film, tmp_path):
        with pytest.raises(sj.InputError, match="640 by 480 pixels, and the limit"):
            Video(path, fps=30)
