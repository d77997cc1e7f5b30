"""Lag on a quick reach against jitter on a still hand, beside the 1-euro filter's whole curve.

python benchmarks/lag.py [--model M] [--plot docs/lag.png]
"""

import argparse
from itertools import product

import numpy as np
from matplotlib.figure import Figure
from tuned_filters import one_euro

import stgae_jax as sj
from stgae_jax.datasets.generator import generate_hand
from stgae_jax.report.table import format_table

FPS, NOISE, REACH, REACH_SECONDS = 60, 2.0, 300.0, 0.4  # lengths in mm
SECONDS = np.arange(4 * FPS) / FPS
STILL, START = (SECONDS > 1.5) & (SECONDS < 3), 3.0
SETTINGS = np.array(list(product(np.geomspace(0.02, 60, 30), [0, *np.geomspace(1e-3, 3, 25)])))
STREAMS = {"default": {"lookahead": 0}, "strength 0.5": {"lookahead": 0, "strength": 0.5}}


def travelled(seconds: np.ndarray) -> np.ndarray:
    """Return the mm that a minimum-jerk reach has covered at these times."""
    share = np.clip((seconds - START) / REACH_SECONDS, 0, 1)
    return REACH * share**3 * (10 - 15 * share + 6 * share**2)


LAGS = np.arange(-20, 600, 0.1)  # ms
DELAYED = travelled(SECONDS - LAGS[:, None] / 1000)
DELAYED_SQUARES = (DELAYED**2).sum(1)


def measures(result: np.ndarray, pose: np.ndarray, way: np.ndarray) -> tuple[float, float, float]:
    """Return the jitter in RMS mm, the delay in ms that fits the reach best, and the overshoot."""
    jitter = np.sqrt(result[STILL].var(0).sum(-1).mean())
    along = (result - pose).mean(1) @ way
    misfit = DELAYED_SQUARES - 2 * DELAYED @ along
    return jitter, LAGS[misfit.argmin()], max(along.max() - REACH, 0)


def trial(seed: int, model: str) -> np.ndarray:
    """Return `measures` for one random hand: a row for each stream, then for each 1€ setting."""
    rng = np.random.default_rng([2**30, seed])
    pose, way = generate_hand(rng, 30, FPS)[0], rng.normal(size=3)
    way /= np.linalg.norm(way)
    truth = pose + travelled(SECONDS)[:, None, None] * way
    noisy = truth + rng.normal(0, NOISE, truth.shape)
    ours = [sj.denoise(noisy, "mediapipe21", FPS, model=model, **x) for x in STREAMS.values()]
    return np.array([measures(x, pose, way) for x in (*ours, *one_euro(noisy, FPS, *SETTINGS.T))])


def plot(path: str, ours: np.ndarray, rivals: np.ndarray) -> None:
    """Draw jitter against lag for the streams and the 1€ settings, and save the picture."""
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    jitter, lag = rivals[rivals[:, 1].argsort()].T[:2]
    axes.plot(lag, jitter, ".", color="#d9730d", alpha=0.25, markersize=4)
    axes.plot(lag, np.minimum.accumulate(jitter), color="#d9730d", label="1€ filter, 780 settings")
    axes.plot(ours[:, 1], ours[:, 0], "o", color="#2166ac", label="stgae-jax, no look-ahead")
    white = {"color": "white", "pad": 1}
    for name, (jitter, lag, _) in zip(STREAMS, ours, strict=True):
        axes.annotate(
            name, (lag, jitter), (6, -3), textcoords="offset points", color="#2166ac", bbox=white
        )
    axes.set(xlim=(-2, 40), ylim=(0, None))
    axes.set(xlabel="Lag on a quick reach (ms)", ylabel="Jitter of a still hand (mm)")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="default")
    parser.add_argument("--plot")
    options = parser.parse_args()
    results = np.mean([trial(seed, options.model) for seed in range(6)], 0)
    ours, rivals = np.split(results, [len(STREAMS)])
    rows = dict(zip(STREAMS, ours, strict=True))
    for name, same, other in (("jitter", 0, 1), ("lag", 1, 0)):
        as_good = rivals[rivals[:, same] <= max(ours[0, same], rivals[:, same].min())]
        rows[f"1-euro at the stream's {name}"] = as_good[as_good[:, other].argmin()]
    columns = ("jitter (mm)", "lag (ms)", "overshoot (mm)")
    print(format_table({name: dict(zip(columns, x, strict=True)) for name, x in rows.items()}))
    if options.plot:
        plot(options.plot, ours, rivals)
