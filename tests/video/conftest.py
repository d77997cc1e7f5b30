"""Fixtures for the video tests: a rendered film of a right hand, its true joints, and an encoder.

`film.mp4` is the first 60 frames of `stgae film --seed 1 --videos`, number 8.
"""

from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest

import stgae_jax as sj
from stgae_jax.datasets.film.lens import projected
from stgae_jax.datasets.film.takes import EXAMPLES

FILM = Path(__file__).with_name("film.mp4")


@pytest.fixture(scope="session")
def film():
    return FILM


@pytest.fixture(scope="session")
def pictures():
    with av.open(FILM) as video:
        return np.array([frame.to_ndarray(format="rgb24") for frame in video.decode(video=0)])


@pytest.fixture(scope="session")
def known(pictures):
    """The film's true joints in mm and in pixels, and MediaPipe's own landmarks."""
    stored = np.load(EXAMPLES / "film_1_00008.npz")
    arrays = {name: stored[name][: len(pictures)] for name in ("joints", "image", "world")}
    return arrays | {"pixels": projected(arrays["joints"])}


@pytest.fixture(scope="session")
def raw():
    """This fetches the models, as a user's first run does."""
    return sj.track(FILM)


@pytest.fixture
def encode(tmp_path):
    """A function that saves RGB pictures as a video in the test's folder, and returns its path.

    `times` are the frames' seconds, `prepare` may change the stream before any is written,
    `settings` go to the codec, and other keywords to the container.
    """

    def encode(
        pictures, name="clip.mp4", codec="h264", times=None, prepare=None, settings=None, **muxing
    ):
        (path := tmp_path / name).parent.mkdir(exist_ok=True)
        options = {"crf": "16", "preset": "ultrafast"} if codec in ("h264", "hevc") else {}
        if codec == "hevc":
            options["x265-params"] = "log-level=none"
        with av.open(path, "w", container_options=muxing) as video:
            stream = video.add_stream(codec, 30, options=options | (settings or {}))
            stream.codec_context.height, stream.codec_context.width = pictures[0].shape[:2]
            if times is not None:
                stream.codec_context.time_base = Fraction(1, 1000)
            if prepare:
                prepare(stream)
            for index, picture in enumerate(pictures):
                frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(picture), "rgb24")
                frame.pts = index if times is None else round(1000 * times[index])
                video.mux(stream.encode(frame))
            video.mux(stream.encode())
        return path

    return encode
