"""A run's settings, and how a config file and the command line give them.

A config file, such as those in configs/, defines `get_config()`, which returns a `Config`.
`stgae train` and `stgae eval` load it and apply their `--config.<field>` options. *Settings* are
the same values as one flat dict with dotted names, which is how checkpoints store them.
"""

import runpy
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from stgae_jax.datasets.config import DataConfig
from stgae_jax.errors import InputError, check_fields, check_number
from stgae_jax.formats.files import existing_file
from stgae_jax.interface import MethodConfig
from stgae_jax.records import flattened, updated
from stgae_jax.registry import NO_LONGER_TRAINED, RETIRED
from stgae_jax.system import PathLike

# These say how long a run goes on and how often it saves, so they may change when it resumes.
_ADJUSTABLE = {"name", "train.steps", "train.epochs", "train.patience", "train.checkpoint_every"}
# Earlier releases' checkpoints lack these fields. Their runs were trained as these values say.
_IMPLIED: dict[str, Any] = {
    "train.precision": "float32",
    "train.momentum": 0.9,
    "train.weight_decay": 0.0,
    "data.mm_per_unit": None,
    "data.suffixes": [],
    "data.rates": [],
    "data.files": [],
    "data.test_files": [],
    "data.test_prefixes": [],
}


@dataclass(frozen=True)
class TrainConfig:
    """These options say how a model is trained: its batches, optimiser, schedule and checkpoints.

    Attributes:
        seed: decides the initial weights, the data and the noise.
        start_from: a shipped model's name or a run's folder, whose weights are trained further.
        batch: the windows in a step, over all devices.
        turns: the micro-batches into which each device splits its windows, to accumulate their
            gradients. Small ones fit a CPU's cache. Batch norm sees one at a time.
        epochs: how many epochs to train.
        epoch_steps: the steps in an epoch, which ends with a validation. The training set of
            STGAE's paper makes about 160 batches.
        steps: stop after this many steps. The same command with a larger number goes on from there.
        phases: each phase's share of the epochs. The method says what its loss is in each.
        optimiser: Adam, or Muon for the matrices with Adam for the other weights.
        momentum: the decay of Adam's first moment, β1.
        weight_decay: the share of each weight that is added to its gradient.
        learning_rate: the highest rate, which the schedule scales down.
        min_learning_rate: the lowest rate.
        schedule: how the rate falls. "plateau" multiplies it by `decay` after each epoch that is no
            better than the best. "stepped" does so every `decay_epochs`. "linear" warms up, then
            falls in a straight line to the last epoch. "phased" does that anew in each phase, and
            keeps the best model of the latest one.
        decay: the factor of the schedules "plateau" and "stepped".
        decay_epochs: the epochs between two decays of the schedule "stepped".
        patience: a phase ends after this many epochs in a row that are no better than the best.
            With None, it never ends early.
        keep: which model a run leaves. Once the rate has fallen to nothing, the "last" is the most
            settled, and an earlier one may be "best" only by the luck of a small validation set.
        max_gradient_norm: a gradient with a larger norm is scaled down to this.
        precision: that of the graph and temporal convolutions in a training step. All else stays
            float32.
        validation_batches: about how many batches a validation takes, at most.
        checkpoint_every: the steps between two checkpoints.
    """

    seed: int = 0
    start_from: str | None = None
    batch: int = 32
    turns: int = 1
    epochs: int = 100
    epoch_steps: int = 160
    steps: int | None = None
    phases: tuple[float, ...] = (1.0,)
    optimiser: Literal["adam", "muon"] = "adam"
    momentum: float = 0.9
    weight_decay: float = 0.0
    learning_rate: float = 0.01
    min_learning_rate: float = 1e-7
    schedule: Literal["plateau", "linear", "phased", "stepped"] = "plateau"
    decay: float = 0.8
    decay_epochs: int = 50
    patience: int | None = 10
    keep: Literal["best", "last"] = "best"
    max_gradient_norm: float = 1.0
    precision: Literal["float32", "bfloat16"] = "float32"
    validation_batches: int = 32
    checkpoint_every: int = 500

    def __post_init__(self) -> None:
        """Raise InputError for a number that is out of its range."""
        check_fields(self, "train", "batch turns epochs epoch_steps steps patience", 1)
        check_fields(self, "train", "validation_batches checkpoint_every decay_epochs", 1)
        check_fields(self, "train", "learning_rate min_learning_rate max_gradient_norm", 0)
        check_number("train.seed", self.seed, 0, 2**31)
        check_number("train.decay", self.decay, 0, 1)
        check_number("train.momentum", self.momentum, 0, 0.999)
        check_number("train.weight_decay", self.weight_decay, 0, 1)
        if not self.phases or min(self.phases) <= 0:
            raise InputError(f"train.phases must be positive shares, not {self.phases}.")


@dataclass(frozen=True)
class Config:
    """A config describes a whole training run.

    Attributes:
        name: the run's name. Its folder is runs/<name> unless another is given.
        model: the method's own config, which builds the network and its loss.
        data: what to train on.
        train: how to train.
    """

    name: str
    model: MethodConfig
    data: DataConfig = field(default_factory=DataConfig)
    train: TrainConfig = field(default_factory=TrainConfig)


def load_config(path: PathLike, overrides: Mapping[str, str]) -> Config:
    """Run a config file's `get_config()`, and apply overrides to the result.

    Args:
        path: the Python file.
        overrides: new values by dotted name, as text, such as {"train.epochs": "3"}.

    Raises:
        InputError: if the file is absent, fails or gives no `Config`, or an override is invalid.
    """
    path = existing_file(path)
    try:
        get_config = runpy.run_path(str(path)).get("get_config", lambda: None)
        config = get_config()
    except Exception as error:
        # A config for a retired model fails on importing that model's config class.
        source = path.read_text(errors="replace") if isinstance(error, ImportError) else ""
        if any(name in source for name in RETIRED.values()):
            raise InputError(
                f"The config {path} is for an old model. {NO_LONGER_TRAINED}"
            ) from None
        raise InputError(f"The config {path} fails with {type(error).__name__}: {error}") from None
    if not isinstance(config, Config):
        raise InputError(f"{path} must define get_config(), returning a Config.")
    return updated(config, overrides)


def settings_of(config: Config) -> dict[str, Any]:
    """Flatten a config to a dict of dotted names and JSON values, including the method's name.

    The data's paths are made absolute, so that a run can resume from any working directory.
    """
    settings = {"model.method": config.model.method} | flattened(config)
    for name in ("data.path", "data.test_path"):
        if settings[name]:
            settings[name] = str(Path(settings[name]).resolve())
    return settings


def changes_from(stored: dict[str, Any], settings: dict[str, Any]) -> list[str]:
    """Describe each difference between a run's stored settings and new ones that forbids resuming.

    Settings that may change, such as the number of epochs, are ignored.
    """
    return [
        f"{name} was {value!r} and is now {settings.get(name)!r}"
        for name, value in (_IMPLIED | stored).items()
        if name not in _ADJUSTABLE and value != settings.get(name)
    ]
