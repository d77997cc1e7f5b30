"""MediaPipe's real errors on films of known motion, as ratios to the best-tuned classical filter.

    stgae film test_films --seed 1 --films 24
    python benchmarks/films.py test_films [--live] [--model M]

For each clip, the filter is the one with the least velocity error, among those whose position
error is within 3% of the input's. Figures are geometric means over clips. Below 1, the model wins.
"""

import argparse
import sys

import numpy as np
from tuned_filters import filtered, filtered_live, held_through_gaps

import stgae_jax as sj
from stgae_jax.datasets.film.takes import Take, read_takes
from stgae_jax.report.table import format_table

LEAST_SEEN = 0.75  # a film counts if MediaPipe saw the hand in this share of its frames
LAG = 1.03  # a filter may raise the input's position error by this factor
COLUMNS = ("input's velocity", "position", "velocity", "velocity with scores")


def errors(result: np.ndarray, take: Take) -> np.ndarray:
    """Return the mean errors of position and velocity, where MediaPipe saw the hand."""
    miss = np.where(np.isnan(take.tracked), np.nan, result - take.truth)
    return np.array([np.nanmean(np.linalg.norm(x, axis=-1)) for x in (miss, np.diff(miss, axis=0))])


def best_filter(take: Take, live: bool) -> np.ndarray:
    """Return the errors of the filter with the least velocity error among those that do not lag."""
    results = (filtered_live if live else filtered)(take.tracked, take.fps)
    rivals, raw = np.array([errors(x, take) for x in results]), errors(take.tracked, take)
    fair = rivals[rivals[:, 0] <= max(LAG * raw[0], rivals[:, 0].min())]
    return fair[fair[:, 1].argmin()]


def ratios(take: Take, model: str, live: bool) -> list[float]:
    """Return the figures of `COLUMNS` for one take, each over the best filter's error."""
    best, raw = best_filter(take, live), errors(take.tracked, take)

    def ours(confidence: np.ndarray | None) -> np.ndarray:
        options = {"model": model, "lookahead": 0 if live else None, "confidence": confidence}
        clean = sj.denoise(take.tracked, "mediapipe21", take.fps, max_gap=None, **options)
        return errors(held_through_gaps(clean), take) / best

    return [raw[1] / best[1], *ours(None), ours(take.score)[1]]


def main(options: argparse.Namespace) -> None:
    """Print the mean ratios over the films, for image and for world landmarks."""
    takes = [x for x in read_takes(options.folder) if np.isfinite(x.score).mean() >= LEAST_SEEN]
    table = {}
    for kind in ("image", "world"):
        rows = [ratios(x, options.model, options.live) for x in takes if x.kind == kind]
        means = np.exp(np.log(rows).mean(0))
        table[f"{kind} landmarks, {len(rows)} films"] = dict(zip(COLUMNS, means, strict=True))
    print(format_table(table, decimals=3))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", help="from stgae film")
    parser.add_argument("--model", default="default")
    parser.add_argument("--live", action="store_true", help="no look-ahead, against the 1€ filter")
    try:
        main(parser.parse_args())
    except sj.InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
