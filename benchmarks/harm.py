"""What the model does to motion that should stay: quick gestures, a still hand, a tremor.

python benchmarks/harm.py [MODEL] [--live]
"""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np

import stgae_jax as sj
from stgae_jax.datasets.generator import generate_hand
from stgae_jax.report.table import format_table

NOISE = 1.0  # mm on each axis
INDEX_FINGER = {6: 0.3, 7: 0.65, 8: 1.0}  # how much of the tip's move each joint makes
REACH = 30.0  # mm
SETTLED = 1.0  # mm: a fingertip that stays this near to its place has come to rest
CLICK_SECONDS = 0.08  # a pinch as brief as a click in VR
SWING_HERTZ = 0.7


def bump(seconds: float) -> Callable[[np.ndarray], np.ndarray]:
    """Return a smooth move from 0 to 1 and back, which takes so many seconds around time 0."""
    return lambda time: np.cos(np.pi * np.clip(time / seconds, -0.5, 0.5)) ** 2


# Each maps the seconds from the gesture's middle to the share of its reach.
GESTURES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "pinch (0.4 s)": bump(0.4),
    "tap (0.2 s)": bump(0.2),
    "snap (0.07 s)": lambda time: (1 + np.sin(np.pi * np.clip(time / 0.07, -0.5, 0.5))) / 2,
}


def still_hand(seed: int, fps: float) -> tuple[np.ndarray, np.ndarray]:
    """Return six seconds of one pose, and the frames' times from the middle."""
    time = np.arange(-3 * fps, 3 * fps) / fps
    return np.repeat(generate_hand(np.random.default_rng(seed), 1, fps), len(time), 0), time


def through(model: str, truth: np.ndarray, fps: float, seed: int, **options: Any) -> np.ndarray:
    """Add white noise to the truth, and return what the model makes of it."""
    noisy = truth + np.random.default_rng(seed).normal(0, NOISE, truth.shape)
    return sj.denoise(noisy, "mediapipe21", fps, model=model, **options)


def moved_finger(
    model: str, move: Callable[[np.ndarray], np.ndarray], fps: float, seed: int, **options: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Move a still hand's index finger sideways, by `move` of the time, and clean the hand.

    Returns:
        The frames' times, and the fingertip's true and cleaned course, as shares of the reach.
    """
    truth, time = still_hand(seed, fps)
    rest, curve = truth[0, 8].copy(), move(time)
    sideways = np.cross(rest - truth[0, 5], truth[0, 9] - truth[0, 5])
    direction = sideways / np.linalg.norm(sideways)
    for joint, share in INDEX_FINGER.items():
        truth[:, joint] += share * REACH * curve[:, None] * direction
    tip = through(model, truth, fps, seed, **options)[:, 8]
    return time, curve, (tip - rest) @ direction / REACH


def gesture(model: str, name: str, fps: float, seed: int, **options: Any) -> tuple[float, float]:
    """Return the share of a gesture's reach that is kept, and its shift in time in ms."""
    time, curve, kept = moved_finger(model, GESTURES[name], fps, seed, **options)
    speed = np.gradient(curve, time)
    return kept[curve.argmax()], 1000 * (curve - kept) @ speed / (speed @ speed)


def click(model: str, fps: float, seed: int, **options: Any) -> float:
    """Return the share of a very brief pinch's reach that is kept."""
    return moved_finger(model, bump(CLICK_SECONDS), fps, seed, **options)[2].max()


def settling(model: str, fps: float, seed: int, **options: Any) -> float:
    """Return the seconds from the end of a tap until the fingertip has come to rest."""
    time, curve, kept = moved_finger(model, GESTURES["tap (0.2 s)"], fps, seed, **options)
    after = time - time[curve > 1e-6][-1]
    is_off = (REACH * np.abs(kept) > SETTLED) & (after > 0) & (after < 1)
    return after[is_off].max(initial=0)


def swing(model: str, fps: float, seed: int, **options: Any) -> float:
    """Return the share that is kept of a slow, small swing, which goes a fifth of the reach."""

    def move(time: np.ndarray) -> np.ndarray:
        return np.sin(2 * np.pi * SWING_HERTZ * time) / 5

    _, curve, kept = moved_finger(model, move, fps, seed, **options)
    return np.polyfit(curve, kept, 1)[0]


def stillness(model: str, fps: float, seed: int, **options: Any) -> float:
    """Return the share of the noise's frame-to-frame motion that is left on a still hand."""
    truth, _ = still_hand(seed, fps)
    return np.diff(through(model, truth, fps, seed, **options), axis=0).std() / (NOISE * 2**0.5)


def tremor(model: str, fps: float, seed: int, remove: bool, **options: Any) -> float:
    """Return the share of a 4 mm shake at 6 Hz that is left."""
    truth, time = still_hand(seed, fps)
    wave = 4 * np.sin(2 * np.pi * 6 * time)
    shaking = truth + wave[:, None, None] * (1, 0, 0)
    result = through(model, shaking, fps, seed, remove_tremor=remove, **options)
    return (result - truth)[..., 0].mean(1) @ wave / (wave @ wave)


def measure(model: str, fps: float, seed: int, **options: Any) -> dict[str, float]:
    """Return every row of the table for one frame rate and seed."""
    found = {}
    for name in GESTURES:
        reach, delay = gesture(model, name, fps, seed, **options)
        found |= {f"{name}: reach kept": reach, f"{name}: delay (ms)": delay}
    return found | {
        f"click ({CLICK_SECONDS} s): reach kept": click(model, fps, seed, **options),
        "after a tap: seconds to settle": settling(model, fps, seed, **options),
        "slow swing kept": swing(model, fps, seed, **options),
        "still hand: jitter left": stillness(model, fps, seed, **options),
        "tremor left": tremor(model, fps, seed, False, **options),
        "tremor left, on request to remove it": tremor(model, fps, seed, True, **options),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", default="default")
    parser.add_argument("--live", action="store_const", const=0, help="with no look-ahead")
    arguments = parser.parse_args()
    table: dict[str, dict[str, float]] = {}
    for rate in (30, 60, 120):
        runs = [measure(arguments.model, rate, i, lookahead=arguments.live) for i in range(5)]
        for row in runs[0]:
            table.setdefault(row, {})[f"{rate} fps"] = float(np.mean([run[row] for run in runs]))
    print(format_table(table))
