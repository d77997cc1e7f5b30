"""The streams of one skeleton, stepped together.

A call into XLA costs nearly as much as a step. So the frames that come during one call all go into
the next, which runs in a thread while the event loop reads and writes. No frame waits for company.

A step takes one hand's state and a message, which is its next frame, and returns the next state and
a reply with the cleaned frame. `stream.step` defines these float32 arrays.
"""

import asyncio
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.interface import Variables
from stgae_jax.models.programs import jit_for_one_core
from stgae_jax.stream.step import (
    REPLY_WIDTH,
    Program,
    host_step,
    message_size,
    state_size,
)
from stgae_jax.system import usable_cores

_BATCH_SIZE = 8  # the most steps in one call into XLA


class StepRequest(NamedTuple):
    """One hand's step that waits for its turn, and the future that gets its state and reply."""

    state: np.ndarray
    message: np.ndarray
    result: asyncio.Future[tuple[np.ndarray, np.ndarray]]


def compiled_steps(program: Program, variables: Variables) -> jax.stages.Compiled:
    """Compile a function `variables, rows -> states, replies` that steps a batch of hands.

    A row is a flag that is 1 if the row is in use, then a state, then a message. Rows that are not
    in use are skipped. Only the shapes of `variables` count here.
    """
    step = host_step(program)

    def steps(variables: Variables, rows: Array) -> tuple[Array, Array]:
        def step_row(row: Array) -> tuple[Array, Array]:
            used, state, message = jnp.split(row, (1, 1 + state_size(program)))
            idle = state, jnp.zeros((len(program.skeleton), REPLY_WIDTH), jnp.float32)
            return jax.lax.cond(used[0], lambda: step(variables, state, message), lambda: idle)

        return jax.lax.map(step_row, rows)

    width = 1 + state_size(program) + message_size(program)
    rows = jax.ShapeDtypeStruct((_BATCH_SIZE, width), np.float32)
    return jit_for_one_core(steps).lower(variables, rows).compile()


class Batcher:
    """A queue of steps for one compiled program, which runs those that wait in batches.

    Attributes:
        first_state: The state with which each new stream starts.
    """

    def __init__(self, steps: jax.stages.Compiled, variables: Variables) -> None:
        """Take the result of `compiled_steps`, and warm it up with one run."""
        self._steps, self._variables = steps, variables
        (_, rows), _ = steps.args_info
        self._width = rows.shape[1]
        self._requests: list[StepRequest] = []
        self._workers: set[asyncio.Task] = set()
        self._most_workers = usable_cores()  # more than XLA has threads, so that it never waits
        state, _ = self._run([])[0]
        self.first_state = np.zeros_like(state)

    async def step(self, state: np.ndarray, message: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Queue one hand's step, wait until it has run, and return the next state and the reply."""
        request = StepRequest(state, message, asyncio.get_running_loop().create_future())
        self._requests.append(request)
        self._workers = {worker for worker in self._workers if not worker.done()}
        if len(self._workers) < self._most_workers:
            self._workers.add(asyncio.create_task(self._work()))
        return await request.result

    async def _work(self) -> None:
        """Run batches in a thread until the queue is empty, and give each request its result."""
        while self._requests:
            requests = self._requests[:_BATCH_SIZE]
            self._requests = self._requests[_BATCH_SIZE:]
            try:
                results = await asyncio.to_thread(self._run, requests)
                for request, result in zip(requests, results, strict=False):
                    if not request.result.done():  # its client may have left
                        request.result.set_result(result)
            except Exception as error:
                for request in requests:
                    if not request.result.done():
                        request.result.set_exception(error)

    def _run(self, requests: list[StepRequest]) -> list[tuple[np.ndarray, np.ndarray]]:
        """Run one batch, and return a state and a reply for every row. The requests' come first."""
        rows = np.empty((_BATCH_SIZE, self._width), np.float32)
        rows[:, 0] = 0  # not in use
        for row, request in zip(rows, requests, strict=False):
            np.concatenate([np.ones(1, np.float32), request.state, request.message], out=row)
        states, replies = self._steps(self._variables, rows)
        return list(zip(np.asarray(states), np.asarray(replies), strict=True))
