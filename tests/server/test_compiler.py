import asyncio

import numpy as np

import stgae_jax as sj
from stgae_jax.server.compiler import Compiler
from stgae_jax.stream.step import message


def test_a_restarted_server_takes_its_step_from_the_cache(hand, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    live = sj.load(skeleton="mediapipe21", fps=30, lookahead=0)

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
