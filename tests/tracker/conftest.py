from pathlib import Path

import av
import numpy as np
import pytest

from stgae_jax.datasets.film.takes import EXAMPLES


@pytest.fixture(scope="session")
def film():
    return Path(__file__).parents[1] / "video" / "film.mp4"


@pytest.fixture(scope="session")
def pictures(film):
    with av.open(film) as video:
        return np.array([frame.to_ndarray(format="rgb24") for frame in video.decode(video=0)])


@pytest.fixture(scope="session")
def known(pictures):
    """The film's true joints in mm, and MediaPipe's own landmarks."""
    stored = np.load(EXAMPLES / "film_1_00008.npz")
    return {name: stored[name][: len(pictures)] for name in ("joints", "image")}
