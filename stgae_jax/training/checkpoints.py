"""Saving and restoring a run's state with Orbax, for `run_folder.py`.

A checkpoint is a folder named after its step, with two items. "state" is the `TrainState`: the
weights and the optimiser. "run" is JSON: a format version, the config, the progress, the kind of
random generator, and a checksum of the state.
"""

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

_MOST_CHANGES_SHOWN = 3  # in the message that refuses another config
_SETTLE_SECONDS = 0.5  # after a failure, for Orbax's other threads to report theirs unheard
# Orbax wraps the system's errors in long messages, so a full disk is recognised by these texts.
_DISK_FAULTS = [os.strerror(code) for code in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)]


class Checkpoints:
    """This keeps the newest checkpoints of a run in one folder.

    Args:
        folder: where they lie.
        config: the run's config. It is saved with each checkpoint, and must match on restoring.
        keep: how many to keep. Older ones are deleted.
    """

    def __init__(self, folder: Path, config: Config, keep: int) -> None:
        self._folder = folder
        self._config = config
        self._settings = settings_of(config)
        self._keep = keep

    def save(self, state: TrainState, progress: Progress) -> None:
        """Save a checkpoint for `progress.step`, and delete any of later steps.

        Raises:
            InputError: if it cannot be written, as on a full disk. Earlier checkpoints stay whole.
        """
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
                # Checkpoints of later steps are from a killed run that had got further.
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
        """Return the state and progress of the newest sound checkpoint, or None if there is none.

        Newer checkpoints that are damaged are renamed to `N.damaged`, with a warning.

        Args:
            template: a state with the structure and the shapes to expect.

        Raises:
            InputError: if the run has other settings, an old model or a newer format, or if there
                are checkpoints and all are damaged.
        """
        damaged: list[Path] = []
        for path in _checkpoint_paths(self._folder):
            try:
                restored = self._read(path, jax.device_get(template))
            except InputError:
                raise
            except Exception:  # Orbax, TensorStore and JSON each raise their own kinds
                damaged.append(path)
                continue
            for newer in damaged:
                aside = newer.with_suffix(".damaged")
                shutil.rmtree(aside, ignore_errors=True)
                newer.rename(aside)
                warning = f"{newer} is damaged, and now {aside.name}. Resuming from {path}."
                tqdm.write(f"Warning: {warning}", sys.stderr)
            return restored
        if damaged:
            raise InputError(
                f"Cannot restore any checkpoint in {self._folder}: they are damaged, or fit "
                "another skeleton. Give another --workdir; train.start_from keeps the weights."
            )
        return None

    def _read(self, path: Path, template: TrainState) -> tuple[TrainState, Progress]:
        """Read and verify one checkpoint, and upgrade the weights of an earlier release.

        Raises:
            InputError: if the run has other settings, an old model or a newer format.
            ValueError: if the state's shapes or its checksum are wrong. A damaged checkpoint may
                raise other errors too.
        """
        run = _read_metadata(path)
        check_version(run["format_version"], FORMAT_VERSION, self._folder)
        if run["config"].get("model.method") in RETIRED:
            raise InputError(f"{self._folder.parent} holds an old run. {NO_LONGER_TRAINED}")
        if changes := changes_from(run["config"], self._settings):
            listed = "; ".join(changes[:_MOST_CHANGES_SHOWN])
            raise InputError(
                f"{self._folder.parent} holds a run with other settings: {listed}. "
                "Give the same settings to resume it, or another --workdir."
            )
        stored = self._read_state(path, None)["variables"]
        upgraded = self._config.model.upgraded(stored)
        has_old_shapes = upgraded is not stored
        if has_old_shapes:
            template = jax.device_get(initial_state(stored, self._config.train))
        state = self._read_state(path, template)
        fits = jax.tree.map(np.shape, state) == jax.tree.map(np.shape, template)
        # The first release stored no checksum.
        if not fits or run.get("checksum") not in (None, _checksum(state)):
            raise ValueError
        if has_old_shapes:  # the optimiser's running means have them too, so it starts afresh
            state = jax.device_get(initial_state(upgraded, self._config.train))
        progress = Progress(**run["progress"])
        if run.get("generator") != GENERATOR:
            # It was validated under other noise, whose luck no later epoch might ever beat.
            progress = replace(progress, best_loss=None)
        return state, progress

    def _read_state(self, path: Path, template: TrainState | None) -> Any:
        """Read a checkpoint's state in the template's structure, or given None, as nested dicts."""
        with self._manager() as manager:
            wanted = ocp.args.Composite(state=ocp.args.StandardRestore(template))
            return manager.restore(int(path.name), args=wanted).state

    @contextmanager
    def _manager(self) -> Iterator[ocp.CheckpointManager]:
        """Open an Orbax manager for the folder, which waits for no other process.

        Logging is off while it is open. Orbax's failures are raised, and would be logged as well.
        """
        process = jax.process_index()
        options = ocp.CheckpointManagerOptions(
            max_to_keep=self._keep,
            create=False,
            enable_async_checkpointing=False,
            cleanup_tmp_directories=True,
            multiprocessing_options=ocp.options.MultiprocessingOptions(process, {process}),
        )
        self._folder.mkdir(exist_ok=True)
        disabled_level = logging.root.manager.disable
        unraisable_hook = sys.unraisablehook
        logging.disable()
        sys.unraisablehook = lambda _: None
        try:
            with ocp.CheckpointManager(self._folder.absolute(), options=options) as manager:
                yield manager
        except Exception:
            # Reads and writes that were under way each report their own failure.
            time.sleep(_SETTLE_SECONDS)
            raise
        finally:
            logging.disable(disabled_level)
            sys.unraisablehook = unraisable_hook


def changes_since_training(workdir: Path, config: Config) -> list[str]:
    """Describe each setting in which a config differs from the one that trained a folder's run.

    The list is empty if none differs, or if the folder has no checkpoint that can be read.
    """
    for path in (*_checkpoint_paths(workdir / "best"), *_checkpoint_paths(workdir / "latest")):
        try:
            return changes_from(_read_metadata(path)["config"], settings_of(config))
        except (OSError, ValueError, KeyError):
            continue
    return []


def _checkpoint_paths(folder: Path) -> list[Path]:
    """List the checkpoints in a folder, newest first."""
    paths = [path for path in folder.glob("*") if path.name.isdecimal()]
    return sorted(paths, key=lambda path: -int(path.name))


def _read_metadata(path: Path) -> dict[str, Any]:
    """Read the JSON that a checkpoint stores beside its state: config, progress and checksum."""
    return json.loads((path / "run" / "metadata").read_text())


def _checksum(state: TrainState) -> int:
    """Return a CRC-32 of the bytes of all the state's arrays."""
    return zlib.crc32(b"".join(np.asarray(x).tobytes() for x in jax.tree.leaves(state)))
