import asyncio
import os
import sys
from dataclasses import replace

import numpy as np
import pytest

import stgae_jax as sj
from stgae_jax.models.programs import load_program
from stgae_jax.server.compiler import Compiler
from stgae_jax.stream.step import message


@pytest.fixture(scope="module")
def live():
    return sj.load(skeleton="mediapipe21", fps=30, lookahead=0)


@pytest.fixture
def children(monkeypatch):
    """Give a list that grows by each process that compiles."""
    started, start = [], asyncio.create_subprocess_exec

    async def start_and_note(*words, **options):
        started.append(await start(*words, **options))
        return started[-1]

    monkeypatch.setattr(asyncio, "create_subprocess_exec", start_and_note)
    return started


async def ask_and_leave(compiler, programs, children):
    """Ask for each program, and leave once the first is being compiled."""
    clients = [asyncio.create_task(compiler.batcher_for(program)) for program in programs]
    while not children:
        await asyncio.sleep(0.01)
    for client in clients:
        client.cancel()
    await asyncio.wait(clients)


def test_a_compile_that_has_begun_outlasts_its_client(live, children):
    async def come_back():
        compiler = Compiler(live.variables)
        await ask_and_leave(compiler, [live.program, replace(live.program, depth=9)], children)
        await compiler.batcher_for(live.program)

    asyncio.run(come_back())
    assert [child.returncode for child in children] == [0]


@pytest.mark.skipif(sys.platform != "linux", reason="only there has a thread its own priority")
def test_only_compiling_and_loading_give_way(live, children, monkeypatch):
    policies = []

    def load_and_note(code):
        policies.append(os.sched_getscheduler(0))
        return load_program(code)

    async def note_policies():
        compiler = Compiler(live.variables)
        await ask_and_leave(compiler, [live.program], children)
        policies.append(os.sched_getscheduler(children[0].pid))
        await compiler.batcher_for(live.program)
        policies.append(await asyncio.to_thread(os.sched_getscheduler, 0))

    monkeypatch.setattr("stgae_jax.server.compiler.load_program", load_and_note)
    asyncio.run(note_policies())
    assert policies == [os.SCHED_IDLE, os.SCHED_IDLE, os.sched_getscheduler(0)]


def test_a_compile_ends_with_the_server(live, children):
    asyncio.run(ask_and_leave(Compiler(live.variables), [live.program], children))
    (child,) = children
    assert child.returncode not in (None, 0)


def test_a_failed_compile_is_logged_and_tried_again(live, children, capsys):
    async def ask_twice():
        compiler = Compiler(variables={})
        for _ in range(2):
            with pytest.raises(sj.InputError, match="Its log says why"):
                await compiler.batcher_for(live.program)

    asyncio.run(ask_twice())
    assert len(children) == capsys.readouterr().err.count("Traceback") == 2


def test_a_restarted_server_takes_its_step_from_the_cache(live, hand, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))

    async def first_reply():
        batcher = await Compiler(live.variables).batcher_for(live.program)
        sent = message(live.settings, hand[0], np.ones(21), 1 / 30, True)
        return (await batcher.step(batcher.first_state, sent))[1]

    before = asyncio.run(first_reply())
    (entry,) = tmp_path.iterdir()
    written = entry.stat().st_mtime_ns
    np.testing.assert_array_equal(asyncio.run(first_reply()), before)
    np.testing.assert_allclose(before[:, :3], hand[0], atol=0.5)
    assert list(tmp_path.iterdir()) == [entry] and entry.stat().st_mtime_ns == written
