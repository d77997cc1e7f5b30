"""The networks of the shipped stages: MotionDiff, SpatialDiff and TemporalDiff.

Each maps a noisy canonical trajectory, (T, 21, 3) mm in the object's axes, to a clean one, and
`trajectory_stages` trains and runs them. They read lengths and angles, and predict weights for
vectors that the representation gives. So no axes matter, and what they learn from generated objects
carries over to real ones.

Terms:
    level: the size of the noise in mm, which takes the place of a diffusion's time step.
    gap: a joint's height in mm above the surface, along the normal. It is negative inside.
    drift: a slow shift of the whole hand.

The bare factors and offsets in the lists of features only scale the networks' inputs, and those
inside a sigmoid set where a gate starts. The shipped weights depend on all of them.
"""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stgae_jax.kinematics.anatomy import POINTS
from stgae_jax.methods.geneoh.representation import (
    FPS,
    Scene,
    in_world,
    spatial_relations,
    temporal_relations,
)
from stgae_jax.motion.geometry import direction, length
from stgae_jax.motion.linear import solve_positive
from stgae_jax.motion.shapes import HandMotion, Scalar, shape_checked
from stgae_jax.nn.layers import GraphBlock, embed, weights_from

_BAND_SIGMAS = (1.0, 2.5, 6.0, 16.0)  # frames: the Gaussian blurs that part motion into bands
_DILATIONS = (1, 3, 8, 24)  # frames between the taps of each of the trunk's blocks
_TRUNK = "_Trunk_0"  # the trunk's name in weights files

_DRIFT_MODES = 20  # cosines over the window, of which a drift is made
_DRIFT_HERTZ = 0.5  # the frequency at which a cosine's expected size has halved
_FIXED_SHIFT = 0.3  # the expected size of a shift that turns with the object, in levels

_TOUCHING_GAP = 8  # mm: about a finger's radius, which is the gap of a joint that touches
_GAP_PER_OUTPUT = 5  # mm that one unit of a network's output adds to the gap that it wants
_LONGEST_MOVE = 40  # mm along the normal
_CONTACT_RANGE = 15  # mm of gap, beyond which a joint's say in SpatialDiff fades
_FADE_LENGTH = 5  # mm of further gap for each factor of e in such a fade
_NEAR_GAP = 14  # mm at which a joint counts half as near the surface
_NEAR_SOFTNESS = 3  # mm: the width of that transition
_LEVELLED_GAP = 9  # mm to which `contact_features` imagines the near joints shifted

# The least-squares weights where a network's output is zero, in 1 / mm².
_GAP_WEIGHT = 0.01  # of reaching the wanted gap, in SpatialDiff
_VELOCITY_WEIGHT = 0.1  # of reaching the wanted velocity, in TemporalDiff
_KEEP_GAP_WEIGHT = 0.001  # of leaving the gap as it is, in TemporalDiff


class MotionDiff(nn.Module):
    """This first stage removes motion that a hand on an object would not make. It sees no surface.

    The motion of the hand's centre, and that of the joints about it, are split into frequency
    bands. The network says what share of each band is noise.
    """

    width: int

    @nn.compact
    def __call__(self, trajectory: HandMotion, scene: Scene, level: Scalar) -> HandMotion:
        """Return the trajectory less the share of each band that is taken for noise."""
        centre = trajectory.mean(1, keepdims=True)
        articulation = trajectory - centre
        centre_bands = _frequency_bands(centre)
        bands = centre_bands + _frequency_bands(articulation)
        features = [
            *(length(band) / level for band in bands),
            speed(centre),
            speed(in_world(centre, scene)),
            speed(in_world(0 * centre, scene)),  # the object's own speed
            speed(articulation),
            length(trajectory) / 50,
            turning_speed(scene),
        ]
        shares = jax.nn.sigmoid(Trunk(self.width, len(bands), name=_TRUNK)(features, level) - 1)
        # The centre's bands move the hand as one, so all joints take the same share of them.
        of_centre, of_joints = shares[: len(centre_bands)], shares[len(centre_bands) :]
        of_centre = jnp.broadcast_to(of_centre.mean(2, keepdims=True), of_centre.shape)
        shares = jnp.vstack([of_centre, of_joints])
        noise = sum(share[..., None] * band for share, band in zip(shares, bands, strict=True))
        return trajectory - noise


class SpatialDiff(nn.Module):
    """This second stage moves the hand out of the object, or onto it.

    Each joint says how far it should move along the surface's normal. The whole hand follows by the
    drift that fits those moves best, and each joint then makes a share of what is left of its own.
    """

    width: int

    @nn.compact
    def __call__(self, trajectory: HandMotion, scene: Scene, level: Scalar) -> HandMotion:
        """Return the trajectory with its joints' gaps to the surface corrected."""
        _, normals, offsets = spatial_relations(trajectory, scene)
        gap = dot(offsets, normals)
        centre = trajectory.mean(1, keepdims=True)
        features = [
            *contact_features(trajectory, normals, offsets),
            speed(trajectory - centre),
            speed(blur(centre, 4)),
            *(dot(band, normals) / level for band in _frequency_bands(trajectory)[1:]),
        ]
        trunk = Trunk(self.width, 4, name=_TRUNK)
        gap_output, contact_logit, weight_output, own_logit = trunk(features, level)
        move = move_along_normal(gap, gap_output, contact_logit)
        fade = log_fade(gap, _CONTACT_RANGE)
        weight = _GAP_WEIGHT * jnp.exp(log_weight(weight_output) - fade)

        # The drift s minimises Σ weight (normal · s - move)² over each frame's joints.
        basis = _drift_basis(scene, level)
        weighted_normals = weight[..., None] * normals
        precisions = weighted_normals.swapaxes(1, 2) @ normals
        weighted_moves = jnp.sum(weighted_normals * move[..., None], 1)
        drift = _likeliest_drift(basis, basis, precisions, weighted_moves)

        own_move = jax.nn.sigmoid(own_logit - 2 - fade) * (move - dot(drift, normals))
        return trajectory + drift + own_move[..., None] * normals


class TemporalDiff(nn.Module):
    """This third stage stops the hand from sliding on the object.

    It cleans the joints' velocities relative to the object, and then fits the trajectory to them.
    """

    width: int

    @nn.compact
    def __call__(self, trajectory: HandMotion, scene: Scene, level: Scalar) -> HandMotion:
        """Return the trajectory that best has the cleaned relative velocities."""
        spatial = spatial_relations(trajectory, scene)
        temporal = temporal_relations(trajectory, scene, spatial)
        normals = spatial.normals[:-1]
        velocity = temporal.relative_velocity
        smooth = blur(velocity, 2)
        of_hand = smooth.mean(1, keepdims=True)
        of_joints = smooth - of_hand
        velocities = (velocity, smooth, of_hand, of_joints, blur(velocity, 6), blur(of_hand, 10))
        features = [
            *contact_features(trajectory[:-1], normals, spatial.offsets[:-1]),
            *(5 * length(x) / level for x in velocities),
            length(temporal.object_velocity),
            temporal.distance / 10,
            3 * temporal.tangential_speed,
            3 * temporal.normal_speed,
            3 * dot(smooth, normals),
            3 * length(of_joints),
            3 * dot(smooth, direction(of_hand)),
        ]
        outputs = list(Trunk(self.width, 6, name=_TRUNK)(features, level))
        keep_tangential, keep_normal, keep_hand = (
            jax.nn.sigmoid(x + 1)[..., None] for x in outputs[:3]
        )
        weights = (jnp.exp(log_weight(x)) for x in outputs[3:])

        normal_part = dot(smooth, normals)[..., None] * normals
        wanted = keep_tangential * (smooth - normal_part) + keep_normal * normal_part
        # Where the whole hand's velocity is not kept, only the joint's motion within the hand is.
        wanted += (1 - keep_hand) * (of_joints - wanted)
        return fit_to_velocities(trajectory, wanted, scene, level, normals, *weights)


@shape_checked
def fit_to_velocities(
    trajectory: HandMotion,
    velocity: Array,
    scene: Scene,
    level: Array,
    normals: Array,
    hand_weights: Array,
    joint_weights: Array,
    gap_weights: Array,
) -> HandMotion:
    """Return a trajectory near the given one that has about these velocities, by least squares.

    First the whole hand is shifted by a slow drift, and then each joint is corrected on its own.

    Args:
        trajectory: the canonical trajectory to start from.
        velocity: (T - 1, 21, 3) wanted, in mm per frame.
        scene: the object's poses.
        level: the noise in mm, which sets how large a drift is likely.
        normals: (T - 1, 21, 3) of the surface near each joint.
        hand_weights: (T - 1, 21): how much each velocity counts for the drift.
        joint_weights: (T - 1, 21): how much it counts for its joint's own correction.
        gap_weights: (T - 1, 21): how firmly each joint resists a drift along its normal.
    """
    basis = _drift_basis(scene, level)
    residuals = velocity - jnp.diff(trajectory, axis=0)
    # The drift is observed twice: its steps should equal the residuals, and its part along the
    # normals should be zero.
    observed = jnp.vstack([jnp.diff(basis, axis=0), basis[:-1]])
    identity = np.eye(3, dtype=np.float32)
    step_precisions = _VELOCITY_WEIGHT * hand_weights.sum(1)[:, None, None] * identity
    gap_precisions = (_KEEP_GAP_WEIGHT * gap_weights[..., None] * normals).swapaxes(1, 2) @ normals
    precisions = jnp.vstack([step_precisions, gap_precisions])
    weighted_steps = _VELOCITY_WEIGHT * jnp.sum(hand_weights[..., None] * residuals, 1)
    weighted_targets = jnp.pad(weighted_steps, ((0, len(gap_precisions)), (0, 0)))
    shifted = trajectory + _likeliest_drift(basis, observed, precisions, weighted_targets)

    # A joint's correction c minimises Σ |c|² + Σ w |Δc - residual|². With D for the difference
    # between frames, that is the tridiagonal system (I + Dᵀ w D) c = Dᵀ w residual.
    weighted = joint_weights[..., None] * (velocity - jnp.diff(shifted, axis=0))
    right_side = -jnp.diff(jnp.pad(weighted, ((1, 1), (0, 0), (0, 0))), axis=0)
    before = jnp.pad(joint_weights, ((1, 0), (0, 0)))[..., None]
    after = jnp.pad(joint_weights, ((0, 1), (0, 0)))[..., None]
    return shifted + solve_tridiagonal(-before, 1 + before + after, -after, right_side)


def solve_tridiagonal(lower: Array, diagonal: Array, upper: Array, right_side: Array) -> Array:
    """Solve diagonally dominant tridiagonal systems along the first axis, by cyclic reduction.

    Row t is `lower[t] x[t - 1] + diagonal[t] x[t] + upper[t] x[t + 1] = right_side[t]`, and the
    further axes broadcast. `lower[0]` and `upper[-1]` must be zero. Unlike JAX's own solver, this
    takes any batch of systems in a few array operations, on every device.
    """

    def reduce(rows: Any, reach: Any) -> tuple[Any, None]:
        """Eliminate each row's two neighbours, which links it to the rows twice as far away."""
        lower, diagonal, upper, right_side = rows
        # What wraps around the ends is multiplied by zero.
        earlier, later = (partial(jnp.roll, shift=shift, axis=0) for shift in (reach, -reach))
        of_earlier, of_later = -lower / earlier(diagonal), -upper / later(diagonal)
        diagonal += of_earlier * earlier(upper) + of_later * later(lower)
        right_side += of_earlier * earlier(right_side) + of_later * later(right_side)
        return (of_earlier * earlier(lower), diagonal, of_later * later(upper), right_side), None

    reaches = 2 ** np.arange((len(diagonal) - 1).bit_length())
    rows = lower, diagonal, upper, right_side
    _, diagonal, _, right_side = jax.lax.scan(reduce, rows, reaches)[0]
    return right_side / diagonal


class Trunk(nn.Module):
    """This graph network, of which each stage has one, maps features to numbers for each joint."""

    width: int
    outputs: int

    @nn.compact
    def __call__(self, features: Sequence[Array], level: Array) -> Array:
        """Map features that broadcast to (T, 21) to (outputs, T, 21), all zero before training."""
        compressed = [jnp.arcsinh(jax.lax.stop_gradient(x)).T for x in features]
        h = embed([*compressed, jnp.log(level / 4)], self.width, "embed")
        joint_embedding = self.param("identity", nn.initializers.normal(0.3), (21, 1, self.width))
        h = nn.leaky_relu(h + joint_embedding)
        for dilation in _DILATIONS:
            whole_hand = nn.Dense(self.width)(h.mean(0))
            h = GraphBlock(dilation)(h + 0.5 * whole_hand)
        return 3 * weights_from(h, self.outputs, "head").swapaxes(1, 2)


def contact_features(trajectory: Array, normals: Array, offsets: Array) -> list[Array]:
    """Return ten features of how each joint lies against the surface, which broadcast to (T, 21).

    Args:
        trajectory: (T, 21, 3) canonical joints.
        normals: (T, 21, 3) of the surface near each joint.
        offsets: (T, 21, 3) from the surface to each joint.
    """
    gap = dot(offsets, normals)
    smooth_gap = blur(gap[..., None], 8)[..., 0]
    near = jax.nn.sigmoid((_NEAR_GAP - gap) / _NEAR_SOFTNESS)[..., None]
    near_count = near.sum(1, keepdims=True) + 0.5  # never zero
    # This is short where the fingers press from opposite sides, and long where they lie on one.
    mean_normal = jnp.sum(near * normals, 1, keepdims=True) / near_count
    # The gap once the hand is shifted so that the joints near the object are equally far from it.
    excess = near * (gap[..., None] - _LEVELLED_GAP) * normals
    mean_excess = jnp.sum(excess, 1, keepdims=True) / near_count
    levelled_gap = gap - 1.5 * dot(mean_excess, normals)

    bones = direction(trajectory - trajectory[:, np.maximum(POINTS.parents, 0)])
    wrist, index_knuckle, little_knuckle = (trajectory[:, i : i + 1] for i in (0, 5, 17))
    palm_normal = direction(jnp.cross(index_knuckle - wrist, little_knuckle - wrist))
    return [
        *((x - _TOUCHING_GAP) / 4 for x in (gap, smooth_gap, levelled_gap)),
        *(2 * dot(x, normals) for x in (bones, palm_normal, mean_normal)),
        gap / 20,
        (gap - smooth_gap) / 3,
        (length(offsets) - jnp.abs(gap)) / 2,  # zero for a joint straight above its surface point
        2 * length(mean_normal),
    ]


def move_along_normal(gap: Array, gap_output: Array, contact_logit: Array) -> Array:
    """Return the mm that each joint should move outward, from two of a network's outputs.

    `gap_output` sets the gap that the joint should have, and `contact_logit` what share of the way
    there it goes.
    """
    wanted_gap = _TOUCHING_GAP + _GAP_PER_OUTPUT * gap_output
    whole_move = jnp.clip(wanted_gap - gap, -_LONGEST_MOVE, _LONGEST_MOVE)
    return jax.nn.sigmoid(contact_logit + 1) * whole_move


def log_weight(output: Array) -> Array:
    """Squash a network's output into the logarithm of a weight, between -4 and 4."""
    return 4 * jnp.tanh(output / 2)


def log_fade(gap: Array, contact_range: float) -> Array:
    """Return what a joint's log weight loses for lying over `contact_range` mm off the surface."""
    return jax.nn.relu(gap - contact_range) / _FADE_LENGTH


def _drift_basis(scene: Scene, level: Array) -> Array:
    """Return (T, 3, M) slow shifts of the whole hand, in the object's axes, that span any drift.

    They are cosines along each of the world's axes, and three shifts that are fixed in the object's
    axes. Each has the size that is expected at this level, so its coefficient has a unit prior.
    """
    frames = len(scene.rotations)
    modes = np.arange(_DRIFT_MODES)
    cosines = np.cos(np.pi * (np.arange(frames)[:, None] + 0.5) * modes / frames)
    relative_frequencies = modes * FPS / (2 * frames * _DRIFT_HERTZ)
    cosines /= 1 + relative_frequencies**2
    cosines = (cosines / np.sqrt(np.mean(np.sum(cosines**2, 1)))).astype(np.float32)
    world_axes = scene.rotations.swapaxes(1, 2)
    waves = (world_axes[..., None] * cosines[:, None, None]).reshape(frames, 3, -1)
    fixed = jnp.broadcast_to(_FIXED_SHIFT * jnp.eye(3), (frames, 3, 3))
    return level * jnp.concatenate([waves, fixed], -1)


def _likeliest_drift(
    basis: Array, observed: Array, precisions: Array, weighted_targets: Array
) -> Array:
    """Return the (T, 1, 3) drift `basis @ c` that best explains some observations of it.

    The coefficients c have a unit Gaussian prior, so they solve (I + Σ Aᵀ W A) c = Σ Aᵀ W y.

    Args:
        basis: (T, 3, M) shifts that the drift is made of.
        observed: (R, 3, M), A: what each of R observations sees of each shift.
        precisions: (R, 3, 3), W: the weight of each observation.
        weighted_targets: (R, 3), W y: each observed value times its weight.
    """
    rows = observed.reshape(-1, observed.shape[-1])
    normal_matrix = rows.T @ (precisions @ observed).reshape(rows.shape) + jnp.eye(rows.shape[1])
    coefficients = solve_positive(normal_matrix, weighted_targets.ravel() @ rows)
    return (basis @ coefficients)[:, None]


def blur(x: Array, sigma: float) -> Array:
    """Smooth along the first axis by a Gaussian of `sigma` frames, renormalised at the ends."""
    lags = np.arange(len(x)) - np.arange(len(x))[:, None]
    kernel = np.exp(-0.5 * (lags / sigma) ** 2)
    kernel = (kernel / kernel.sum(1, keepdims=True)).astype(np.float32)
    return jnp.tensordot(kernel, x, 1, precision="highest")


def _frequency_bands(x: Array) -> list[Array]:
    """Return the differences between ever wider blurs of a motion, the quickest band first."""
    blurred = [x, *(blur(x, sigma) for sigma in _BAND_SIGMAS)]
    return [finer - coarser for finer, coarser in pairwise(blurred)]


def speed(x: Array) -> Array:
    """Return the (T, N) speeds per frame of (T, N, 3) points, by central differences."""
    return length(jnp.gradient(x, axis=0))  # type: ignore[arg-type]


def turning_speed(scene: Scene) -> Array:
    """Return (T, 1): how fast the object turns, as the mean speed per second of three unit axes."""
    return FPS * speed(scene.rotations).mean(1, keepdims=True)


def dot(a: Array, b: Array) -> Array:
    """Return the dot products along the last axis."""
    return jnp.sum(a * b, -1)
