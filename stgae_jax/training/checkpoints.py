"""Orbax checkpoints: the state, with the config, the progress and a format version."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import jax
import orbax.checkpoint as ocp

from stgae_jax.errors import InputError
from stgae_jax.formats.versions import check_version
from stgae_jax.records import flattened
from stgae_jax.training.config import Config
from stgae_jax.training.progress import Progress
from stgae_jax.training.step import TrainState

FORMAT_VERSION = 1

# These say how long a run goes on and how often it saves, so they may change when it resumes.
_ADJUSTABLE = {"name", "train.steps", "train.epochs", "train.patience", "train.checkpoint_every"}


class Checkpoints:
    """The newest `keep` checkpoints in a folder."""

    def __init__(self, folder: Path, config: Config, keep: int) -> None:
        self._folder, self._settings = folder, settings_of(config)
        options = ocp.CheckpointManagerOptions(
            max_to_keep=keep, enable_async_checkpointing=False, cleanup_tmp_directories=True
        )
        self._manager = ocp.CheckpointManager(folder.absolute(), options=options)

    def save(self, state: TrainState, progress: Progress) -> None:
        if progress.step in self._manager.all_steps():
            return
        run = {
            "format_version": FORMAT_VERSION,
            "config": self._settings,
            "progress": asdict(progress),
        }
        # Host arrays carry no sharding, so they restore on any number of devices.
        items = ocp.args.Composite(
            state=ocp.args.StandardSave(jax.device_get(state)), run=ocp.args.JsonSave(run)
        )
        self._manager.save(progress.step, args=items, force=True)

    def restore(self, template: TrainState) -> tuple[TrainState, Progress] | None:
        """The newest checkpoint, if there is one. Refuses that of another config."""
        step = self._manager.latest_step()
        if step is None:
            return None
        run = self._read(step, "run", ocp.args.JsonRestore())
        check_version(run["format_version"], FORMAT_VERSION, self._folder)
        if changes := _changes(run["config"], self._settings):
            raise InputError(
                f"{self._folder.parent} holds a run with other settings: {'; '.join(changes[:3])}. "
                "Give the same settings to resume it, or another --workdir."
            )
        state = self._read(step, "state", ocp.args.StandardRestore(jax.device_get(template)))
        return state, Progress(**run["progress"])

    def _read(self, step: int, item: str, how: Any) -> Any:
        try:
            return self._manager.restore(step, args=ocp.args.Composite(**{item: how}))[item]
        except (OSError, ValueError, KeyError, json.JSONDecodeError) as error:
            raise InputError(
                f"Cannot restore {self._folder / str(step)} ({type(error).__name__}): it is "
                "damaged, or fits another skeleton. Delete it to resume from the one before."
            ) from error


def changes_since_training(workdir: Path, config: Config) -> list[str]:
    """How a config differs from the one that trained the run in a folder."""
    if not (workdir / "best").is_dir():
        return []
    with ocp.CheckpointManager(
        (workdir / "best").absolute(), options=ocp.CheckpointManagerOptions(read_only=True)
    ) as manager:
        if manager.latest_step() is None:
            return []
        items = manager.restore(
            manager.latest_step(), args=ocp.args.Composite(run=ocp.args.JsonRestore())
        )
    return _changes(items["run"]["config"], settings_of(config))


def _changes(stored: dict[str, Any], settings: dict[str, Any]) -> list[str]:
    return [
        f"{name} was {value!r} and is now {settings.get(name)!r}"
        for name, value in stored.items()
        if name not in _ADJUSTABLE and value != settings.get(name)
    ]


def settings_of(config: Config) -> dict[str, Any]:
    """The config as JSON, with absolute paths, so that a run resumes from any folder."""
    settings = {"model.method": config.model.method} | flattened(config)
    for name in ("data.path", "data.test_path"):
        settings[name] = settings[name] and str(Path(settings[name]).resolve())
    return settings
