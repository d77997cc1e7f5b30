"""Training, validation and test sets that share no frame.

The sequences come from `sources`. The test set is split off first, and the validation set is then
drawn from the rest. `stgae train` starts at `training_splits`, and evaluation at `rest_and_test`.
"""

from typing import NamedTuple

import numpy as np

from stgae_jax.datasets.config import DataConfig
from stgae_jax.datasets.sources import generated, is_test, recorded
from stgae_jax.datasets.windows import Sequence
from stgae_jax.errors import InputError, check_choice
from stgae_jax.interface import MethodConfig

Parts = tuple[list[Sequence], list[Sequence]]
"""The sequences that are kept, and those that are held out."""


class Splits(NamedTuple):
    """The sequences to train on, to validate with during training, and to test with after it."""

    train: list[Sequence]
    validation: list[Sequence]
    test: list[Sequence]


def load_splits(config: DataConfig, seed: int) -> Splits:
    """Read or generate the motion that a config names, and split it three ways.

    The training set also gets a copy of itself at each of `config.rates` after the first.

    Raises:
        InputError: Too little is left to train on.
    """
    rest, test = rest_and_test(config, seed)
    if test and not rest:
        raise InputError("data.test, test_files and test_prefixes leave no file to train on.")
    train, validation = split_validation(rest, config, np.random.default_rng(seed))
    copies = [sequence.at_rate(rate) for rate in config.rates[1:] for sequence in train]
    return Splits(train + copies, validation, test)


def rest_and_test(config: DataConfig, seed: int) -> Parts:
    """Read or generate the motion, and return what is not for testing, and what is.

    Both are resampled to the first of `config.rates`, if there is one.
    """
    sequences = recorded(config.path, config) if config.path else generated(config.generated, seed)
    rest, test = _split_test(sequences, config)
    if config.rates:
        rest, test = ([s.at_rate(config.rates[0]) for s in part] for part in (rest, test))
    return rest, test


def describe(config: DataConfig, splits: Splits) -> str:
    """Return a line for the user that says where the data is from, and each split's frames."""
    source = config.path or "No data.path given, so using generated hands"
    train, validation, test = (sum(len(s) * len(s.views) for s in part) for part in splits)
    tested = f", {test:,} to test" if test else ""
    return f"{source}: {train:,} frames to train, {validation:,} to validate{tested}."


def _split_test(sequences: list[Sequence], config: DataConfig) -> Parts:
    """Return the sequences that are not for testing, and those that are.

    The test set is the first of these that applies: the files at `test_path`, the files that the
    config names, the test subjects, the first of several subjects, or the last frames.
    """
    if config.test == 1 and not config.test_path:
        return [], sequences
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
    """Return the training and the validation sequences, split as in the STGAE paper.

    The sequences are cut into windows that do not overlap, and a share `config.validation` of
    those is held out at random. Each side gets at least one.

    Raises:
        InputError: There are fewer than two windows.
    """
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
    """Cut the sequences into the stretches that are kept and those that are held out.

    `held_out` is one mask over the frames of all sequences, laid end to end.
    """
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
