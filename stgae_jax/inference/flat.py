"""The live step with its state as one vector, for callers outside JAX."""

import math
from collections.abc import Callable
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.inference.stepper import Program, Settings, State, advance, initial_state
from stgae_jax.methods.interface import Variables

HostStep = Callable[[Variables, Array, np.ndarray | Array], tuple[Array, Array]]
"""variables, state, message -> state, frame. See `message`."""

_HEADER = len(Settings._fields) + 2


@lru_cache(maxsize=64)
def _shapes(program: Program) -> State:
    return jax.eval_shape(partial(initial_state, program))


def state_size(program: Program) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(_shapes(program)))


def flat_advance(
    program: Program,
    variables: Variables,
    settings: Settings,
    state: Array,
    frame: Array,
    confidence: Array,
    seconds: Array,
    arrives: Array | bool,
) -> tuple[Array, Array]:
    leaves, tree = jax.tree.flatten(_shapes(program))
    pieces = jnp.split(state, np.cumsum([math.prod(leaf.shape) for leaf in leaves])[:-1])
    whole = jax.tree.unflatten(
        tree, [x.reshape(y.shape) for x, y in zip(pieces, leaves, strict=True)]
    )
    whole, clean = advance(program, variables, settings, whole, frame, confidence, seconds, arrives)
    return jnp.concatenate([x.ravel() for x in jax.tree.leaves(whole)]), clean


def message(
    settings: Settings, frame: np.ndarray, confidence: np.ndarray, seconds: float, arrives: bool
) -> np.ndarray:
    """All that the host sends for one step, in one array, since each transfer has its cost."""
    with np.errstate(over="ignore"):
        return np.concatenate(
            [(*settings, seconds, arrives), confidence, frame.ravel()], dtype=np.float32
        )


def message_size(program: Program) -> int:
    return _HEADER + 4 * len(program.skeleton)


@lru_cache(maxsize=64)
def host_step(program: Program) -> HostStep:
    @jax.jit
    def step(variables: Variables, state: Array, message: Array) -> tuple[Array, Array]:
        fps, lookahead, remove_tremor, strength, max_gap, seconds, arrives = message[:_HEADER]
        settings = Settings(fps, lookahead.astype(int), remove_tremor > 0, strength, max_gap)
        confidence, frame = jnp.split(message[_HEADER:], [len(program.skeleton)])
        return flat_advance(
            program,
            variables,
            settings,
            state,
            frame.reshape(-1, 3),
            confidence,
            seconds,
            arrives > 0,
        )

    return step
