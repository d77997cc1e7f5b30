"""Training, validation and test sets that share no frame."""

from typing import NamedTuple

import numpy as np

from stgae_jax.datasets.config import DataConfig
from stgae_jax.datasets.sources import generated, is_test, recorded
from stgae_jax.datasets.windows import Sequence
from stgae_jax.errors import InputError, check_choice
from stgae_jax.interface import MethodConfig

Parts = tuple[list[Sequence], list[Sequence]]


class Splits(NamedTuple):
    train: list[Sequence]
    validation: list[Sequence]
    test: list[Sequence]


def load_splits(config: DataConfig, seed: int) -> Splits:
    rest, test = rest_and_test(config, seed)
    if test and not rest:
        raise InputError("data.test_files and data.test_prefixes leave no file to train on.")
    train, validation = split_validation(rest, config, np.random.default_rng(seed))
    copies = [sequence.at_rate(rate) for rate in config.rates[1:] for sequence in train]
    return Splits(train + copies, validation, test)


def rest_and_test(config: DataConfig, seed: int) -> Parts:
    sequences = recorded(config.path, config) if config.path else generated(config.generated, seed)
    rest, test = _split_test(sequences, config)
    if config.rates:
        rest, test = ([s.at_rate(config.rates[0]) for s in part] for part in (rest, test))
    return rest, test


def describe(config: DataConfig, splits: Splits) -> str:
    source = config.path or "No data.path given, so using generated hands"
    train, validation, test = (sum(len(s) * len(s.views) for s in part) for part in splits)
    tested = f", {test:,} to test" if test else ""
    return f"{source}: {train:,} frames to train, {validation:,} to validate{tested}."


def _split_test(sequences: list[Sequence], config: DataConfig) -> Parts:
    if config.test_path:
        return sequences, recorded(config.test_path, config)
    if named := [s for s in sequences if is_test(s.file, s.subject, config)]:
        return [sequence for sequence in sequences if sequence not in named], named
    subjects = list(dict.fromkeys(sequence.subject for sequence in sequences))
    for subject in config.test_subjects:
        check_choice("test subject", subject, subjects)
    held_out = config.test_subjects or (subjects[:1] if len(subjects) > 1 else ())
    if set(held_out) == set(subjects):
        raise InputError("data.test_subjects names every subject, which leaves none to train on.")
    if held_out:
        return (
            [sequence for sequence in sequences if sequence.subject not in held_out],
            [sequence for sequence in sequences if sequence.subject in held_out],
        )
    frames = sum(map(len, sequences))
    return _split(sequences, np.arange(frames) >= round(frames * (1 - config.test)))


def split_validation(
    sequences: list[Sequence], config: DataConfig, rng: np.random.Generator
) -> Parts:
    """As in the paper: cut into windows, and draw a share of them at random."""
    window = config.window
    offsets = np.cumsum([0, *map(len, sequences)])
    starts = [
        offset + start
        for offset, sequence in zip(offsets, sequences, strict=False)
        for start in range(0, len(sequence) - window + 1, window)
    ]
    if len(starts) < 2:
        raise InputError(
            f"Too little motion: training needs two uncut windows of {window} frames beside the "
            f"test set, and there is room for {len(starts)}. Add data, or lower data.window."
        )
    count = int(np.clip(round(config.validation * len(starts)), 1, len(starts) - 1))
    held_out = np.zeros(offsets[-1], bool)
    for start in rng.choice(starts, count, replace=False):
        held_out[start : start + window] = True
    return _split(sequences, held_out)


def _split(sequences: list[Sequence], held_out: np.ndarray) -> Parts:
    """Part the sequences by a mask over all their frames, end to end."""
    masks = np.split(held_out, np.cumsum([len(sequence) for sequence in sequences])[:-1])
    pairs = list(zip(sequences, masks, strict=True))
    return (
        [part for sequence, mask in pairs for part in sequence.where(~mask)],
        [part for sequence, mask in pairs for part in sequence.where(mask)],
    )


def training_splits(model: MethodConfig, config: DataConfig, seed: int) -> Splits:
    """Split the examples that the method makes, or if it makes none, the motion as it is."""
    if (examples := model.examples(config, seed)) is None:
        return load_splits(config, seed)
    return Splits(*split_validation(examples, config, np.random.default_rng(seed)), test=[])
