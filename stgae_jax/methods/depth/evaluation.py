"""The depth prior's table for `stgae eval`: its errors on test films, beside MediaPipe's.

Further rows take away each thing that the prior uses, to show what it adds. A film is a rendered
hand with its true joints and MediaPipe's landmarks, as `stgae film` stores it.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from stgae_jax.datasets.film.takes import EXAMPLES, read_films
from stgae_jax.methods.depth.api import (
    LABEL_ODDS,
    Context,
    Depth,
    estimate_moments,
    moments_at,
    summarise_clip,
    with_depth,
)
from stgae_jax.methods.depth.data import as_seen
from stgae_jax.methods.depth.method import bends
from stgae_jax.methods.depth.network import Moments, bones_of
from stgae_jax.models.weights import Model
from stgae_jax.report.evaluation import Results
from stgae_jax.training.config import Config

_REFRESH_SECONDS = 0.5  # after which a live camera's summary is made anew
_MIN_FRAMES = 20  # with the hand found, without which a film is left out
_estimate = jax.jit(estimate_moments, static_argnums=0)


def results(config: Config, model: Model) -> Results:
    """Yield a line on the films, then a table of each variant's errors in depth and in angles."""
    folder = config.data.test_path or EXAMPLES
    films = [x for x in read_films(folder) if np.isfinite(x.score).sum() >= _MIN_FRAMES]
    yield f"{config.data.test_path or 'The example films'}: {len(films)} films to test.", None
    scores: dict[str, list[np.ndarray]] = {}
    for film in films:
        truth = as_seen(film.joints)
        seen = np.isfinite(film.score)
        tracked = film.in_mm()
        scores.setdefault("MediaPipe", []).append(errors(tracked[seen], truth[seen]))
        for row, estimate in _ablations(model, tracked, film.fps).items():
            corrected = with_depth(tracked, np.asarray(estimate.depth))
            scores.setdefault(row, []).append(errors(corrected[seen], truth[seen]))
    means = {row: np.exp(np.log(values).mean(0)).tolist() for row, values in scores.items()}
    yield (
        "depth: mm about the hand's middle; angles: degrees. Both are geometric means over films.",
        {row: {"depth": depth, "angles": angles} for row, (depth, angles) in means.items()},
    )


def errors(points: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Return two mean absolute errors of (T, 21, 3) points: of depth, and of the fingers' bends.

    The first is in the points' unit, with each frame's mean offset removed. The second is in
    degrees.
    """
    miss = (points - truth)[..., 2]
    depth_error = np.abs(miss - miss.mean(1)[:, None]).mean()
    angles, true_angles = (bends(bones_of(jnp.asarray(x.mT))) for x in (points, truth))
    angle_error = np.degrees(np.abs(np.asarray(angles - true_angles)).mean())
    return np.array([depth_error, angle_error])


def _ablations(model: Model, tracked: np.ndarray, fps: float) -> dict[str, Depth]:
    """Estimate a right hand's depth in full, and without each thing that the prior uses.

    `tracked` is (T, 21, 3). The result has each estimate by the name of its row in the table.
    """
    frames = np.arange(len(tracked))
    moments = moments_at(tracked, frames, fps)
    context = summarise_clip(model, tracked, fps, LABEL_ODDS)
    estimate = partial(_estimate, model.config, model.variables["params"])

    def with_own_contexts(moments: Moments, contexts: list[Context], which: np.ndarray) -> Depth:
        """Estimate each moment t with its own context, `contexts[which[t]]`."""
        stacked = jax.tree.map(lambda *x: np.stack(x)[which], *contexts)
        each = jax.vmap(estimate)(jax.tree.map(lambda x: x[:, None], moments), stacked)
        return jax.tree.map(lambda x: x[:, 0], each)

    # A live camera has only the earlier neighbour, and a summary of what it has seen so far.
    step = max(1, round(_REFRESH_SECONDS * fps))
    first = np.isfinite(tracked[:, 0, 0]).argmax()
    so_far = [summarise_clip(model, tracked[: x + 1], fps, LABEL_ODDS) for x in frames[first::step]]
    latest = np.maximum(frames - first, 0) // step
    past = moments._replace(seen=moments.seen & np.array([True, True, False]))

    alone = moments._replace(seen=moments.seen & np.array([False, True, False]))
    of_frames = [summarise_clip(model, tracked[[x]], fps, LABEL_ODDS) for x in frames]
    return {
        "model": estimate(moments, context),
        "no label": estimate(moments, summarise_clip(model, tracked, fps, 0.0)),
        "no neighbours": estimate(alone, context),
        "each frame alone": with_own_contexts(alone, of_frames, frames),
        "from the past": with_own_contexts(past, so_far, latest),
    }
