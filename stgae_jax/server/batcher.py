"""The streams of one skeleton, stepped together.

A call into XLA costs nearly as much as a step. So the frames that come during one call all go into
the next, which runs in a thread while the event loop reads and writes. No frame waits for company.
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

_TOGETHER = 8


class StepRequest(NamedTuple):
    state: np.ndarray
    message: np.ndarray
    result: asyncio.Future[tuple[np.ndarray, np.ndarray]]


def compiled_steps(program: Program, variables: Variables) -> jax.stages.Compiled:
    """Compile `variables, rows -> states, replies`. Only the shapes of `variables` count here.

    A row holds whether it is in use, a state, and a message.
    """
    step = host_step(program)

    def steps(variables: Variables, rows: Array) -> tuple[Array, Array]:
        def one(row: Array) -> tuple[Array, Array]:
            used, state, message = jnp.split(row, (1, 1 + state_size(program)))
            idle = state, jnp.zeros((len(program.skeleton), REPLY_WIDTH), jnp.float32)
            return jax.lax.cond(used[0], lambda: step(variables, state, message), lambda: idle)

        return jax.lax.map(one, rows)

    width = 1 + state_size(program) + message_size(program)
    rows = jax.ShapeDtypeStruct((_TOGETHER, width), np.float32)
    return jit_for_one_core(steps).lower(variables, rows).compile()


class Batcher:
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
        """The next state, and the reply."""
        request = StepRequest(state, message, asyncio.get_running_loop().create_future())
        self._requests.append(request)
        self._workers = {worker for worker in self._workers if not worker.done()}
        if len(self._workers) < self._most_workers:
            self._workers.add(asyncio.create_task(self._work()))
        return await request.result

    async def _work(self) -> None:
        while self._requests:
            requests, self._requests = self._requests[:_TOGETHER], self._requests[_TOGETHER:]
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
        rows = np.empty((_TOGETHER, self._width), np.float32)
        rows[:, 0] = 0
        for row, request in zip(rows, requests, strict=False):
            np.concatenate([np.ones(1, np.float32), request.state, request.message], out=row)
        return list(zip(*map(np.asarray, self._steps(self._variables, rows)), strict=True))
