"""What the model does to motion that should stay: quick gestures, a still hand, a tremor.

python benchmarks/harm.py [MODEL]
"""

import sys
from collections.abc import Callable

import numpy as np

import stgae_jax as sj
from stgae_jax.datasets.generator import generate_hand
from stgae_jax.report.table import format_table

NOISE = 1.0  # mm on each axis
INDEX_FINGER = {6: 0.3, 7: 0.65, 8: 1.0}  # how much of the tip's move each joint makes
REACH = 30.0  # mm

# Each maps the seconds from the gesture's middle to the share of its reach.
GESTURES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "pinch (0.4 s)": lambda time: np.cos(np.pi * np.clip(time / 0.4, -0.5, 0.5)) ** 2,
    "tap (0.2 s)": lambda time: np.cos(np.pi * np.clip(time / 0.2, -0.5, 0.5)) ** 2,
    "snap (0.07 s)": lambda time: (1 + np.sin(np.pi * np.clip(time / 0.07, -0.5, 0.5))) / 2,
}


def still_hand(seed: int, fps: float) -> tuple[np.ndarray, np.ndarray]:
    """Return six seconds of one pose, and the frames' times from the middle."""
    time = np.arange(-3 * fps, 3 * fps) / fps
    return np.repeat(generate_hand(np.random.default_rng(seed), 1, fps), len(time), 0), time


def through(model: str, truth: np.ndarray, fps: float, seed: int, **options: bool) -> np.ndarray:
    """Add white noise to the truth, and return what the model makes of it."""
    noisy = truth + np.random.default_rng(seed).normal(0, NOISE, truth.shape)
    return sj.denoise(noisy, "mediapipe21", fps, model=model, **options)  # type: ignore[arg-type]


def gesture(model: str, name: str, fps: float, seed: int) -> tuple[float, float]:
    """Return the share of a gesture's reach that is kept, and its shift in time in ms."""
    truth, time = still_hand(seed, fps)
    sideways = np.cross(truth[0, 8] - truth[0, 5], truth[0, 9] - truth[0, 5])
    direction, curve = sideways / np.linalg.norm(sideways), GESTURES[name](time)
    for joint, share in INDEX_FINGER.items():
        truth[:, joint] += share * REACH * curve[:, None] * direction
    kept = (through(model, truth, fps, seed)[:, 8] - truth[0, 8]) @ direction / REACH
    speed = np.gradient(curve, time)
    return kept[curve.argmax()], 1000 * (curve - kept) @ speed / (speed @ speed)


def stillness(model: str, fps: float, seed: int) -> float:
    """Return the share of the noise's frame-to-frame motion that is left on a still hand."""
    truth, _ = still_hand(seed, fps)
    return np.diff(through(model, truth, fps, seed), axis=0).std() / (NOISE * 2**0.5)


def tremor(model: str, fps: float, seed: int, remove: bool) -> float:
    """Return the share of a 4 mm shake at 6 Hz that is left."""
    truth, time = still_hand(seed, fps)
    wave = 4 * np.sin(2 * np.pi * 6 * time)
    result = through(
        model, truth + wave[:, None, None] * (1, 0, 0), fps, seed, remove_tremor=remove
    )
    return (result - truth)[..., 0].mean(1) @ wave / (wave @ wave)


def measure(model: str, fps: float, seed: int) -> dict[str, float]:
    """Return every row of the table for one frame rate and seed."""
    found = {}
    for name in GESTURES:
        found[f"{name}: reach kept"], found[f"{name}: delay (ms)"] = gesture(model, name, fps, seed)
    found["still hand: jitter left"] = stillness(model, fps, seed)
    found["tremor left"] = tremor(model, fps, seed, False)
    found["tremor left, on request to remove it"] = tremor(model, fps, seed, True)
    return found


if __name__ == "__main__":
    table: dict[str, dict[str, float]] = {}
    for rate in (30, 60, 120):
        runs = [measure(sys.argv[1] if sys.argv[1:] else "default", rate, i) for i in range(5)]
        for row in runs[0]:
            table.setdefault(row, {})[f"{rate} fps"] = float(np.mean([run[row] for run in runs]))
    print(format_table(table))
