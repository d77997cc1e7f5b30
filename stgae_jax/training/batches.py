"""This process's share of each batch. A batch follows from the seed and the step's number."""

import math
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from stgae_jax.datasets.windows import Windows
from stgae_jax.interface import BATCH_AXES, Clip
from stgae_jax.motion.skeleton import Skeleton
from stgae_jax.training.config import TrainConfig

GENERATOR = "threefry2x32"
"""Philox does not compile across processes, and rbg makes a clip's noise depend on its batch."""

_AHEAD = 2


class Batch(NamedTuple):
    """Each array has the leading axes (local devices, clips)."""

    clips: Clip
    keys: Array  # as raw data; each clip has its own


def run_key(plan: TrainConfig, use: str) -> Array:
    keys = jax.random.split(jax.random.key(plan.seed, impl=GENERATOR), 3)
    return keys[("init", "train", "validation").index(use)]


def microbatches_of(plan: TrainConfig) -> int:
    """Fewer than planned, where many devices leave each too few clips."""
    return math.gcd(plan.turns, plan.batch // jax.device_count())


def training_batches(
    windows: Windows, plan: TrainConfig, steps: Iterable[int]
) -> Generator[tuple[Skeleton, Batch]]:
    """Made and sent to the devices by a thread, while the steps before them run."""
    key = run_key(plan, "train")

    def make(step: int) -> tuple[Skeleton, Batch]:
        skeleton, chosen = windows.sample(np.random.default_rng([plan.seed, step]), plan.batch)
        return skeleton, _own_share(windows, skeleton, chosen, jax.random.fold_in(key, step), plan)

    with ThreadPoolExecutor(1) as pool:
        coming: deque[Future] = deque()
        for step in steps:
            coming.append(pool.submit(make, step))
            if len(coming) > _AHEAD:
                yield coming.popleft().result()
        yield from (batch.result() for batch in coming)


def validation_batches(windows: Windows, plan: TrainConfig) -> Iterator[tuple[Skeleton, Batch]]:
    for number, (skeleton, chosen) in enumerate(windows.sweep(plan.batch, plan.validation_batches)):
        key = jax.random.fold_in(run_key(plan, "validation"), number)
        yield skeleton, _own_share(windows, skeleton, chosen, key, plan)


def on_local_devices(tree: Any, split: bool = False) -> Any:
    """Whole on each, or split along the first axis: as the step has it, so it compiles once."""
    axis = BATCH_AXES[1]
    mesh = jax.sharding.Mesh(jax.local_devices(), axis)
    return jax.device_put(tree, jax.NamedSharding(mesh, jax.P(axis) if split else jax.P()))


def _own_share(
    windows: Windows, skeleton: Skeleton, chosen: np.ndarray, key: Array, plan: TrainConfig
) -> Batch:
    # A micro-batch holds the same clips on any number of devices, as batch norm needs.
    shape = microbatches_of(plan), jax.process_count(), jax.local_device_count(), -1
    places = np.arange(len(chosen)).reshape(shape)[:, jax.process_index()]
    places = places.swapaxes(0, 1).ravel()
    keys = np.asarray(jax.random.key_data(jax.random.split(key, len(chosen))))
    flat = windows.clips(skeleton, chosen[places]), keys[places]
    split = jax.tree.map(lambda x: x.reshape(jax.local_device_count(), -1, *x.shape[1:]), flat)
    return Batch(*on_local_devices(split, split=True))
