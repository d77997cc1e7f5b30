"""A run's settings, and how a config file and the command line give them."""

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
# What a run was trained with, if its checkpoints do not have the field.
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
    seed: int = 0
    # A shipped model's name or a run's folder, whose weights are trained further.
    start_from: str | None = None
    # Windows in a step, over all devices.
    batch: int = 32
    # Micro-batches of gradient accumulation on each device. Small ones fit a CPU's cache. Batch
    # norm sees one at a time.
    turns: int = 1
    epochs: int = 100
    # Steps between validations. The paper's training set makes about 160 batches.
    epoch_steps: int = 160
    # Stop after this many steps. The same command with a larger number goes on from there.
    steps: int | None = None
    # Each phase's share of the epochs. The method says what its loss is in each.
    phases: tuple[float, ...] = (1.0,)
    optimiser: Literal["adam", "muon"] = "adam"
    # Adam's first moment, and the share of each weight that is added to its gradient.
    momentum: float = 0.9
    weight_decay: float = 0.0
    learning_rate: float = 0.01
    min_learning_rate: float = 1e-7
    # "plateau" multiplies the rate by `decay` after an epoch that is no better than the best.
    # "linear" warms up, then falls in a straight line to the last epoch. "phased" does that
    # anew in each phase, and keeps the best model of the latest one.
    # "stepped" multiplies it by `decay` every `decay_epochs`.
    schedule: Literal["plateau", "linear", "phased", "stepped"] = "plateau"
    decay: float = 0.8
    decay_epochs: int = 50
    # A phase ends after this many such epochs in a row.
    patience: int | None = 10
    # Which model a run leaves. Once the rate has fallen to nothing, the last is the most settled,
    # and an earlier one may be "best" only by the luck of a small validation set.
    keep: Literal["best", "last"] = "best"
    max_gradient_norm: float = 1.0
    # Of the graph and temporal convolutions in a train step. All else stays float32.
    precision: Literal["float32", "bfloat16"] = "float32"
    validation_batches: int = 32
    checkpoint_every: int = 500

    def __post_init__(self) -> None:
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
    name: str
    model: MethodConfig
    data: DataConfig = field(default_factory=DataConfig)
    train: TrainConfig = field(default_factory=TrainConfig)


def load_config(path: PathLike, overrides: Mapping[str, str]) -> Config:
    """Run a config file's `get_config()`, then apply overrides such as {"train.epochs": "3"}."""
    path = existing_file(path)
    try:
        config = runpy.run_path(str(path)).get("get_config", lambda: None)()
    except Exception as error:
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
    """The config as JSON, with absolute paths, so that a run resumes from any folder."""
    settings = {"model.method": config.model.method} | flattened(config)
    for name in ("data.path", "data.test_path"):
        settings[name] = settings[name] and str(Path(settings[name]).resolve())
    return settings


def changes_from(stored: dict[str, Any], settings: dict[str, Any]) -> list[str]:
    """The differences that make `settings` those of another run."""
    return [
        f"{name} was {value!r} and is now {settings.get(name)!r}"
        for name, value in (_IMPLIED | stored).items()
        if name not in _ADJUSTABLE and value != settings.get(name)
    ]
