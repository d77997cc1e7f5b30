"""A denoiser's errors on the test set, beside those of its input and of classical filters.

`report/evaluation.py` calls this for `stgae eval`. `trials` corrupts the test set and cleans it in
several ways, and `tabulate` turns the results into a table. Each way of cleaning is a *row* of that
table, and each kind of error a *measure*.
"""

import math
from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np

from stgae_jax.datasets.windows import Sequence, as_clip
from stgae_jax.interface import Clip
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
"""The errors, as {row: {measure: value}}."""

_MOST_PIECE_FRAMES = 1024  # a longer test sequence is cut into pieces of about equal length
_correct_batch = jax.jit(partial(correct_windows, vmapped=True), static_argnums=(0, 1, 2))


class Trial(NamedTuple):
    """A trial is one piece of the test set, with what each row of the table makes of it."""

    skeleton: Skeleton
    fps: float
    clean: np.ndarray  # (T, N, 3) the truth
    results: dict[str, np.ndarray]  # (T, N, 3) for each row
    clip: str = ""  # the name of the clip that it is a piece of


def trials(config: Config, model: Model, test: list[Sequence]) -> Iterator[Trial]:
    """Corrupt the test set as the config does in training, and clean it in each row's way.

    The row `input` is the noisy motion with its gaps filled, `model` is the model alone, and
    `pipeline` is `denoise` as users call it. Each classical filter has a row too.

    Args:
        config: gives the noise, and the seed that draws it.
        model: the trained denoiser.
        test: the clean sequences.

    Yields:
        A trial for each piece of each sequence, and for each camera's view of it.
    """
    corrupt_for = cache(lambda skeleton: jax.jit(config.model.build(skeleton).corrupt))
    pieces = [
        (piece, view, _clip_name(sequence, number, view))
        for number, sequence in enumerate(test, 1)
        for piece in _cut_into_pieces(sequence)
        for view in range(len(sequence.views))
    ]
    longest = max(len(piece) for piece, *_ in pieces)
    keys = jax.random.split(jax.random.key(config.train.seed, impl="philox4x32"), len(pieces))
    for key, (piece, view, clip) in zip(keys, pieces, strict=True):
        frames = len(piece)
        # Padded to one length, all pieces share a compiled program.
        padded = _pad_clip(as_clip(piece, view), longest - frames)
        tracking, clean = jax.device_get(corrupt_for(piece.skeleton)(key, padded))
        bridged = tracking.joints[:frames]
        missing = tracking.missing[:frames]
        # Gaps become NaN again, as in a user's recording. A joint that is never seen stays bridged.
        noisy = np.where((missing & ~missing.all(0))[..., None], np.nan, bridged)

        tremor = bool(tracking.remove_tremor)
        by_model = _run_model_alone(model, noisy, piece, tremor)
        by_pipeline = denoise(
            noisy, piece.skeleton, piece.fps, remove_tremor=tremor, max_gap=None, model=model
        )
        filled = cubic_fill(noisy)
        filled = np.where(np.isnan(filled), bridged, filled)
        results = {"input": filled, "model": by_model, "pipeline": by_pipeline}
        # A sample that a row leaves as NaN is scored as the input is.
        results = {name: np.where(np.isnan(x), filled, x) for name, x in results.items()}
        results |= {name: baseline(filled, piece.fps) for name, baseline in BASELINES.items()}
        yield Trial(piece.skeleton, piece.fps, clean[:frames], results, clip)


def _clip_name(sequence: Sequence, number: int, view: int) -> str:
    """Name a test sequence by its number and its file, and by its tracker if it has several."""
    tracker = f", tracker {view + 1}" * (len(sequence.views) > 1)
    return f"{number}: {sequence.file.name}{tracker}"


def _cut_into_pieces(sequence: Sequence) -> list[Sequence]:
    """Cut a sequence into the fewest pieces of about equal length that are short enough."""
    count = math.ceil(len(sequence) / _MOST_PIECE_FRAMES)
    parts = np.array_split(np.arange(len(sequence)), count)
    return [sequence[int(frames[0]) : frames[-1] + 1] for frames in parts]


def _pad_clip(clip: Clip, extra_frames: int) -> Clip:
    """Lengthen every array of a clip by mirroring its end. Scalars stay as they are."""
    padding = [(0, extra_frames), (0, 0), (0, 0)]
    return jax.tree.map(lambda x: np.pad(x, padding[: x.ndim], "reflect") if x.ndim else x, clip)


def _run_model_alone(
    model: Model, noisy: np.ndarray, piece: Sequence, remove_tremor: bool
) -> np.ndarray:
    """Clean (T, N, 3) motion with the model alone, without the pipeline's preparation.

    The model runs under `jit(vmap(...))`: over its windows, or over a causal model's whole clip.
    `piece` gives only the skeleton and the frame rate.
    """
    options = checked_options(model, piece.skeleton, piece.fps, remove_tremor)
    denoiser = make_denoiser(model, options)
    if isinstance(denoiser, Denoiser):
        no_confidence = np.full(noisy.shape[:2], np.nan, np.float32)
        return run_in_chunks(denoiser, noisy, no_confidence, _correct_batch)
    return np.asarray(jax.vmap(denoiser)(noisy[None])[0])


def tabulate(all_trials: list[Trial]) -> Table:
    """Score each row against the truth, and return {row: {measure: mean over all frames}}."""
    measure_rows = jax.jit(jax.vmap(measure, (0, None, None)), static_argnums=2)
    scores = [
        measure_rows(np.stack(list(trial.results.values())), trial.clean, trial.skeleton)
        for trial in all_trials
    ]
    frames = [len(trial.clean) for trial in all_trials]
    means = {
        name: np.average([score[name] for score in scores], axis=0, weights=frames)
        for name in MEASURES
    }
    return {
        row: {name: float(values[index]) for name, values in means.items()}
        for index, row in enumerate(all_trials[0].results)
    }


def tabulate_clips(all_trials: list[Trial]) -> Table:
    """Return, for each clip and then for all, the position and velocity errors before and after.

    Before is the input, and after is what `denoise` makes of it.
    """
    pieces: dict[str, list[Trial]] = {}
    for trial in all_trials:
        pieces.setdefault(trial.clip, []).append(trial)
    table: Table = {}
    for clip, own in (pieces | {"all clips": all_trials}).items():
        table[clip] = {"frames": sum(len(trial.clean) for trial in own)}
        for name, order in (("mpjpe", 0), ("velocity", 1)):
            for prefix, row in (("input_", "input"), ("", "pipeline")):
                errors = [
                    np.diff(x.results[row] - x.clean, order, axis=0).reshape(-1, 3) for x in own
                ]
                lengths = np.linalg.norm(np.concatenate(errors), axis=1)
                table[clip][prefix + name] = float(lengths.sum() / max(len(lengths), 1))
    return table
