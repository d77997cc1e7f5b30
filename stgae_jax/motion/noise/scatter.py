"""Kinds of noise that are there all the time, such as jitter, drift and tremor.

Each function returns (T, N, 3) joints, in mm, with one kind of noise added. It first draws the
noise's parameters for this clip, each from a (low, high) range. `family.py` names and mixes them.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.motion.geometry import direction, rotate
from stgae_jax.motion.noise.draws import coloured, episodes, log_uniform, with_colour
from stgae_jax.motion.shapes import Motion
from stgae_jax.motion.skeleton import Skeleton, ancestry, anchors, parent_or_self

_UNEVENNESS = 0.3  # the standard deviation of the logarithm of each joint's noise level

# The chance of each fault of `pose_jitter`. The first one, unsteady angles, gets a little more.
_FAULT_CHANCE = 0.25
_EXTRA_FAULT_CHANCES = np.array([1 / 8, 0, 0, 0])
# The chance that the hand only shakes as a whole. A model that seldom sees this takes all rigid
# motion for true.
_RIGID_CHANCE = 0.4

_BASE_TREMOR_HERTZ = 4
_SLOWEST_TREMOR_HERTZ = 3.8
_FASTEST_TREMOR = 0.47  # of the frame rate, to stay under the Nyquist frequency
_TREMOR_SWELL = 0.5  # the share by which a tremor's strength rises and falls


def white_noise(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """Add light white noise to every coordinate, as a good tracker has. This kind is "hiss"."""
    size_key, noise_key = jax.random.split(key)
    size = log_uniform(size_key, (0.15, 1.5))  # mm
    return joints + size * jax.random.normal(noise_key, joints.shape)


def jitter(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """Add a camera's noise: worse along one axis, partly shared by all joints, and with spikes."""
    size_key, noise_key, spiked_key, spike_key = jax.random.split(key, 4)
    size, shared, own_depth, shared_depth, spike_chance, spike_size = log_uniform(
        size_key,
        (0.8, 4.5),  # mm for each joint
        (0.15, 1.2),  # the whole hand's noise, as a multiple of that
        (1, 3),  # how many times larger a joint's noise is in depth
        (1.5, 6),  # the same for the whole hand's
        (0.001, 0.04),  # the chance that a sample is a spike
        (12, 50),  # mm of a spike
    )
    noise = _camera_noise(noise_key, joints, size, size * shared, own_depth, shared_depth)
    spiked = jax.random.bernoulli(spiked_key, spike_chance, (*joints.shape[:2], 1))
    return joints + noise + spiked * spike_size * jax.random.normal(spike_key, joints.shape)


def depth(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """Add one camera's noise, which is many times larger along its axis and may last for frames."""
    size_key, noise_key = jax.random.split(key)
    size, shared, ratio, hertz = log_uniform(
        size_key,
        (0.2, 1.2),  # mm for each joint, across the axis
        (0.05, 2),  # the whole hand's noise, as a multiple of that
        (4, 35),  # how many times larger both are along the axis
        (0.6, 60),  # Hz above which the noise falls off
    )
    noise = _camera_noise(noise_key, joints, size, size * shared, ratio, ratio)
    return joints + with_colour(noise, fps, hertz, slope=1)


def heavy_tails(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """Add noise whose size has a power-law tail, for whole joints or for single coordinates."""
    size_key, scale_key, noise_key = jax.random.split(key, 3)
    size, tail, coin = log_uniform(
        size_key,
        (0.5, 3),  # mm
        (1.5, 4),  # the Pareto index: a lower one gives more outliers
        (0.5, 2),  # under 1, which is half of the time, each coordinate has its own scale
    )
    scale = jax.random.uniform(scale_key, joints.shape, minval=1e-3) ** (-1 / tail)
    scale = jnp.where(coin < 1, scale, scale[..., :1])
    return joints + size * scale * jax.random.normal(noise_key, joints.shape)


def bursts(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """Add strong white noise to a finger, or to the whole hand, for moments at a time."""
    size_key, episode_key, noise_key = jax.random.split(key, 3)
    size, rate, longest, whole = log_uniform(
        size_key,
        (3, 25),  # mm
        (0.3, 3),  # bursts a second
        (0.15, 1),  # seconds of the longest
        (0.05, 1),  # the chance that one takes the whole hand
    )
    during = episodes(episode_key, len(joints), skeleton, fps, rate, longest, whole)
    return joints + size * during[..., None] * jax.random.normal(noise_key, joints.shape)


def correlated(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """Add noise that lasts for some frames, and that each joint passes on to those beyond it."""
    size_key, noise_key = jax.random.split(key)
    size, hertz, slope, root_factor = log_uniform(
        size_key,
        (0.6, 3.5),  # mm for each joint
        (1, 8),  # Hz above which the noise falls off
        (0.8, 1.6),  # how steeply it does
        (0.3, 1.5),  # the root's noise, as a multiple of another joint's
    )
    noise = size * coloured(noise_key, joints.shape, fps, hertz, slope)
    inherited = ancestry(skeleton) * jnp.where(jnp.array(skeleton.parents) < 0, root_factor, 1)
    return joints + inherited @ noise


def wander(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """Add a pose estimator's errors, which come at every time scale and swell when it is unsure."""
    size_key, noise_key, swell_key, _ = jax.random.split(key, 4)
    size, hertz, slope, inherit, swell = log_uniform(
        size_key,
        (1.5, 9),  # mm
        (0.1, 0.8),  # Hz above which the noise falls off
        (0.55, 1.1),  # how steeply it does
        (0.15, 1),  # the share of a joint's noise that those beyond it get too
        (0.15, 0.7),  # the standard deviation of the logarithm of the noise's level
    )
    noise = coloured(noise_key, joints.shape, fps, hertz, slope)
    level = jnp.exp(swell * coloured(swell_key, joints.shape[:2], fps, hertz=0.5, slope=1.2))
    # Every joint also takes part in the first joint's level, so the whole hand is unsure at once.
    noise *= (level * level[:, :1] ** 0.5)[..., None]
    own = jnp.eye(len(skeleton))
    noise = (own + inherit * (ancestry(skeleton) - own)) @ noise
    # A constant offset cannot be told from the hand's shape.
    return joints + size / (1 + inherit) * (noise - noise.mean(0))


def bone_drift(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """Let the bones slowly grow and shrink about their true lengths, alone and all together."""
    size_key, noise_key = jax.random.split(key)
    own, together, hertz = log_uniform(
        size_key,
        (0.015, 0.1),  # the share of its length by which each bone varies
        (0.005, 0.08),  # the same for all bones together
        (0.2, 3),  # Hz above which the drift falls off
    )
    noise = coloured(noise_key, (len(joints), len(skeleton) + 1, 1), fps, hertz, slope=1.5)
    stretch = own * noise[:, 1:] + together * noise[:, :1]
    bones = joints - joints[:, parent_or_self(skeleton)]
    return joints + ancestry(skeleton) @ (bones * (stretch - stretch.mean(0)))


def wobble(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """Add a headset's noise: bones keep their lengths, but angles and place are a bit unsteady."""
    size_key, noise_key = jax.random.split(key)
    bend, turn, shift, hertz, inherit = log_uniform(
        size_key,
        (0.004, 0.035),  # radians of each finger bone
        (0.002, 0.014),  # radians of the whole hand
        (0.2, 1.5),  # mm of the whole hand
        (3, 40),  # Hz above which the noise falls off
        (0.05, 1),  # how much of a bone's turn the bones beyond it share
    )
    noise = coloured(noise_key, (len(joints), len(skeleton) + 2, 3), fps, hertz, slope=1)
    turn_noise, shift_noise, bone_noise = noise[:, :1], noise[:, 1:2], noise[:, 2:]

    ancestors = ancestry(skeleton)
    bendable = _finger_bones(ancestors)
    inherited = ancestors @ (bendable * bone_noise)
    bends = bend * (bone_noise + inherit * inherited) / (1 + inherit)
    bones = joints - joints[:, parent_or_self(skeleton)]
    bones = rotate(bones, bendable * bends + turn * turn_noise)
    return joints[:, anchors(skeleton)] + ancestors @ bones + shift * shift_noise


def pose_jitter(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """Add the noise of a hand model that is fitted to each frame alone, and so stays plausible.

    A clip gets at least one of four faults: its fingers' angles are unsteady, the whole hand shakes
    and turns, its size flickers, or it sways along one axis, as in a camera's depth.
    """
    size_key, fault_key, noise_key, axis_key = jax.random.split(key, 4)
    bend, turn, shift, scale, sway, hertz = log_uniform(
        size_key,
        (0.005, 0.07),  # radians of each finger bone
        (0.002, 0.03),  # radians of the whole hand
        (0.3, 4),  # mm of the whole hand
        (0.006, 0.06),  # the share by which its size varies
        (1, 10),  # mm in depth
        (3, 30),  # Hz, at 30 fps, above which the noise falls off
    )
    draws = jax.random.uniform(fault_key, (4,))
    faults = draws <= jnp.maximum(draws.min(), _FAULT_CHANCE) + _EXTRA_FAULT_CHANCES
    rigid = jax.random.bernoulli(jax.random.fold_in(key, 4), _RIGID_CHANCE)
    only_shakes = np.array([False, True, False, False])
    bends, shakes, flickers, sways = jnp.where(rigid, only_shakes, faults)

    shape = (len(joints), len(skeleton) + 3, 3)
    noise = coloured(noise_key, shape, fps, hertz * fps / 30, slope=1)
    turn_noise, shift_noise, bone_noise = noise[:, :1], noise[:, 1:2], noise[:, 3:]
    scale_noise, sway_noise = noise[:, 2:3, :1], noise[:, 2:3, 1:2]

    ancestors = ancestry(skeleton)
    roots = joints[:, anchors(skeleton)]
    finger_turns = ancestors @ (_finger_bones(ancestors) * bone_noise)
    rotations = bends * bend * finger_turns + shakes * turn * turn_noise
    bones = rotate(joints - joints[:, parent_or_self(skeleton)], rotations)
    # A point with no parent has no bone, so it turns about the root that it goes with.
    no_parent = np.array(skeleton.parents)[:, None] < 0
    from_root = ancestors @ jnp.where(no_parent, rotate(joints - roots, rotations), bones)

    in_depth = sways * sway * sway_noise * direction(jax.random.normal(axis_key, (3,)))
    growth = 1 + flickers * scale * scale_noise
    return roots + growth * from_root + shakes * shift * shift_noise + in_depth


def tremor(key: Array, joints: Motion, skeleton: Skeleton, fps: Array) -> Motion:
    """Shake and twist the whole hand at about 4-12 Hz, with a rate and a strength that wander."""
    size_key, drift_key, axis_key = jax.random.split(key, 3)
    above_base, shift, twist, second_axis, unsteadiness = log_uniform(
        size_key,
        (0.6, 7.5),  # Hz above the base frequency
        (1.2, 10),  # mm of amplitude
        (0.012, 0.12),  # radians of amplitude, about the root
        (0.01, 0.7),  # the path is an ellipse, with this ratio of its second axis to its first
        (0.1, 0.35),  # the share by which the frequency wanders
    )
    pace, swell = jnp.tanh(coloured(drift_key, (len(joints), 2), fps, hertz=0.25, slope=3)).T
    hertz = (_BASE_TREMOR_HERTZ + above_base) * (1 + unsteadiness * pace)
    hertz = jnp.clip(hertz, _SLOWEST_TREMOR_HERTZ, _FASTEST_TREMOR * fps)

    draws = jax.random.normal(axis_key, (5, 3))
    twist_axes, shift_axes = direction(draws[:2]), direction(draws[2:4])
    first_phase = 10 * draws[4, 0]  # so wide a normal is uniform around the circle
    phase = 2 * jnp.pi * jnp.cumsum(hertz) / fps + first_phase
    ellipse = jnp.stack([jnp.sin(phase), second_axis * jnp.cos(phase)], -1)
    wave = (1 + _TREMOR_SWELL * swell)[:, None] * ellipse

    pivot = joints[:, anchors(skeleton)]
    twisted = rotate(joints - pivot, (twist * wave @ twist_axes)[:, None])
    return pivot + twisted + (shift * wave @ shift_axes)[:, None]


def _finger_bones(ancestors: np.ndarray) -> np.ndarray:
    """Mark, as (N, 1), the joints whose bones may bend, given the skeleton's `ancestry`.

    The bones at the root are the palm's, which hardly move against each other. In a skeleton too
    shallow to have both a palm and fingers, they bend too.
    """
    depths = ancestors.sum(1)  # 1 for a root
    return (depths > min(2, depths.max() - 2))[:, None]


def _camera_noise(
    key: Array, joints: Array, own: Array, shared: Array, own_depth: Array, shared_depth: Array
) -> Array:
    """Draw white noise in the shape of `joints` that is larger along one random axis, the depth.

    It is the sum of noise of about `own` mm for each joint, and of `shared` mm for the whole hand.
    Along the axis, these are `own_depth` and `shared_depth` times as large.
    """
    frames, count, _ = joints.shape
    # One draw serves all. Its first frame gives the axis and each joint's level, and the first
    # joint of the other frames is the whole hand.
    draws = jax.random.normal(key, (frames + 1, count + 1, 3))
    axis = direction(draws[0, 0])
    levels = jnp.exp(_UNEVENNESS * draws[0, 1:, :1])
    noise = draws[1:]
    along = jnp.sum(noise * axis, -1, keepdims=True) * axis
    of_joints = (noise + (own_depth - 1) * along)[:, 1:]
    of_hand = (noise + (shared_depth - 1) * along)[:, :1]
    return own * levels * of_joints + shared * of_hand
