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
from scipy.signal import resample
from scipy.spatial.transform import Rotation

import stgae_jax as sj
from stgae_jax.datasets.film.studio import Shoot, film
from stgae_jax.formats.recording import recording_of_hands
from stgae_jax.kinematics.anatomy import from_fingers
from stgae_jax.kinematics.forward import forward_kinematics
from stgae_jax.measuring.api import measured
from stgae_jax.measuring.signals import Request
from stgae_jax.system import cache_folder

FILMS = 16  # of which those at 30 fps are measured
FPS = 30
# Each finger's spread and three flexions in radians, thumb first: the tips touch, or are apart.
OTHER_FINGERS = [[0, 0.2, 0.25, 0.1], [-0.1, 0.15, 0.25, 0.1], [-0.25, 0.1, 0.2, 0.1]]
CLOSED = from_fingers(np.array([[1, 0.7, 0.1, 0.15], [0.05, 0.7, 0.95, 0.35], *OTHER_FINGERS]))
WIDE = from_fingers(np.array([[1.15, 0.7, 0, 0], [0.05, 0.15, 0.2, 0.1], *OTHER_FINGERS]))


def gap(angles: np.ndarray) -> np.ndarray:
    """Return the mm between the tips of the thumb and the index."""
    points = forward_kinematics(angles).points
    return np.linalg.norm(points[..., 4, :] - points[..., 8, :], axis=-1)


def tapping(rng: Generator, frames: int, fps: float) -> np.ndarray:
    """Draw a right hand that taps, upright, with its taps across the picture as in a clinic."""
    rate, size = rng.choice([1, 2, 3, 4, 5, 6, 6]), rng.uniform(30, 90)
    phase = 2 * np.pi * rate * np.arange(frames) / fps
    poses = np.linspace(CLOSED, WIDE, 100)
    opened = poses[np.abs(gap(poses) - gap(CLOSED) - size).argmin()]
    angles = CLOSED + (1 - np.cos(phase))[:, None] / 2 * (opened - CLOSED)
    hand = forward_kinematics(angles).points * [-1, 1, 1]
    # The camera looks across the gap between the two tips, with the little finger behind.
    widest = forward_kinematics(WIDE).points * [-1, 1, 1]
    down = -(widest[4] + widest[8])
    away = np.cross(widest[8] - widest[4], down)
    away *= np.sign(away @ (widest[17] - widest[5]))
    upright = Rotation.align_vectors([[0, 0, 1], [0, 1, 0]], [away, down], [np.inf, 1])[0]
    view = Rotation.from_rotvec(rng.normal(0, 0.15, 3)) * upright
    sway = gaussian_filter1d(rng.normal(0, 40, (frames, 1, 3)), fps / 2, axis=0)
    return hand @ view.as_matrix().T + sway


def true_size(widths: np.ndarray) -> float:
    """Return the height of taps whose frames may miss their peaks. They repeat every second."""
    return np.ptp(resample(widths[:FPS], 20 * FPS))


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
    film(
        arguments.folder,
        Shoot(tapping, arguments.seed, keep_view=True),
        FILMS,
        tools,
        1,
        videos=True,
    )

    rows = []
    for path in sorted(arguments.folder.glob(f"film_{arguments.seed}_*.npz")):
        stored = np.load(path)
        if stored["fps"] != FPS:
            continue
        truth = stored["joints"]
        widths = np.linalg.norm(truth[:, 4] - truth[:, 8], axis=1)
        spectrum = np.abs(np.fft.rfft(widths - widths.mean(), 100 * FPS))
        size, rate = true_size(widths), spectrum.argmax() / 100
        length = np.linalg.norm(np.diff(truth[0, [0, 9, 10, 11, 12]], axis=0), axis=1).sum()
        try:
            tracked = sj.track(path.with_suffix(".avi"), hands=1, progress=False)
        except sj.InputError:
            print(f"No hand is found in {path.name}.")
            continue
        raw, _ = amplitude(tracked, 0, length)
        clean, cycles = amplitude(tracked, 1, length)
        noisy = truth + np.random.default_rng(0).normal(0, 2, truth.shape)
        simulated, _ = amplitude(
            recording_of_hands("hands", {"hand": noisy}, "mm", FPS, None), 1, length
        )
        taps = int(rate * (len(truth) - 1) / FPS)
        rows.append(
            [rate, size, taps, cycles, raw / size, clean / size, clean / raw, simulated / size]
        )
    titles = ["rate", "mm", "taps", "found", "raw/true", "clean/true", "clean/raw", "2 mm noise"]
    print("".join(f"{title:>11}" for title in titles))
    for row in [*sorted(rows), np.nanmedian(rows, 0)]:
        print("".join(f"{value:11.2f}" for value in row))


if __name__ == "__main__":
    main()
