"""The compiled training step and validation step, which `loop.py` calls once for each batch.

A `Method` works on a single clip. Here it is vmapped over a device's clips and pmapped over the
devices. Noise is added inside the step. Each clip has its own random key, so the number of devices
changes no result beyond rounding.
"""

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

CLIP_AXIS, DEVICE_AXIS = BATCH_AXES

_MUON_UPDATE_RMS = 0.2  # Muon scales each matrix's update to this root mean square
_MUON_ADAM_B2 = 0.99  # the second moment's decay for the parameters that Muon leaves to Adam


class TrainState(NamedTuple):
    """This is everything that a training step changes.

    Attributes:
        variables: the model's Flax collections.
        optimiser: the optimiser's state.
        healthy: False from the first step whose loss or gradient was not finite. That step and all
            later ones change nothing else, so the host need not wait for each loss.
    """

    variables: Variables
    optimiser: optax.OptState
    healthy: Array


class Examples(NamedTuple):
    """These are the arguments of a method's loss, for one clip or stacked for several."""

    inputs: Any  # what the model is given, such as a noisy `Tracking`
    target: Any  # what it should make of that
    key: Array | None  # for dropout in training, and None in validation


class Steps(NamedTuple):
    """These are the two pmapped functions that train and validate one method on one skeleton."""

    train: Callable[[TrainState, Batch, int, float], tuple[TrainState, Array]]
    """Takes the state, a batch, the phase and the learning rate. Returns the new state and loss."""

    validate: Callable[[Variables, Batch, int], Array]
    """Takes the variables, a batch and the phase. Returns the loss."""


def make_optimiser(config: TrainConfig) -> optax.GradientTransformation:
    """Return the optimiser: gradient clipping, then any weight decay, then Adam or Muon.

    Its learning rate is 1. The training step scales the updates by the schedule's rate.
    """
    if config.optimiser == "muon":
        rule = optax.contrib.muon(
            1.0, consistent_rms=_MUON_UPDATE_RMS, adam_b1=config.momentum, adam_b2=_MUON_ADAM_B2
        )
    else:
        rule = optax.adam(1.0, b1=config.momentum)
    if config.weight_decay:
        rule = optax.chain(optax.add_decayed_weights(config.weight_decay), rule)
    return optax.chain(optax.clip_by_global_norm(config.max_gradient_norm), rule)


def initial_state(variables: Variables, config: TrainConfig) -> TrainState:
    """Return the state from which training starts: these variables, and a fresh optimiser."""
    optimiser_state = make_optimiser(config).init(variables["params"])
    return TrainState(variables, optimiser_state, healthy=jnp.array(True))


def make_steps(method: Method, config: Config) -> Steps:
    """Build a method's pmapped training and validation steps. They compile on their first call."""
    optimiser = make_optimiser(config.train)

    def make_examples(batch: Batch, train: bool) -> Examples:
        """Turn one device's clean clips into the inputs and targets of the method's loss."""

        def make_example(key: Array, clip: Clip) -> Examples:
            """Corrupt one clip, after turning it at random if training asks for augmentation."""
            rotation_key, noise_key, dropout_key = jax.random.split(key, 3)
            if train and config.data.augment:
                clip = _randomly_rotated(rotation_key, clip)
            inputs, target = method.corrupt(noise_key, clip)
            return Examples(inputs, target, dropout_key if train else None)

        keys = jax.random.wrap_key_data(batch.keys, impl=GENERATOR)
        chex.assert_tree_shape_prefix(batch.clips, keys.shape)
        chex.assert_shape(batch.clips.clean, (len(keys), config.data.window, None, 3))
        return jax.vmap(make_example)(keys, batch.clips)

    def mean_loss(
        variables: Variables, examples: Examples, phase: Array
    ) -> tuple[Array, Variables]:
        """Return the examples' mean loss, and updated collections such as batch statistics."""

        def clip_loss(example: Examples) -> tuple[Array, Variables]:
            return method.loss(variables, example.inputs, example.target, phase, example.key)

        losses, collections = jax.vmap(clip_loss, out_axes=(0, None), axis_name=CLIP_AXIS)(examples)
        chex.assert_rank(losses, 1, custom_message="A method's loss is one number for each clip.")
        return losses.mean(), collections

    @partial(jax.pmap, axis_name=DEVICE_AXIS, in_axes=(None, 0, None, None), out_axes=None)
    def train(
        state: TrainState, batch: Batch, phase: Array, learning_rate: Array
    ) -> tuple[TrainState, Array]:
        """Take one optimiser step, and return the new state and the batch's mean loss.

        If the loss or the gradient is not finite, now or earlier, return the old state marked as
        unhealthy.
        """

        def objective(params: Any, examples: Examples) -> tuple[Array, Variables]:
            """Return `mean_loss` as a function of the parameters, in the configured precision."""
            with convolutions_in(config.train.precision):
                return mean_loss(state.variables | {"params": params}, examples, phase)

        params = state.variables["params"]
        examples = make_examples(batch, train=True)
        loss_and_gradients = partial(jax.value_and_grad(objective, has_aux=True), params)
        (loss, collections), gradients = _mean_over_microbatches(
            loss_and_gradients, microbatches_of(config.train), examples
        )
        loss, gradients = jax.lax.pmean((loss, gradients), DEVICE_AXIS)
        updates, optimiser_state = optimiser.update(gradients, state.optimiser, params)
        # A parameter that this phase holds fixed has no gradient, and momentum must not move it.
        updates = jax.tree.map(lambda update, gradient: update * gradient.any(), updates, gradients)
        params = optax.apply_updates(params, optax.tree.scale(learning_rate, updates))

        healthy = state.healthy & jnp.isfinite(loss + optax.tree.norm(gradients))
        stepped = TrainState(collections | {"params": params}, optimiser_state, healthy)
        # `where` would broadcast a collection that came back in another shape.
        chex.assert_trees_all_equal_shapes(stepped, state)
        return optax.tree.where(healthy, stepped, state._replace(healthy=healthy)), loss

    @partial(jax.pmap, axis_name=DEVICE_AXIS, in_axes=(None, 0, None), out_axes=None)
    def validate(variables: Variables, batch: Batch, phase: Array) -> Array:
        """Return the batch's mean loss over all devices, with no dropout or augmentation."""
        loss, _ = mean_loss(variables, make_examples(batch, train=False), phase)
        return jax.lax.pmean(loss, DEVICE_AXIS)

    return Steps(train, validate)


def _mean_over_microbatches(
    function: Callable[..., Any], microbatches: int, examples: Examples
) -> Any:
    """Apply a function to equal parts of the examples in turn, and average all that it returns."""
    if microbatches == 1:
        return function(examples)
    parts = jax.tree.map(lambda x: x.reshape(microbatches, -1, *x.shape[1:]), examples)
    return jax.tree.map(lambda x: x.mean(0), jax.lax.map(function, parts))


def _randomly_rotated(key: Array, clip: Clip) -> Clip:
    """Rotate a clip at random about its centre, and mirror it half of the time.

    A tracker's output for the clip, if it has one, moves with it.
    """
    rotation = random_axes(key)
    centre = clip.clean.mean((0, 1))
    clean, tracked = jax.tree.map(
        lambda x: centre + (x - centre) @ rotation, (clip.clean, clip.tracked)
    )
    return clip._replace(clean=clean, tracked=tracked)
