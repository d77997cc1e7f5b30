"""Orbax checkpoints: the state, with the config, the progress, a checksum and a format version."""

import errno
import json
import logging
import os
import shutil
import sys
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp
from tqdm import tqdm

from stgae_jax.errors import InputError
from stgae_jax.formats.files import check_version
from stgae_jax.registry import NO_LONGER_TRAINED, RETIRED
from stgae_jax.training.batches import GENERATOR
from stgae_jax.training.config import Config, changes_from, settings_of
from stgae_jax.training.schedule import Progress
from stgae_jax.training.step import TrainState, initial_state

FORMAT_VERSION = 1
_DISK_FAULTS = [os.strerror(code) for code in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)]


class Checkpoints:
    """The newest `keep` checkpoints in a folder."""

    def __init__(self, folder: Path, config: Config, keep: int) -> None:
        self._folder, self._settings, self._keep = folder, settings_of(config), keep
        self._config = config

    def save(self, state: TrainState, progress: Progress) -> None:
        # Host arrays carry no sharding, so they restore on any number of devices.
        state = jax.device_get(state)
        run = {
            "format_version": FORMAT_VERSION,
            "config": self._settings,
            "progress": asdict(progress),
            "generator": GENERATOR,
            "checksum": _checksum(state),
        }
        items = ocp.args.Composite(state=ocp.args.StandardSave(state), run=ocp.args.JsonSave(run))
        try:
            with self._manager() as manager:
                # Later ones are from a killed run that had got further.
                for step in (x for x in manager.all_steps() if x > progress.step):
                    manager.delete(step)
                manager.save(progress.step, args=items)
        except (OSError, ValueError) as error:
            cause = next((fault for fault in _DISK_FAULTS if fault in str(error)), error)
            raise InputError(
                f"Cannot save step {progress.step} in {self._folder}: {cause}. The checkpoints "
                "before it are whole, so the same command resumes the run."
            ) from None

    def restore(self, template: TrainState) -> tuple[TrainState, Progress] | None:
        """The newest sound checkpoint, if there is any. Refuses that of another config."""
        damaged: list[Path] = []
        for path in _saved_in(self._folder):
            try:
                restored = self._read(path, jax.device_get(template))
            except InputError:
                raise
            except Exception:  # Orbax, TensorStore and JSON each have their own
                damaged.append(path)
                continue
            for other in damaged:
                aside = other.with_suffix(".damaged")
                shutil.rmtree(aside, ignore_errors=True)
                other.rename(aside)
                warning = f"{other} is damaged, and now {aside.name}. Resuming from {path}."
                tqdm.write(f"Warning: {warning}", sys.stderr)
            return restored
        if damaged:
            raise InputError(
                f"Cannot restore any checkpoint in {self._folder}: they are damaged, or fit "
                "another skeleton. Give another --workdir; train.start_from keeps the weights."
            )
        return None

    def _read(self, path: Path, template: TrainState) -> tuple[TrainState, Progress]:
        run = _read_run(path)
        check_version(run["format_version"], FORMAT_VERSION, self._folder)
        if run["config"].get("model.method") in RETIRED:
            raise InputError(f"{self._folder.parent} holds an old run. {NO_LONGER_TRAINED}")
        if changes := changes_from(run["config"], self._settings):
            raise InputError(
                f"{self._folder.parent} holds a run with other settings: {'; '.join(changes[:3])}. "
                "Give the same settings to resume it, or another --workdir."
            )
        stored = self._state_in(path, None)["variables"]
        upgraded = self._config.model.upgraded(stored)
        if upgraded is not stored:
            template = jax.device_get(initial_state(stored, self._config.train))
        state = self._state_in(path, template)
        fits = jax.tree.map(np.shape, state) == jax.tree.map(np.shape, template)
        if not fits or run.get("checksum") not in (None, _checksum(state)):
            raise ValueError
        if upgraded is not stored:  # the optimiser's running means have the old shapes
            state = jax.device_get(initial_state(upgraded, self._config.train))
        progress = Progress(**run["progress"])
        if run.get("generator") != GENERATOR:
            # It was validated under other noise, whose luck no later epoch might ever beat.
            progress = replace(progress, best_loss=None)
        return state, progress

    def _state_in(self, path: Path, template: TrainState | None) -> Any:
        """Read a checkpoint's state: like the template, or with none, as nested dicts."""
        with self._manager() as manager:
            wanted = ocp.args.Composite(state=ocp.args.StandardRestore(template))
            return manager.restore(int(path.name), args=wanted).state

    @contextmanager
    def _manager(self) -> Iterator[ocp.CheckpointManager]:
        """For this process alone. Its failures are raised, so their logs are held back."""
        own = jax.process_index()
        options = ocp.CheckpointManagerOptions(
            max_to_keep=self._keep,
            create=False,
            enable_async_checkpointing=False,
            cleanup_tmp_directories=True,
            multiprocessing_options=ocp.options.MultiprocessingOptions(own, {own}),
        )
        self._folder.mkdir(exist_ok=True)
        level, hook = logging.root.manager.disable, sys.unraisablehook
        logging.disable()
        sys.unraisablehook = lambda _: None
        try:
            with ocp.CheckpointManager(self._folder.absolute(), options=options) as manager:
                yield manager
        except Exception:
            time.sleep(0.5)  # reads and writes that were under way each report their own failure
            raise
        finally:
            logging.disable(level)
            sys.unraisablehook = hook


def changes_since_training(workdir: Path, config: Config) -> list[str]:
    """How a config differs from the one that trained the run in a folder."""
    for path in (*_saved_in(workdir / "best"), *_saved_in(workdir / "latest")):
        try:
            return changes_from(_read_run(path)["config"], settings_of(config))
        except (OSError, ValueError, KeyError):
            continue
    return []


def _saved_in(folder: Path) -> list[Path]:
    """Newest first."""
    paths = [path for path in folder.glob("*") if path.name.isdecimal()]
    return sorted(paths, key=lambda path: -int(path.name))


def _read_run(path: Path) -> dict[str, Any]:
    return json.loads((path / "run" / "metadata").read_text())


def _checksum(state: TrainState) -> int:
    return zlib.crc32(b"".join(np.asarray(x).tobytes() for x in jax.tree.leaves(state)))
