"""Film a hand that taps at known sizes, and compare what `sj.measure` finds with the truth.

    python benchmarks/taps.py FOLDER [--seed N]

Each film has one pace of 1 to 6 taps a second at 30 fps, and one size of 3 to 9 cm. The table gives
the mean amplitude as a share of the true one: from the video, without cleaning and with it, and
from the true joints with the film's jitter added. Filming needs what `stgae film` needs.
"""

import argparse
from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import stgae_jax as sj
from stgae_jax.datasets.film.studio import Shoot, film
from stgae_jax.formats.recording import recording_of_hands
from stgae_jax.kinematics.anatomy import HIGH, LOW, RELAXED
from stgae_jax.kinematics.forward import forward_kinematics
from stgae_jax.measuring.api import measured
from stgae_jax.measuring.signals import Request
from stgae_jax.system import cache_folder

FILMS = 24  # of which those at 30 fps are measured
FPS = 30
THUMB_AND_INDEX = np.arange(9)  # among the angles


def pinch(width: float) -> np.ndarray:
    """Return the angles nearest to a relaxed hand's at which the two tips are so many mm apart."""

    def angles(own: np.ndarray) -> np.ndarray:
        return np.append(own, 0.6 * RELAXED[len(own) :])

    def residuals(own: np.ndarray) -> np.ndarray:
        points = forward_kinematics(angles(own)).points
        return np.append(own - RELAXED[THUMB_AND_INDEX], np.linalg.norm(points[4] - points[8]) - width)

    bounds = LOW[THUMB_AND_INDEX], HIGH[THUMB_AND_INDEX]
    return angles(least_squares(residuals, RELAXED[THUMB_AND_INDEX], bounds=bounds).x)


def tapping(rng: Generator, frames: int, fps: float) -> np.ndarray:
    """Draw a right hand that taps, upright and seen from the side of its thumb, as in a clinic."""
    rate, size = rng.uniform(1, 6.5), rng.uniform(30, 90)
    phase = 2 * np.pi * min(rate, 6) * np.arange(frames) / fps
    closed, opened = pinch(10), pinch(10 + size)
    angles = closed + (1 - np.cos(phase))[:, None] / 2 * (opened - closed)
    hand = forward_kinematics(angles).points * [-1, 1, 1]
    view = Rotation.from_rotvec(rng.normal(0, 0.15, 3)) * Rotation.from_euler("xy", [180, -50], degrees=True)
    sway = gaussian_filter1d(rng.normal(0, 40, (frames, 1, 3)), fps / 2, axis=0)
    return hand @ view.as_matrix().T + sway


def amplitude(recording: sj.Recording, strength: float, hand_length: float) -> tuple[float, int]:
    """Return the mean amplitude in mm, and the number of cycles."""
    table = measured(recording, Request(hand_length=hand_length / 10), strength=strength,
                     correct_depth=recording.from_video or None).cycles()  # fmt: skip
    to_mm = 1 if recording.unit else 10
    return to_mm * table["amplitude"].mean() if len(table["cycle"]) else np.nan, len(table["cycle"])


def main() -> None:
    """Make the films that the folder lacks, and print a row for each."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    tools = cache_folder("film")
    assert tools
    film(arguments.folder, Shoot(tapping, arguments.seed, keep_view=True), FILMS, tools, 1, videos=True)

    rows = []
    for path in sorted(arguments.folder.glob(f"film_{arguments.seed}_*.npz")):
        stored = np.load(path)
        if stored["fps"] != FPS:
            continue
        truth = stored["joints"]
        widths = np.linalg.norm(truth[:, 4] - truth[:, 8], axis=1)
        spectrum = np.abs(np.fft.rfft(widths - widths.mean(), 100 * FPS))
        size, rate = np.ptp(widths), spectrum.argmax() / 100
        length = np.linalg.norm(np.diff(truth[0, [0, 9, 10, 11, 12]], axis=0), axis=1).sum()
        try:
            tracked = sj.track(path.with_suffix(".avi"), hands=1, progress=False)
        except sj.InputError:
            print(f"No hand is found in {path.name}.")
            continue
        raw, _ = amplitude(tracked, 0, length)
        clean, cycles = amplitude(tracked, 1, length)
        noisy = truth + np.random.default_rng(0).normal(0, 2, truth.shape)
        simulated, _ = amplitude(recording_of_hands("hands", {"hand": noisy}, "mm", FPS, None), 1, length)
        taps = int(rate * (len(truth) - 1) / FPS)
        rows.append([rate, size, taps, cycles, raw / size, clean / size, clean / raw, simulated / size])
    titles = ["rate", "mm", "taps", "found", "raw/true", "clean/true", "clean/raw", "2 mm noise"]
    print("".join(f"{title:>11}" for title in titles))
    for row in [*sorted(rows), np.nanmedian(rows, 0)]:
        print("".join(f"{value:11.2f}" for value in row))


if __name__ == "__main__":
    main()
