"""How far the physical hand stays from recorded joints, at 30 fps, in each file's unit.

python benchmarks/fit.py FILE...
"""

import argparse

import numpy as np

from stgae_jax.datasets.config import DataConfig
from stgae_jax.datasets.fingers import FPS, fitted_hands
from stgae_jax.datasets.sources import recorded
from stgae_jax.report.table import format_table


def scores(path: str) -> dict[str, float]:
    """Fit the hand to each clip of a file, and return how far it stays from the joints."""
    clips = [clip for clip in recorded(path, DataConfig()) if len(clip) > clip.fps]
    errors = [
        np.linalg.norm(hand.joints() - clip.at_rate(FPS).views[0], axis=-1).ravel()
        for hand, clip in zip(fitted_hands(clips), clips, strict=True)
    ]
    every = np.concatenate(errors)
    worst = max(x.mean() for x in errors)
    return {"mean": every.mean(), "99%": np.quantile(every, 0.99), "worst clip": worst}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="+")
    print(format_table({path: scores(path) for path in parser.parse_args().paths}))
