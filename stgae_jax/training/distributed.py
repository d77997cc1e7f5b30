"""Several processes as one run. Only process 0, the primary, reads and writes the run's folder.

Every process must make the same calls, in the same order. A lone process pays nothing for them.
"""

import json
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from stgae_jax.errors import InputError


def is_primary() -> bool:
    return jax.process_index() == 0


def on_primary(work: Callable[[], Any]) -> Any:
    """Run `work` on process 0 alone. All get its result, which must suit JSON, or its error."""
    if jax.process_count() == 1:
        return work()
    outcome = {}
    if is_primary():
        try:
            outcome = {"result": work()}
        except (InputError, OSError) as error:
            outcome = {"error": str(error)}
    text = np.frombuffer(json.dumps(outcome).encode(), np.uint8)
    size = int(from_primary(np.int32(len(text))))
    outcome = json.loads(from_primary(np.resize(text, size)).astype(np.uint8).tobytes())
    if "error" in outcome:
        raise InputError(outcome["error"])
    return outcome["result"]


def from_primary(arrays: Any) -> Any:
    """Process 0's values, for a tree whose shapes are the same everywhere."""
    if jax.process_count() == 1:
        return arrays
    sent = multihost_utils.broadcast_one_to_all(arrays)
    return jax.tree.map(lambda x, own: np.asarray(x, own.dtype), sent, arrays)


def on_any(flag: bool) -> bool:
    if jax.process_count() == 1:
        return flag
    return bool(multihost_utils.process_allgather(np.bool_(flag)).any())


def check_agreement(facts: dict[str, Any]) -> None:
    """Processes that differ would hang, or train on a mixture."""
    primary = on_primary(lambda: facts)
    differing = [name for name, value in facts.items() if primary.get(name) != value]
    if on_any(bool(differing)):
        which = f"This one differs in {', '.join(differing[:3])}. " if differing else ""
        raise InputError(
            f"Not all processes agree with process 0. {which}Give each the same config, data and "
            "number of devices."
        )
