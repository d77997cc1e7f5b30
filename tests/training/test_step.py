"""The train step refuses shapes that broadcasting would let through."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from stgae_jax import Skeleton
from stgae_jax.interface import Clip, Method, Tracking
from stgae_jax.training.batches import GENERATOR, Batch
from stgae_jax.training.config import load_config
from stgae_jax.training.step import initial_state, make_steps

KEY = jax.random.key(0, impl=GENERATOR)
STATISTICS = {"mean": jnp.zeros(3)}


def trace_step(root, frames=36, loss_shape=(), statistics=STATISTICS):
    def loss(variables, *_):
        return jnp.full(loss_shape, variables["params"]), {"batch_stats": statistics}

    config = load_config(root / "configs/paper.py", {"train.optimiser": "adam"})
    method = Method(None, lambda key, clip: (clip.clean, clip.clean), loss, None)
    state = initial_state({"params": jnp.ones(()), "batch_stats": STATISTICS}, config.train)
    clips = Clip(np.ones((1, 2, frames, 14, 3)), np.full((1, 2), 30.0))
    batch = Batch(clips, jax.random.key_data(jax.random.split(KEY, (1, 2))))
    return jax.eval_shape(make_steps(method, config).train, state, batch, 0, 0.1)


@pytest.mark.parametrize(
    ("fault", "check"),
    [
        ({"frames": 35}, "assert_shape"),
        ({"loss_shape": (36,)}, "one number for each clip"),
        ({"statistics": {"mean": jnp.zeros(1)}}, "assert_trees_all_equal_shapes"),
    ],
)
def test_a_wrong_shape_is_caught_in_the_step(root, fault, check):
    assert trace_step(root)[1].shape == ()
    with pytest.raises(AssertionError, match=check):
        trace_step(root, **fault)


@pytest.mark.parametrize("name", ["default", "live", "paper", "dgnn"])
def test_a_denoisers_loss_refuses_a_truth_of_one_frame(root, name):
    method = load_config(root / f"configs/{name}.py", {}).model.build(Skeleton.named("nyu14"))
    joints = np.ones((32, 14, 3))
    tracking = Tracking(joints, np.zeros((32, 14), bool), 30.0, False)
    with pytest.raises(AssertionError, match=r"loss\(clean\)"):
        method.loss({}, tracking, joints[:1], 0, None)
