"""A model's errors on the test set, beside those of its input and of classical filters."""

from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np

from stgae_jax.datasets.windows import Sequence, as_clip
from stgae_jax.models.denoiser import Denoiser, correct_windows, run_in_chunks
from stgae_jax.models.options import checked_options
from stgae_jax.models.weights import Model
from stgae_jax.motion.filters import BASELINES, cubic_fill
from stgae_jax.motion.measures import MEASURES, measure
from stgae_jax.motion.skeleton import Skeleton
from stgae_jax.pipeline.loading import make_denoiser
from stgae_jax.pipeline.points import denoise
from stgae_jax.training.config import Config

Table = dict[str, dict[str, float]]

_PIECE = 1024  # frames
_correct_batch = jax.jit(partial(correct_windows, vmapped=True), static_argnums=(0, 1, 2))


class Trial(NamedTuple):
    """A piece of the test set, and what each row of the table makes of it."""

    skeleton: Skeleton
    fps: float
    clean: np.ndarray
    results: dict[str, np.ndarray]


def trials(config: Config, model: Model, test: list[Sequence]) -> Iterator[Trial]:
    """Corrupt the test set as the config does in training, and clean it in each row's way.

    The row `model` is the pure model, and `pipeline` is `denoise`, as users call it.
    """
    corrupter = cache(lambda skeleton: jax.jit(config.model.build(skeleton).corrupt))
    pieces = [
        (sequence[int(frames[0]) : frames[-1] + 1], view)
        for sequence in test
        for frames in np.array_split(np.arange(len(sequence)), -(-len(sequence) // _PIECE))
        for view in range(len(sequence.views))
    ]
    longest = max(len(piece) for piece, _ in pieces)
    keys = jax.random.split(jax.random.key(config.train.seed, impl="philox4x32"), len(pieces))
    for key, (piece, view) in zip(keys, pieces, strict=True):
        # Pieces of one length share a compiled program.
        padding = [(0, longest - len(piece)), (0, 0), (0, 0)]
        padded = jax.tree.map(
            lambda x, padding=padding: np.pad(x, padding[: x.ndim], "reflect") if x.ndim else x,
            as_clip(piece, view),
        )
        tracking, clean = jax.device_get(corrupter(piece.skeleton)(key, padded))
        bridged, missing = tracking.joints[: len(piece)], tracking.missing[: len(piece)]
        noisy = np.where((missing & ~missing.all(0))[..., None], np.nan, bridged)

        tremor = bool(tracking.remove_tremor)
        alone = _denoised(model, noisy, piece, tremor)
        whole = denoise(
            noisy, piece.skeleton, piece.fps, remove_tremor=tremor, max_gap=None, model=model
        )
        filled = cubic_fill(noisy)
        filled = np.where(np.isnan(filled), bridged, filled)
        results = {"input": filled, "model": alone, "pipeline": whole}
        # Where one shows nothing, it is scored as the input is.
        results = {name: np.where(np.isnan(x), filled, x) for name, x in results.items()}
        results |= {name: baseline(filled, piece.fps) for name, baseline in BASELINES.items()}
        yield Trial(piece.skeleton, piece.fps, clean[: len(piece)], results)


def _denoised(model: Model, noisy: np.ndarray, piece: Sequence, tremor: bool) -> np.ndarray:
    """Run the model alone, under `jit(vmap(...))`: over windows, or over a causal model's clip."""
    denoiser = make_denoiser(model, checked_options(model, piece.skeleton, piece.fps, tremor))
    if isinstance(denoiser, Denoiser):
        unrated = np.full(noisy.shape[:2], np.nan, np.float32)
        return run_in_chunks(denoiser, noisy, unrated, _correct_batch)
    return np.asarray(jax.vmap(denoiser)(noisy[None])[0])


def tabulate(all_trials: list[Trial]) -> Table:
    """{row: {measure: mean over all frames}}."""
    measure_rows = jax.jit(jax.vmap(measure, (0, None, None)), static_argnums=2)
    scores = [
        measure_rows(np.stack(list(trial.results.values())), trial.clean, trial.skeleton)
        for trial in all_trials
    ]
    frames = [len(trial.clean) for trial in all_trials]
    means = {name: np.average([score[name] for score in scores], 0, frames) for name in MEASURES}
    return {
        row: {name: float(values[place]) for name, values in means.items()}
        for place, row in enumerate(all_trials[0].results)
    }
