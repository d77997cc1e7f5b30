"""Compiling a skeleton's step without holding up the clients that are being served.

In a thread, tracing would take turns with them, and XLA would take their cores. So another process
does both at the lowest priority, and hands back machine code. Loading that takes half a second of a
core, so it gives way to the clients too.
"""

import asyncio
import os
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import jax

from stgae_jax.errors import InputError
from stgae_jax.interface import Variables
from stgae_jax.models.programs import keeping_programs, load_program, machine_code, set_up_lapack
from stgae_jax.motion.skeleton import described
from stgae_jax.server.batcher import Batcher, compiled_steps
from stgae_jax.stream.step import Program

_MOST_KEPT = 32  # compiled programs
_LOWEST_PRIORITY = 19  # as a nice value
_THIS_THREAD = 0  # what Linux's scheduler takes for the caller's own id


class Compiler:
    """A cache of the batchers that were used last, which compiles a missing one at a time."""

    def __init__(self, variables: Variables) -> None:
        self._variables = variables
        self._batchers: dict[Program, Batcher] = {}
        self._turn = asyncio.Lock()
        self._loader = ThreadPoolExecutor(1, initializer=_give_way, initargs=(_THIS_THREAD,))
        set_up_lapack()  # it imports SciPy, which would hold up clients later

    async def batcher_for(self, program: Program) -> Batcher:
        """Return the program's batcher, which may have to be compiled first.

        If the caller is cancelled, a compile that has begun goes on until the event loop ends. One
        that still waits for its turn is dropped, so clients that have left build up no queue.
        """
        if program not in self._batchers:
            await self._turn.acquire()
            # The event loop's own reference to a task is weak.
            self._adding = asyncio.create_task(self._add(program))
            self._adding.add_done_callback(lambda _: self._turn.release())
            await asyncio.shield(self._adding)
        if program not in self._batchers:
            raise InputError("The server could not prepare this skeleton. Its log says why.")
        # The newest use goes last.
        batcher = self._batchers[program] = self._batchers.pop(program)
        return batcher

    async def _add(self, program: Program) -> None:
        """Compile and load a program's batcher. If too many are kept, drop the longest unused."""
        if program not in self._batchers and (code := await self._compile(program)):
            steps = await asyncio.wrap_future(self._loader.submit(load_program, code))
            # Not in the loader: threads that XLA starts for a first run would inherit its priority.
            self._batchers[program] = await asyncio.to_thread(Batcher, steps, self._variables)
        if len(self._batchers) > _MOST_KEPT:
            del self._batchers[next(iter(self._batchers))]

    async def _compile(self, program: Program) -> bytes | None:
        """Compile a step in a child process, and return its machine code, or log why it failed."""
        print(f"Compiling for {described(program.skeleton)}.", file=sys.stderr)
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), self._variables)
        command = sys.executable, "-P", "-m", __name__  # this runs `_answer_request`
        pipe = asyncio.subprocess.PIPE
        environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        child = await asyncio.create_subprocess_exec(
            *command, stdin=pipe, stdout=pipe, stderr=pipe, env=environment
        )
        _give_way(child.pid)
        try:
            code, complaint = await child.communicate(pickle.dumps((program, shapes)))
        finally:
            if child.returncode is None:
                child.kill()
                await child.wait()
        if child.returncode:
            print(complaint.decode(errors="replace"), file=sys.stderr)
            return None
        return code


def _give_way(process: int) -> None:
    """Let a process, or on Linux `_THIS_THREAD`, run only when nothing else needs the core."""
    with suppress(OSError):
        if sys.platform == "linux":
            # Unlike a merely nice task, this one leaves its core counted as free for the others.
            os.sched_setscheduler(process, os.SCHED_IDLE, os.sched_param(0))
        elif sys.platform != "win32" and process != _THIS_THREAD:
            os.setpriority(os.PRIO_PROCESS, process, _LOWEST_PRIORITY)


def _answer_request() -> None:
    """Read a pickled program from standard input, and write its machine code to standard output.

    This is all that the child process does. The code comes from the cache if it is there.
    """
    program, shapes = pickle.load(sys.stdin.buffer)
    cache_key = program.config.method, program, shapes
    with keeping_programs():
        sys.stdout.buffer.write(machine_code(cache_key, lambda: compiled_steps(program, shapes)))


if __name__ == "__main__":
    _answer_request()
