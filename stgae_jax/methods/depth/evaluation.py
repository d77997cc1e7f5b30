"""The depth prior on films that it never trained on, beside MediaPipe and with parts left out."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from stgae_jax.datasets.film.takes import EXAMPLES, read_films
from stgae_jax.methods.depth.api import (
    LABEL_ODDS,
    Context,
    Depth,
    context_of,
    estimate_moments,
    moments_at,
    with_depth,
)
from stgae_jax.methods.depth.data import as_seen
from stgae_jax.methods.depth.method import bends
from stgae_jax.methods.depth.network import Moments, bones_of
from stgae_jax.models.weights import Model
from stgae_jax.report.evaluation import Results
from stgae_jax.training.config import Config

_REFRESH = 0.5  # seconds after which a live camera's summary is made anew
_FEWEST_FRAMES = 20
_estimate = jax.jit(estimate_moments, static_argnums=0)


def results(config: Config, model: Model) -> Results:
    folder = config.data.test_path or EXAMPLES
    films = [x for x in read_films(folder) if np.isfinite(x.score).sum() >= _FEWEST_FRAMES]
    yield f"{config.data.test_path or 'The example films'}: {len(films)} films to test.", None
    scores: dict[str, list[np.ndarray]] = {}
    for film in films:
        truth, seen = as_seen(film.joints), np.isfinite(film.score)
        tracked = film.in_mm()
        scores.setdefault("MediaPipe", []).append(errors(tracked[seen], truth[seen]))
        for row, estimate in _ways(model, tracked, film.fps).items():
            corrected = with_depth(tracked, np.asarray(estimate.depth))
            scores.setdefault(row, []).append(errors(corrected[seen], truth[seen]))
    means = {row: np.exp(np.log(values).mean(0)).tolist() for row, values in scores.items()}
    yield (
        "depth: mm about the hand's middle; angles: degrees. Both are geometric means over films.",
        {row: {"depth": depth, "angles": angles} for row, (depth, angles) in means.items()},
    )


def errors(points: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Return the mean error of (T, 21, 3) points in depth, and of their bends in degrees."""
    miss = (points - truth)[..., 2]
    own, true = (bends(bones_of(jnp.asarray(x.mT))) for x in (points, truth))
    bent = np.asarray(own - true)
    return np.array([np.abs(miss - miss.mean(1)[:, None]).mean(), np.degrees(np.abs(bent).mean())])


def _ways(model: Model, tracked: np.ndarray, fps: float) -> dict[str, Depth]:
    """Estimate a film of a right hand as users do, and without each thing that the prior uses."""
    frames = np.arange(len(tracked))
    moments, context = moments_at(tracked, frames, fps), context_of(model, tracked, fps, LABEL_ODDS)
    estimate = partial(_estimate, model.config, model.variables["params"])

    def with_own_contexts(moments: Moments, contexts: list[Context], which: np.ndarray) -> Depth:
        stacked = jax.tree.map(lambda *x: np.stack(x)[which], *contexts)
        each = jax.vmap(estimate)(jax.tree.map(lambda x: x[:, None], moments), stacked)
        return jax.tree.map(lambda x: x[:, 0], each)

    # A live camera has only the earlier neighbour, and a summary of what it has seen so far.
    step, first = max(1, round(_REFRESH * fps)), np.isfinite(tracked[:, 0, 0]).argmax()
    so_far = [context_of(model, tracked[: x + 1], fps, LABEL_ODDS) for x in frames[first::step]]
    past = moments._replace(seen=moments.seen & np.array([True, True, False]))
    alone = moments._replace(seen=moments.seen & np.array([False, True, False]))
    of_frames = [context_of(model, tracked[[x]], fps, LABEL_ODDS) for x in frames]
    return {
        "model": estimate(moments, context),
        "no label": estimate(moments, context_of(model, tracked, fps, 0.0)),
        "no neighbours": estimate(alone, context),
        "each frame alone": with_own_contexts(alone, of_frames, frames),
        "from the past": with_own_contexts(past, so_far, np.maximum(frames - first, 0) // step),
    }
