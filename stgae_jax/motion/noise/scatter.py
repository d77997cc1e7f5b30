"""Noise that is there all the time."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.motion.geometry import direction, rotate
from stgae_jax.motion.noise.draws import coloured, episodes, log_uniform, with_colour
from stgae_jax.motion.shapes import Motion
from stgae_jax.motion.skeleton import Skeleton, ancestry, anchors, parent_or_self


def hiss(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """A good tracker: light white noise."""
    size_key, noise_key = jax.random.split(key)
    return joints + log_uniform(size_key, (0.15, 1.5)) * jax.random.normal(noise_key, joints.shape)


def jitter(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """A camera: worse along one axis, partly shared by the whole hand, with spikes."""
    keys = jax.random.split(key, 4)
    size, shared, own_depth, shared_depth, spikes, spike = log_uniform(
        keys[0], (0.8, 4.5), (0.15, 1.2), (1, 3), (1.5, 6), (0.001, 0.04), (12, 50)
    )
    noise = _camera_noise(keys[1], joints, size, size * shared, own_depth, shared_depth)
    spiked = jax.random.bernoulli(keys[2], spikes, (*joints.shape[:2], 1))
    return joints + noise + spiked * spike * jax.random.normal(keys[3], joints.shape)


def depth(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """One camera: 4 to 35 times the noise along its axis. It may last for some frames."""
    size_key, noise_key = jax.random.split(key)
    size, shared, ratio, hertz = log_uniform(size_key, (0.2, 1.2), (0.05, 2), (4, 35), (0.6, 60))
    noise = _camera_noise(noise_key, joints, size, size * shared, ratio, ratio)
    return joints + with_colour(noise, fps, hertz, 1)


def heavy_tails(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """Noise whose size has a power-law tail, for whole joints or for single coordinates."""
    keys = jax.random.split(key, 3)
    size, tail, coin = log_uniform(keys[0], (0.5, 3), (1.5, 4), (0.5, 2))
    scale = jax.random.uniform(keys[1], joints.shape, minval=1e-3) ** (-1 / tail)
    scale = jnp.where(coin < 1, scale, scale[..., :1])
    return joints + size * scale * jax.random.normal(keys[2], joints.shape)


def bursts(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """A finger or the hand is very noisy for a moment."""
    keys = jax.random.split(key, 3)
    size, rate, longest, whole = log_uniform(keys[0], (3, 25), (0.3, 3), (0.15, 1), (0.05, 1))
    during = episodes(keys[1], len(joints), skeleton, fps, rate, longest, whole)
    return joints + size * during[..., None] * jax.random.normal(keys[2], joints.shape)


def correlated(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """Noise that lasts for some frames, and adds up along each finger."""
    size_key, noise_key = jax.random.split(key)
    size, hertz, slope, root = log_uniform(size_key, (0.6, 3.5), (1, 8), (0.8, 1.6), (0.3, 1.5))
    noise = size * coloured(noise_key, joints.shape, fps, hertz, slope)
    inherited = ancestry(skeleton) * jnp.where(jnp.array(skeleton.parents) < 0, root, 1)
    return joints + inherited @ noise


def wander(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """A pose estimator: errors at every time scale, which swell when it is unsure."""
    keys = jax.random.split(key, 4)
    size, hertz, slope, inherit, swell = log_uniform(
        keys[0], (1.5, 9), (0.1, 0.8), (0.55, 1.1), (0.15, 1), (0.15, 0.7)
    )
    noise = coloured(keys[1], joints.shape, fps, hertz, slope)
    uncertainty = jnp.exp(swell * coloured(keys[2], joints.shape[:2], fps, 0.5, 1.2))
    noise *= (uncertainty * uncertainty[:, :1] ** 0.5)[..., None]
    own = jnp.eye(len(skeleton))
    noise = (own + inherit * (ancestry(skeleton) - own)) @ noise
    # A constant offset cannot be told from the hand's shape.
    return joints + size / (1 + inherit) * (noise - noise.mean(0))


def bone_drift(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """Bones grow and shrink, each alone and all together."""
    size_key, noise_key = jax.random.split(key)
    own, together, hertz = log_uniform(size_key, (0.015, 0.1), (0.005, 0.08), (0.2, 3))
    noise = coloured(noise_key, (len(joints), len(skeleton) + 1, 1), fps, hertz, 1.5)
    stretch = own * noise[:, 1:] + together * noise[:, :1]
    bones = joints - joints[:, parent_or_self(skeleton)]
    return joints + ancestry(skeleton) @ (bones * (stretch - stretch.mean(0)))


def wobble(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """A headset: a hand model with fixed bones, whose angles and place are a little unsteady."""
    size_key, noise_key = jax.random.split(key)
    bend, turn, shift, hertz, jointly = log_uniform(
        size_key, (0.004, 0.035), (0.002, 0.014), (0.2, 1.5), (3, 40), (0.05, 1)
    )
    noise = coloured(noise_key, (len(joints), len(skeleton) + 2, 3), fps, hertz, 1)
    lines, roots = ancestry(skeleton), joints[:, anchors(skeleton)]
    # The bones of the palm hardly move against each other.
    bending = (lines.sum(1) > min(2, lines.sum(1).max() - 2))[:, None]
    rotations = bend * (noise[:, 2:] + jointly * (lines @ (bending * noise[:, 2:]))) / (1 + jointly)
    bones = joints - joints[:, parent_or_self(skeleton)]
    bones = rotate(bones, bending * rotations + turn * noise[:, :1])
    return roots + lines @ bones + shift * noise[:, 1:2]


def pose_jitter(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """A hand that is fitted to each frame: its angles, pose, size or depth are unsteady."""
    keys = jax.random.split(key, 4)
    bend, turn, shift, size, deep, hertz = log_uniform(
        keys[0], (0.005, 0.07), (0.002, 0.03), (0.3, 4), (0.006, 0.06), (1, 10), (3, 30)
    )
    chances = jax.random.uniform(keys[1], (4,))
    faults = chances <= jnp.maximum(chances.min(), 0.25) + np.eye(4)[0] / 8
    # A model that seldom sees a hand shake as a whole takes all rigid motion for true.
    rigid = jax.random.bernoulli(jax.random.fold_in(key, 4), 0.4)
    bends, shakes, flickers, sways = jnp.where(rigid, np.arange(4) == 1, faults)
    noise = coloured(keys[2], (len(joints), len(skeleton) + 3, 3), fps, hertz * fps / 30, 1)
    lines, roots = ancestry(skeleton), joints[:, anchors(skeleton)]
    bending = (lines.sum(1) > min(2, lines.sum(1).max() - 2))[:, None]
    rotations = bends * bend * (lines @ (bending * noise[:, 3:])) + shakes * turn * noise[:, :1]
    bones = rotate(joints - joints[:, parent_or_self(skeleton)], rotations)
    loose = np.array(skeleton.parents)[:, None] < 0
    arms = lines @ jnp.where(loose, rotate(joints - roots, rotations), bones)
    depth = sways * deep * noise[:, 2:3, 1:2] * direction(jax.random.normal(keys[3], (3,)))
    growth = 1 + flickers * size * noise[:, 2:3, :1]
    return roots + growth * arms + shakes * shift * noise[:, 1:2] + depth


def tremor(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """The hand shakes and twists at 4-12 Hz, and the rate and strength wander."""
    keys = jax.random.split(key, 3)
    above, shift, twist, second, unsteady = log_uniform(
        keys[0], (0.6, 7.5), (1.2, 10), (0.012, 0.12), (0.01, 0.7), (0.1, 0.35)
    )
    pace, swell = jnp.tanh(coloured(keys[1], (len(joints), 2), fps, 0.25, 3)).T
    hertz = jnp.clip((4 + above) * (1 + unsteady * pace), 3.8, 0.47 * fps)
    axes = jax.random.normal(keys[2], (5, 3))
    phase = 2 * jnp.pi * jnp.cumsum(hertz) / fps + 10 * axes[4, 0]
    wave = (1 + 0.5 * swell)[:, None] * jnp.stack([jnp.sin(phase), second * jnp.cos(phase)], -1)
    pivot = joints[:, anchors(skeleton)]
    twisted = rotate(joints - pivot, (twist * wave @ direction(axes[:2]))[:, None])
    return pivot + twisted + (shift * wave @ direction(axes[2:4]))[:, None]


def _camera_noise(
    key: Array, joints: Array, own: Array, shared: Array, own_depth: Array, shared_depth: Array
) -> Array:
    """White noise for each joint and for the whole hand, each stretched along one axis."""
    frames, count, _ = joints.shape
    draws = jax.random.normal(key, (frames + 1, count + 1, 3))
    noise, axis, unevenness = draws[1:], direction(draws[0, 0]), jnp.exp(0.3 * draws[0, 1:, :1])
    along = jnp.sum(noise * axis, -1, keepdims=True) * axis
    each, whole = noise + (own_depth - 1) * along, noise + (shared_depth - 1) * along
    return own * unevenness * each[:, 1:] + shared * whole[:, :1]
