"""Batches of clean clips for the training loop, already on this process's devices.

A batch follows from the seed and the step's number alone, so a resumed run sees the same data as an
unbroken one. Every process chooses the same windows, and loads only its own share of them. Noise is
added later, inside the compiled step, from the random key that each clip gets here.

A *micro-batch* is the part of a batch whose gradient is computed at once.
"""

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
"""The kind of JAX random key that training uses.

Philox does not compile across processes, and rbg makes a clip's noise depend on its batch.
"""

_KEY_USES = ("init", "train", "validation")
_PREFETCHED_BATCHES = 2


class Batch(NamedTuple):
    """This is one process's share of a batch. Every array starts with the axes (devices, clips)."""

    clips: Clip
    keys: Array  # each clip's own random key, as the raw data that `jax.random.key_data` gives


def run_key(plan: TrainConfig, use: str) -> Array:
    """Derive from the run's seed its random key for one use: "init", "train" or "validation"."""
    keys = jax.random.split(jax.random.key(plan.seed, impl=GENERATOR), len(_KEY_USES))
    return keys[_KEY_USES.index(use)]


def microbatches_of(plan: TrainConfig) -> int:
    """Return the number of micro-batches into which each device splits its clips.

    That is `plan.turns`, or a divisor of it where a device's clips cannot be split so many ways.
    """
    clips_per_device = plan.batch // jax.device_count()
    return math.gcd(plan.turns, clips_per_device)


def training_batches(
    windows: Windows, plan: TrainConfig, steps: Iterable[int]
) -> Generator[tuple[Skeleton, Batch]]:
    """Yield a random batch for each step's number, with the skeleton that all its clips have.

    A thread makes the next batches and sends them to the devices while earlier steps run.
    """
    key = run_key(plan, "train")

    def make_batch(step: int) -> tuple[Skeleton, Batch]:
        """Draw this step's windows, and load this process's share of them."""
        skeleton, chosen = windows.sample(np.random.default_rng([plan.seed, step]), plan.batch)
        step_key = jax.random.fold_in(key, step)
        return skeleton, _local_batch(windows, skeleton, chosen, step_key, plan)

    with ThreadPoolExecutor(1) as pool:
        pending: deque[Future] = deque()
        for step in steps:
            pending.append(pool.submit(make_batch, step))
            if len(pending) > _PREFETCHED_BATCHES:
                yield pending.popleft().result()
        yield from (batch.result() for batch in pending)


def validation_batches(windows: Windows, plan: TrainConfig) -> Iterator[tuple[Skeleton, Batch]]:
    """Yield batches spread evenly over the windows. Every call gives the same clips and keys."""
    for number, (skeleton, chosen) in enumerate(windows.sweep(plan.batch, plan.validation_batches)):
        key = jax.random.fold_in(run_key(plan, "validation"), number)
        yield skeleton, _local_batch(windows, skeleton, chosen, key, plan)


def on_local_devices(tree: Any, split: bool = False) -> Any:
    """Put a tree of arrays on this process's devices, laid out as the compiled step has them.

    With any other layout, the step would compile a second time.

    Args:
        tree: the arrays.
        split: whether to split each array's first axis among the devices. Otherwise each device
            gets a whole copy.
    """
    _, device_axis = BATCH_AXES
    mesh = jax.sharding.Mesh(jax.local_devices(), device_axis)
    return jax.device_put(tree, jax.NamedSharding(mesh, jax.P(device_axis) if split else jax.P()))


def _local_batch(
    windows: Windows, skeleton: Skeleton, chosen: np.ndarray, key: Array, plan: TrainConfig
) -> Batch:
    """Load this process's share of the chosen windows onto its devices, with a key for each clip.

    `chosen` holds the indices of the whole batch's windows, and `key` is the whole batch's key.
    """
    devices = jax.local_device_count()
    # The batch is cut into micro-batches first, and each of those among the devices. So a
    # micro-batch holds the same clips on any number of devices, as batch norm needs.
    shape = microbatches_of(plan), jax.process_count(), devices, -1
    own = np.arange(len(chosen)).reshape(shape)[:, jax.process_index()]
    own = own.swapaxes(0, 1).ravel()  # ordered by device, then by micro-batch
    keys = np.asarray(jax.random.key_data(jax.random.split(key, len(chosen))))
    clips_and_keys = windows.clips(skeleton, chosen[own]), keys[own]
    by_device = jax.tree.map(lambda x: x.reshape(devices, -1, *x.shape[1:]), clips_and_keys)
    return Batch(*on_local_devices(by_device, split=True))
