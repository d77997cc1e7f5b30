"""Compiling a skeleton's step without holding up the clients that are being served.

In a thread, tracing would take turns with them, and XLA would take their cores. So another process
does both at the lowest priority, and hands back machine code.
"""

import asyncio
import json
import os
import platform
import sys
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from stgae_jax.errors import InputError
from stgae_jax.interface import Variables
from stgae_jax.models.programs import kept
from stgae_jax.motion.skeleton import Skeleton, described
from stgae_jax.records import flattened
from stgae_jax.registry import stored_config
from stgae_jax.server.batcher import Batcher, compiled_steps, row_width
from stgae_jax.stream.step import Program, state_size

_MOST_KEPT = 32


class Compiler:
    def __init__(self, variables: Variables) -> None:
        self._variables = variables
        self._batchers: dict[Program, Batcher] = {}
        self._lock = asyncio.Lock()
        # JAX sets up LAPACK when it compiles a call to it, which machine code would skip.
        jax.jit(jnp.linalg.cholesky).lower(np.eye(2))

    async def batcher_for(self, program: Program) -> Batcher:
        if program not in self._batchers:
            async with self._lock:
                if program not in self._batchers:
                    print(f"Compiling for {described(program.skeleton)}.", file=sys.stderr)
                    work = self._load, await self._compile(program)
                    self._batchers[program] = await asyncio.to_thread(*work)
        # The newest use goes last, and the oldest is dropped.
        batcher = self._batchers[program] = self._batchers.pop(program)
        if len(self._batchers) > _MOST_KEPT:
            del self._batchers[next(iter(self._batchers))]
        return batcher

    async def _compile(self, program: Program) -> bytes:
        request = {
            "method": program.config.method,
            "config": flattened(program.config),
            "skeleton": asdict(program.skeleton),
            "depth": program.depth,
            "window": program.window,
            "variables": jax.tree.map(lambda x: json.dumps(x.shape), self._variables),
        }
        pipe = asyncio.subprocess.PIPE
        environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        child = await asyncio.create_subprocess_exec(
            sys.executable,
            "-P",
            "-m",
            __name__,
            stdin=pipe,
            stdout=pipe,
            stderr=pipe,
            env=environment,
        )
        with suppress(AttributeError, OSError):  # Windows has no such call
            os.setpriority(os.PRIO_PROCESS, child.pid, 19)
        try:
            answer, complaint = await child.communicate(json.dumps(request).encode())
        finally:
            if child.returncode is None:
                child.kill()
                await child.wait()
        if child.returncode:
            print(complaint.decode(errors="replace"), file=sys.stderr)
            raise InputError("The server could not prepare this skeleton. Its log says why.")
        return answer

    def _load(self, answer: bytes) -> Batcher:
        sizes, _, code = answer.partition(b"\n")
        given, made = jax.tree.structure(((self._variables, 0), {})), jax.tree.structure((0, 0))
        steps = deserialize_and_load(code, given, made, execution_devices=jax.devices()[:1])
        return Batcher(steps, self._variables, json.loads(sizes))


def _answer_request() -> None:
    request, settings = json.load(sys.stdin), dict(jax.config.values)
    folder = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    # A program from JAX's own cache loses its kernels when it is serialised again.
    jax.config.update("jax_enable_compilation_cache", False)
    if not (folder and Path(folder).is_dir()):
        sys.stdout.buffer.write(_machine_code(request))
        return
    # A home folder may be shared by machines with other processors.
    processor = platform.machine(), np.show_config("dicts")["SIMD Extensions"]
    about = request, processor, jax.devices()[0].device_kind, os.environ.get("XLA_FLAGS")
    sys.stdout.buffer.write(kept(Path(folder), about, lambda: _machine_code(request)))


def _machine_code(request: dict[str, Any]) -> bytes:
    """After a line with the sizes that `Batcher` needs."""
    config = stored_config(request["method"], request["config"])
    window = request["window"] and tuple(request["window"])
    program = Program(config, Skeleton(**request["skeleton"]), request["depth"], window)
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(json.loads(x), np.float32), request["variables"]
    )
    code = serialize(compiled_steps(program, shapes))[0]
    sizes = json.dumps([state_size(program), row_width(program)])
    return f"{sizes}\n".encode() + code


if __name__ == "__main__":
    _answer_request()
