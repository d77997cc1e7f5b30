"""The pmapped steps. Each clip has its own key, so the number of devices changes no result."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array

from stgae_jax.interface import BATCH_AXES, Clip, Method, Variables
from stgae_jax.motion.geometry import random_axes
from stgae_jax.nn.layers import convolutions_in
from stgae_jax.training.batches import GENERATOR, Batch, microbatches_of
from stgae_jax.training.config import Config, TrainConfig

CLIPS, DEVICES = BATCH_AXES


class TrainState(NamedTuple):
    variables: Variables
    optimiser: optax.OptState
    # False from the first step whose loss or gradient was not finite. That step, and all that
    # follow, change nothing, so the host need not wait for each loss.
    healthy: Array


class Examples(NamedTuple):
    given: Any
    target: Any
    key: Array | None  # for dropout, in training


class Steps(NamedTuple):
    train: Callable[[TrainState, Batch, int, float], tuple[TrainState, Array]]
    """state, batch, phase, learning rate -> state, loss."""

    validate: Callable[[Variables, Batch, int], Array]
    """variables, batch, phase -> loss."""


def make_optimiser(config: TrainConfig) -> optax.GradientTransformation:
    """At a learning rate of 1: the step scales the updates."""
    if config.optimiser == "muon":
        rule = optax.contrib.muon(1.0, consistent_rms=0.2, adam_b1=config.momentum, adam_b2=0.99)
    else:
        rule = optax.adam(1.0, config.momentum)
    if config.weight_decay:
        rule = optax.chain(optax.add_decayed_weights(config.weight_decay), rule)
    return optax.chain(optax.clip_by_global_norm(config.max_gradient_norm), rule)


def initial_state(variables: Variables, config: TrainConfig) -> TrainState:
    return TrainState(variables, make_optimiser(config).init(variables["params"]), jnp.array(True))


def make_steps(method: Method, config: Config) -> Steps:
    optimiser = make_optimiser(config.train)

    def examples(batch: Batch, train: bool) -> Examples:
        def example(key: Array, clip: Clip) -> Examples:
            rotation_key, noise_key, dropout_key = jax.random.split(key, 3)
            if train and config.data.augment:
                clip = _rotated(rotation_key, clip)
            return Examples(*method.corrupt(noise_key, clip), dropout_key if train else None)

        keys = jax.random.wrap_key_data(batch.keys, impl=GENERATOR)
        chex.assert_tree_shape_prefix(batch.clips, keys.shape)
        chex.assert_shape(batch.clips.clean, (len(keys), config.data.window, None, 3))
        return jax.vmap(example)(keys, batch.clips)

    def batch_loss(variables: Variables, batch: Examples, phase: Array) -> tuple[Array, Variables]:
        def clip_loss(clip: Examples) -> tuple[Array, Variables]:
            return method.loss(variables, clip.given, clip.target, phase, clip.key)

        losses, collections = jax.vmap(clip_loss, out_axes=(0, None), axis_name=CLIPS)(batch)
        chex.assert_rank(losses, 1, custom_message="A method's loss is one number for each clip.")
        return losses.mean(), collections

    @partial(jax.pmap, axis_name=DEVICES, in_axes=(None, 0, None, None), out_axes=None)
    def train(
        state: TrainState, clips: Batch, phase: Array, learning_rate: Array
    ) -> tuple[TrainState, Array]:
        def objective(params: Any, batch: Examples) -> tuple[Array, Variables]:
            with convolutions_in(config.train.precision):
                return batch_loss(state.variables | {"params": params}, batch, phase)

        params, batch = state.variables["params"], examples(clips, True)
        gradient = partial(jax.value_and_grad(objective, has_aux=True), params)
        (loss, collections), gradients = _mean_over_microbatches(
            gradient, microbatches_of(config.train), batch
        )
        loss, gradients = jax.lax.pmean((loss, gradients), DEVICES)
        updates, optimiser_state = optimiser.update(gradients, state.optimiser, params)
        # What a phase holds fixed has no gradient, and momentum must not move it either.
        updates = jax.tree.map(lambda x, gradient: x * gradient.any(), updates, gradients)
        params = optax.apply_updates(params, optax.tree.scale(learning_rate, updates))

        healthy = state.healthy & jnp.isfinite(loss + optax.tree.norm(gradients))
        stepped = TrainState(collections | {"params": params}, optimiser_state, healthy)
        # `where` would broadcast a collection that came back in another shape.
        chex.assert_trees_all_equal_shapes(stepped, state)
        return optax.tree.where(healthy, stepped, state._replace(healthy=healthy)), loss

    @partial(jax.pmap, axis_name=DEVICES, in_axes=(None, 0, None), out_axes=None)
    def validate(variables: Variables, clips: Batch, phase: Array) -> Array:
        loss, _ = batch_loss(variables, examples(clips, False), phase)
        return jax.lax.pmean(loss, DEVICES)

    return Steps(train, validate)


def _mean_over_microbatches(
    function: Callable[..., Any], microbatches: int, batch: Examples
) -> Any:
    if microbatches == 1:
        return function(batch)
    parts = jax.tree.map(lambda x: x.reshape(microbatches, -1, *x.shape[1:]), batch)
    return jax.tree.map(lambda x: x.mean(0), jax.lax.map(function, parts))


def _rotated(key: Array, clip: Clip) -> Clip:
    axes, centre = random_axes(key), clip.clean.mean((0, 1))
    clean, tracked = jax.tree.map(
        lambda x: centre + (x - centre) @ axes, (clip.clean, clip.tracked)
    )
    return clip._replace(clean=clean, tracked=tracked)
