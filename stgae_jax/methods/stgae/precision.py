"""Float64 weights inside float32 programs.

The authors' weights are float64, and their attention is so sharp that rounding them to float32
moves the output by 0.05 mm. So each weight travels as a float32 and a float32 remainder.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.methods.interface import Variables

REMAINDERS = "remainders"


def with_remainders(variables: Variables) -> Variables:
    rounded = jax.tree.map(lambda x: np.asarray(x, np.float32), variables)
    remainders = jax.tree.map(lambda x, near: (x - near).astype(np.float32), variables, rounded)
    return rounded | {REMAINDERS: remainders}


def in_float64(apply: Callable[..., Any]) -> Callable[[Variables, Array], Array]:
    """`apply` on the exact weights, in float64 whatever JAX is set to. Its derivative is not."""

    # Both wrappers keep transformations from tracing the inside again, in float32.
    @jax.custom_jvp
    @jax.custom_batching.sequential_vmap
    def precise(variables: Variables, joints: Array) -> Array:
        remainders = variables[REMAINDERS]
        rounded = {name: variables[name] for name in remainders}
        with jax.enable_x64(True):
            exact = jax.tree.map(lambda x, rest: jnp.float64(x) + rest, rounded, remainders)
            return apply(exact, jnp.float64(joints)).astype(joints.dtype)

    precise.defjvp(lambda inputs, change: (precise(*inputs), jax.jvp(apply, inputs, change)[1]))
    return precise
