"""The communication that makes several processes one training run.

Process 0 is the *primary*, and only it reads and writes the run's folder. Every process must make
the same calls to this module in the same order, since they wait for each other. A lone process
pays nothing for them.
"""

import json
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from stgae_jax.errors import InputError

_MOST_DIFFERENCES_SHOWN = 3


def is_primary() -> bool:
    """Say whether this is process 0, which alone uses the run's folder and prints progress."""
    return jax.process_index() == 0


def on_primary(work: Callable[[], Any]) -> Any:
    """Run `work` on process 0 alone, and return its result in every process.

    The result must suit JSON. With several processes, an InputError or OSError from `work` is
    raised in all of them, as an InputError.
    """
    if jax.process_count() == 1:
        return work()
    outcome = {}
    if is_primary():
        try:
            outcome = {"result": work()}
        except (InputError, OSError) as error:
            outcome = {"error": str(error)}
    # A broadcast needs the same shape in every process, so the JSON's length is sent first.
    own_bytes = np.frombuffer(json.dumps(outcome).encode(), np.uint8)
    size = int(from_primary(np.int32(len(own_bytes))))
    primary_bytes = from_primary(np.resize(own_bytes, size))
    outcome = json.loads(primary_bytes.astype(np.uint8).tobytes())
    if "error" in outcome:
        raise InputError(outcome["error"])
    return outcome["result"]


def from_primary(arrays: Any) -> Any:
    """Return process 0's values of a tree of arrays, whose shapes must be the same everywhere."""
    if jax.process_count() == 1:
        return arrays
    sent = multihost_utils.broadcast_one_to_all(arrays)
    return jax.tree.map(lambda x, own: np.asarray(x, own.dtype), sent, arrays)


def on_any(flag: bool) -> bool:
    """Say whether the flag is true in at least one process."""
    if jax.process_count() == 1:
        return flag
    return bool(multihost_utils.process_allgather(np.bool_(flag)).any())


def check_agreement(facts: dict[str, Any]) -> None:
    """Raise InputError in every process if any one's named values differ from those of process 0.

    Processes that differ would hang, or train on a mixture.
    """
    primary = on_primary(lambda: facts)
    differing = [name for name, value in facts.items() if primary.get(name) != value]
    if on_any(bool(differing)):
        listed = ", ".join(differing[:_MOST_DIFFERENCES_SHOWN])
        which = f"This one differs in {listed}. " if differing else ""
        raise InputError(
            f"Not all processes agree with process 0. {which}Give each the same config, data and "
            "number of devices."
        )
