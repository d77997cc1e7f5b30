"""Reading the films that `stgae film` stored.

A film holds a hand's true joints and MediaPipe's two kinds of landmarks for them: image landmarks
and world landmarks. A take is one kind, paired with what it should have been.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from stgae_jax.datasets.film.lens import FOCAL, projected
from stgae_jax.errors import InputError
from stgae_jax.formats.arrays import read_arrays
from stgae_jax.formats.files import check_version
from stgae_jax.system import PathLike

FORMAT_VERSION = 1
EXAMPLES = Path(__file__).with_name("examples")
"""A few films of generated motion, which no shipped model has learned from."""

_KNUCKLES = [5, 9, 13, 17]


class Take(NamedTuple):
    """One kind of MediaPipe's landmarks in one film, beside their true values, in about mm."""

    kind: str  # "image" or "world"
    fps: float
    truth: np.ndarray  # (T, 21, 3)
    tracked: np.ndarray  # the same, NaN where the hand was lost
    score: np.ndarray  # (T,) how sure MediaPipe was of the hand's side


class Film(NamedTuple):
    """One film as it is stored: the true joints, and all that MediaPipe reported."""

    joints: np.ndarray  # (T, 21, 3) the truth, in mm in the camera's axes
    image: np.ndarray  # the same, MediaPipe's in pixels, NaN where the hand was lost
    world: np.ndarray  # the same, MediaPipe's in mm
    score: np.ndarray  # (T,)
    fps: float
    seed: int  # of its shoot

    def in_mm(self) -> np.ndarray:
        """Return the image landmarks in mm, at the hand's mean distance."""
        return self.joints[..., 2].mean() / FOCAL * self.image


def read_films(folder: PathLike) -> list[Film]:
    """Read all films in a folder, in the order of their names. Raise an InputError if none."""
    films = [read_film(file) for file in sorted(Path(folder).glob("film_*.npz"))]
    if not films:
        raise InputError(f"{folder} has no films. Make them with: stgae film {folder}")
    return films


def read_film(file: PathLike) -> Film:
    """Read one film. Raise an InputError if the file is no film, or of an unknown version."""
    stored = read_arrays(file)
    try:
        check_version(int(stored["format_version"]), FORMAT_VERSION, file)
        joints, image, world, score = (stored[name] for name in Film._fields[:4])
        return Film(joints, image, world, score, float(stored["fps"]), int(stored["seed"][0]))
    except KeyError as lack:
        raise InputError(f"{file} is no film from stgae film: it has no {lack}.") from None


def read_takes(folder: PathLike) -> list[Take]:
    """Read all films in a folder, and return the image take and the world take of each."""
    return [take for film in read_films(folder) for take in takes_of(film)]


def takes_of(film: Film) -> tuple[Take, Take]:
    """Return a film's image take and its world take.

    Image landmarks are scaled from pixels to mm at the hand's mean distance. The truth for world
    landmarks is centred on the knuckles in each frame.
    """
    joints, image, world, score, fps, _ = film
    mm_per_pixel = joints[..., 2].mean() / np.float32(FOCAL)
    true_image = projected(joints).astype(np.float32)
    true_world = joints - joints[:, _KNUCKLES].mean(1, keepdims=True)
    return (
        Take("image", fps, mm_per_pixel * true_image, mm_per_pixel * image, score),
        Take("world", fps, true_world, world, score),
    )
