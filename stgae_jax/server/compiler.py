"""Compiling a skeleton's step without holding up the clients that are being served.

Tracing is Python, and in a thread it would take turns with them. So another process traces, and
hands back the exported function. XLA's own work lets go of the interpreter, and runs in a thread.
"""

import asyncio
import json
import os
import sys
from dataclasses import asdict

import jax
import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.inference.causal import Program, host_step, message_size, state_size
from stgae_jax.interface import Variables
from stgae_jax.motion.skeleton import Skeleton, described
from stgae_jax.records import flattened
from stgae_jax.registry import stored_config
from stgae_jax.server.batcher import Batcher

_MOST_KEPT = 32


class Compiler:
    def __init__(self, variables: Variables) -> None:
        self._variables = variables
        self._batchers: dict[Program, Batcher] = {}
        self._lock = asyncio.Lock()

    async def batcher_for(self, program: Program) -> Batcher:
        if program not in self._batchers:
            async with self._lock:
                if program not in self._batchers:
                    print(f"Compiling for {described(program.skeleton)}.", file=sys.stderr)
                    work = self._compile, program, await self._trace(program)
                    self._batchers[program] = await asyncio.to_thread(*work)
        # The newest use goes last, and the oldest is dropped.
        batcher = self._batchers[program] = self._batchers.pop(program)
        if len(self._batchers) > _MOST_KEPT:
            del self._batchers[next(iter(self._batchers))]
        return batcher

    async def _trace(self, program: Program) -> bytes:
        request = {
            "method": program.config.method,
            "config": flattened(program.config),
            "skeleton": asdict(program.skeleton),
            "depth": program.depth,
            "window": program.window,
            "variables": jax.tree.map(lambda x: json.dumps(x.shape), self._variables),
        }
        pipe = asyncio.subprocess.PIPE
        tracer = await asyncio.create_subprocess_exec(
            sys.executable, "-P", "-m", __name__, stdin=pipe, stdout=pipe, stderr=pipe
        )
        try:
            exported, complaint = await tracer.communicate(json.dumps(request).encode())
        finally:
            if tracer.returncode is None:
                tracer.kill()
                await tracer.wait()
        if tracer.returncode:
            print(complaint.decode(errors="replace"), file=sys.stderr)
            raise InputError("The server could not prepare this skeleton. Its log says why.")
        return exported

    def _compile(self, program: Program, serialised: bytes) -> Batcher:
        return Batcher(program, jax.export.deserialize(bytearray(serialised)).call, self._variables)


def _trace_request() -> None:
    if hasattr(os, "nice"):
        os.nice(10)
    request = json.load(sys.stdin)
    config = stored_config(request["method"], request["config"])
    window = request["window"] and tuple(request["window"])
    program = Program(config, Skeleton(**request["skeleton"]), request["depth"], window)
    shapes = request["variables"], f"[{state_size(program)}]", f"[{message_size(program)}]"
    arguments = jax.tree.map(lambda x: jax.ShapeDtypeStruct(json.loads(x), np.float32), shapes)
    sys.stdout.buffer.write(jax.export.export(jax.jit(host_step(program)))(*arguments).serialize())


if __name__ == "__main__":
    _trace_request()
