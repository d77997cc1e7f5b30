"""The released STGAE against a matrix product, and a stream against that network."""

from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from timing import Row, fastest, noisy_hand

import stgae_jax as sj
from stgae_jax.datasets.windows import Sequence, Windows
from stgae_jax.methods.stgae.method import with_remainders
from stgae_jax.methods.stgae.network import STGAE
from stgae_jax.models.options import checked_options
from stgae_jax.models.programs import with_cpu_options
from stgae_jax.models.weights import Model
from stgae_jax.pipeline.loading import make_denoiser
from stgae_jax.training.batches import on_local_devices, run_key, training_batches
from stgae_jax.training.config import load_config
from stgae_jax.training.step import initial_state, make_steps

FLOPS, PUSHES = 7.5e9, 100
CONFIG = load_config(Path(__file__).parents[2] / "configs" / "released.py", {})


def rows() -> Iterator[Row]:
    """Yield the times of STGAE's forward pass and train step, and of a stream's push."""
    rng, skeleton = np.random.default_rng(0), sj.Skeleton.named("nyu36")
    method, network = CONFIG.model.build(skeleton), STGAE(CONFIG.model, skeleton)
    variables = jax.jit(method.init)(run_key(CONFIG.train, "init"))
    clips = jax.device_put(rng.normal(0, 50, (32, 36, 36, 3)).astype(np.float32))
    side = round((FLOPS / 2) ** (1 / 3))
    matrix, square = jax.device_put(np.ones((side, side), np.float32)), jax.jit(lambda x: x @ x)

    def product() -> None:
        square(matrix).block_until_ready()

    batched = jax.jit(jax.vmap(network.apply, (None, 0)))
    times = fastest(lambda: batched(variables, clips).block_until_ready(), product, rounds=15)
    yield Row("released network, 32 x 36 x 36", "a matrix product of 7.5 GFLOP", *times)

    # The authors' file is not ours to ship, so these weights take the form that it is read into.
    stored = Model(CONFIG.model, with_remainders(variables), skeleton)
    loaded = jax.jit(jax.vmap(make_denoiser(stored, checked_options(stored, None, None))))
    times = fastest(lambda: loaded(clips).block_until_ready(), product, rounds=15)
    yield Row("the same through sj.load", "the same product", *times)

    windows = Windows([Sequence(np.reshape(clips, (1, -1, 36, 3)), skeleton, 30)], 36)
    ((_, batch),) = training_batches(windows, CONFIG.train, [0])
    state = on_local_devices(initial_state(variables, CONFIG.train))
    step = with_cpu_options(make_steps(method, CONFIG).train)
    times = fastest(lambda: jax.block_until_ready(step(state, batch, 1, 0.01)), product)
    yield Row("its train step", "the same product", *times)

    stream, frames = sj.Stream("mediapipe21", 30), noisy_hand(PUSHES, 30)
    single, window = jax.jit(network.apply), np.asarray(clips[0])
    times = fastest(
        lambda: [stream.push(frame) for frame in frames],
        lambda: [np.asarray(single(variables, window)) for _ in frames],
        rounds=3,
    )
    yield Row("Stream.push", "the released network on one window", *np.divide(times, PUSHES))
