"""`Stream.predict`, one frame ahead, against the 1€ filter with linear extrapolation.

    python benchmarks/prediction.py FILE.npz... [--model RUN]

Each file has `noisy` and `joints` in MediaPipe's layout at 30 fps, and `offsets` between its clips.
For each clip the filter's settings are picked with the truth in hand: those with the least velocity
error, among those whose position error is within 3% of the last frame's, held. It is carried on by
its last step, or by its smoothed velocity. Figures are geometric means of our error over its.
"""

import argparse
from itertools import pairwise, product
from pathlib import Path

import numpy as np

import stgae_jax as sj

FPS = 30
SETTINGS = list(product((0.1, 0.5, 1, 2, 4, 8, 1000), (0, 0.003, 0.01, 0.03, 0.1, 0.3)))


def blend(hertz: float | np.ndarray) -> float | np.ndarray:
    """Return a new sample's weight in an exponential low-pass filter of this cut-off."""
    return 1 / (1 + FPS / (2 * np.pi * hertz))


def extrapolated(noisy: np.ndarray) -> np.ndarray:
    """Predict each next frame with every setting of the 1€ filter.

    The result is (2, settings, T, N, 3): carried on by the filter's last step, and by its smoothed
    velocity.
    """
    rest, gain = np.array(SETTINGS).T[..., None, None]
    held = noisy[np.isfinite(noisy).all(-1).argmax(0), np.arange(noisy.shape[1])]
    value = np.tile(held, (len(SETTINGS), 1, 1))
    speed, pace, results = 0 * value, 0 * value, []
    for frame in noisy:
        held = np.where(np.isnan(frame), held, frame)
        speed += blend(1) * ((held - value) * FPS - speed)
        step = blend(rest + gain * np.abs(speed)) * (held - value)
        value, pace = value + step, pace + blend(1) * (step - pace)
        results.append([value + step, value + pace])
    return np.moveaxis(results, 0, 2)


def errors(ahead: np.ndarray, noisy: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Return a prediction's errors of position and velocity, where the tracker saw both frames."""
    miss = np.nan_to_num(ahead[:-1], nan=1e6) - truth[1:] + 0 * (noisy[1:] + noisy[:-1])
    changes = miss, np.diff(miss, axis=0)
    return np.array([np.sqrt(np.nansum(x**2, -1))[np.isfinite(x).any(-1)].mean() for x in changes])


def main(paths: list[Path], model: str) -> None:
    """Print a row for each file, with the stream's errors over the best filter's."""
    print(
        f"{'':16}{'by the last step':>18}{'by the velocity':>18}\n{'':16}"
        + 2 * "      pos      vel"
    )
    stream = sj.Stream("mediapipe21", FPS, max_gap=None, model=model)
    for path in paths:
        file, ratios = np.load(path), []
        for start, stop in pairwise(file["offsets"]):
            noisy, truth = (file[key][start:stop].astype(float) for key in ("noisy", "joints"))
            ahead = [(stream.push(frame), stream.predict(1 / FPS))[1] for frame in noisy]
            stream.flush()
            ours, held = (errors(np.array(x), noisy, truth) for x in (ahead, noisy))
            for family in extrapolated(noisy):
                rows = np.array([errors(result, noisy, truth) for result in family])
                rows = rows[rows[:, 0] <= max(1.03 * held[0], rows[:, 0].min())]
                ratios.append(ours / rows[rows[:, 1].argmin()])
        figures = np.exp(np.log(ratios).reshape(-1, 4).mean(0))
        print(f"{path.stem:16}" + "".join(f"{x:9.2f}" for x in figures), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="+", type=Path)
    parser.add_argument("--model", default="default")
    main(**vars(parser.parse_args()))
