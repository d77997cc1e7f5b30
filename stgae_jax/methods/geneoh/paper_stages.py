"""GeneOH's three stages as the paper has them (its Section 3.2, and Appendices A.2 and C.5).

Each stage diffuses its own part of the representation with white noise, and samples a clean one:

- MotionDiff, the canonical trajectory;
- SpatialDiff, the offset from every contact point to every joint;
- TemporalDiff, a latent code of the temporal relations, to which the trajectory is then fitted.

`model.design="paper"` selects them. The other design is in `trajectory_stages`. A trajectory here
is (T, 21, 3) mm in the object's axes, and P counts contact points.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax import Array

from stgae_jax.methods.geneoh import ddpm
from stgae_jax.methods.geneoh.network import blur, dot
from stgae_jax.methods.geneoh.paper_networks import Decoder, Encoder, NoiseTransformer
from stgae_jax.methods.geneoh.representation import (
    Scene,
    SpatialRelations,
    TemporalRelations,
    spatial_relations,
    temporal_relations,
)
from stgae_jax.motion.geometry import random_axes
from stgae_jax.motion.shapes import HandMotion, Scalar, shape_checked

START_STEPS = {"motion": 400, "spatial": 200, "temporal": 100}
"""The step to which each stage diffuses its input, t_diff (Appendix C.4)."""

# The contact points that a stage reads. They are in a random order, so the first are a fair sample.
_SPATIAL_POINTS = 64
_TEMPORAL_POINTS = 32
_TEMPORAL_TRAINING_POINTS = 6  # TemporalDiff takes each point apart, so it can learn from fewer

_TRAJECTORY_LAYERS = 3  # of MotionDiff's and SpatialDiff's Transformers
_TEMPORAL_LAYERS = 2  # of TemporalDiff's, which run once for each point and are half as wide
_ENCODER_LAYERS = 1
_LATENT = 48  # the channels of a code, for the 63 statistics of 21 joints

_LEAST_DEVIATION = 1.0  # mm, so that a flat hand that keeps still can be normalised
_ESTIMATE_SIGMA = 2.0  # frames: the blur of the hand whose gaps SpatialDiff reads
_GAP_SCALE = 10.0  # mm of gap for each unit of a feature
_NEAR_GAP = 20.0  # mm of gap at which a joint counts half as near the surface
# The units of d, e∥ and e⊥ for the autoencoder and the fit: mm, and twice mm per frame.
_STATISTIC_UNITS = (25.0, 4.0, 4.0)
_USUAL_DISTANCE = 60.0  # mm from a contact point to a joint, which is subtracted from d
_AUTOENCODER_WEIGHT = 3.0  # of its mean absolute error in those units, beside 1 for a noise loss

_FIT_STEPS = 100  # of Adam, in TemporalDiff's fit
_FIT_RATE = 2.0  # mm for each of them at first. It falls to zero.


@dataclass(frozen=True)
class PaperStages:
    """These are the paper's three stages: their parameters, their loss and their sampler.

    Attributes:
        width: the channels of MotionDiff's and SpatialDiff's Transformers.
        stride: the diffusion steps that one pass of a network undoes. The paper's is 1.
    """

    width: int
    stride: int

    def init(self, key: Array, trajectory: HandMotion, scene: Scene) -> dict[str, Any]:
        """Return fresh parameters by network. Only the shapes of the hand and the scene matter."""
        step_and_scale = jnp.int32(1), jnp.float32(1)
        flat = trajectory.reshape(len(trajectory), -1)
        relations = _encoder_inputs(_relations(trajectory, scene, 1))
        codes = jnp.zeros((*relations.shape[:2], _LATENT))
        inputs = {
            "motion": (flat, *step_and_scale),
            "spatial": (flat, *step_and_scale, _surface_features(trajectory, scene)),
            "temporal": (codes, *step_and_scale),
            "encoder": (relations,),
            "decoder": (codes,),
        }
        return {
            name: self._network(name).init(jax.random.fold_in(key, i), *arguments)["params"]
            for i, (name, arguments) in enumerate(inputs.items())
        }

    def corrupt(self, key: Array, clean: HandMotion, scene: Scene) -> Array:
        """Return what `losses` needs beside a clean grasp: the key that draws its noise."""
        return key

    @shape_checked
    def losses(self, params: Any, key: Array, clean: HandMotion, scene: Scene) -> list[Scalar]:
        """Return each stage's loss on one clean grasp, which is first turned at random (Eq. 25)."""
        turn_key, motion_key, spatial_key, temporal_key = jax.random.split(key, 4)
        clean, scene = _turned(turn_key, clean, scene)
        motion_model = partial(self._noise, params, "motion")
        normalised = _normalise(clean)[0].reshape(len(clean), -1)
        motion = ddpm.noise_loss(motion_key, motion_model, normalised, START_STEPS["motion"])

        offsets, spatial_model, _ = self._spatial_problem(params, clean, scene)
        spatial = ddpm.noise_loss(spatial_key, spatial_model, offsets, START_STEPS["spatial"])

        relations = _relations(clean, scene, _TEMPORAL_TRAINING_POINTS)
        codes = self._apply(params, "encoder", _encoder_inputs(relations))
        rebuilding = jnp.abs(self._apply(params, "decoder", codes) - _statistics(relations)).mean()
        # The diffusion must not shape the codes, or they would shrink to what is easy to denoise.
        codes = jax.lax.stop_gradient(codes)
        temporal_model = partial(self._noise, params, "temporal")
        temporal = ddpm.noise_loss(temporal_key, temporal_model, codes, START_STEPS["temporal"])
        # Only the noise that all points share is left to learn, and that is 1 / P of its variance.
        return [motion, len(offsets) * spatial, temporal + _AUTOENCODER_WEIGHT * rebuilding]

    @shape_checked
    def run(
        self,
        params: Any,
        stage: str,
        key: Array | None,
        trajectory: HandMotion,
        scene: Scene,
        strength: Scalar,
    ) -> HandMotion:
        """Clean a trajectory by one stage.

        Args:
            params: what `init` gives, once trained.
            stage: a key of START_STEPS.
            key: draws the noise. These stages cannot do without noise, so None means a fixed key.
            trajectory: the canonical trajectory to clean.
            scene: the object.
            strength: the share of the stage's START_STEPS to which it diffuses.
        """
        key = jax.random.key(0) if key is None else key
        sample = partial(
            ddpm.denoise_via_diffusion,
            key,
            start=jnp.round(strength * START_STEPS[stage]),
            passes=max(START_STEPS[stage] // self.stride, 1),
        )
        if stage == "motion":
            normalised, mean, deviation = _normalise(trajectory)
            flat = normalised.reshape(len(trajectory), -1)
            clean = sample(partial(self._noise, params, stage), flat)
            return mean + deviation * clean.reshape(trajectory.shape)
        if stage == "spatial":
            offsets, model, to_trajectory = self._spatial_problem(params, trajectory, scene)
            return to_trajectory(sample(model, offsets))
        relations = _relations(trajectory, scene, _TEMPORAL_POINTS)
        codes = self._apply(params, "encoder", _encoder_inputs(relations))
        clean_codes = sample(partial(self._noise, params, stage), codes)
        return fit_to_statistics(trajectory, scene, self._apply(params, "decoder", clean_codes))

    def _spatial_problem(
        self, params: Any, trajectory: Array, scene: Scene
    ) -> tuple[Array, ddpm.NoiseModel, Callable[[Array], Array]]:
        """Return SpatialDiff's data, its noise model, and the way from such data to a trajectory.

        The data is the (P, T, 21, 3) offsets, normalised for each contact point by Eq. 24.
        """
        points, _, offsets = _pairs(trajectory, scene, _SPATIAL_POINTS)
        normalised, means, deviations = _normalise(offsets)
        # `spatial_relations` centres the points that it is given, so the hand must move with them.
        few = scene._replace(
            points=scene.points[: len(points)], normals=scene.normals[: len(points)]
        )
        shift = scene.points.mean(0) - few.points.mean(0)

        def to_trajectory(offsets: Array) -> Array:
            """Return the mean of the joints that each contact point proposes, by Eq. 8."""
            return jnp.mean(means + deviations * offsets + points, 0)

        def model(offsets: Array, step: Array) -> Array:
            """Find the noise in diffused offsets.

            After Eq. 24, the clean offsets are the same for every point. So whatever differs from
            their mean is noise, and the network need only find the noise that is left in the mean.
            """
            signal_scale, noise_scale = ddpm.signal_and_noise(step)
            pooled = offsets.mean(0)
            estimate = blur(to_trajectory(pooled / signal_scale), _ESTIMATE_SIGMA)
            features = _surface_features(estimate + shift, few)
            pooled_share = len(offsets) ** -0.5
            flat = pooled.reshape(len(pooled), -1)
            noise = self._apply(params, "spatial", flat, step, pooled_share * noise_scale, features)
            return (offsets - pooled) / noise_scale + pooled_share * noise.reshape(pooled.shape)

        return normalised, model, to_trajectory

    def _noise(self, params: Any, stage: str, x: Array, step: Array) -> Array:
        """Return the noise that MotionDiff or TemporalDiff finds in its diffused data."""
        return self._apply(params, stage, x, step, ddpm.signal_and_noise(step)[1])

    def _apply(self, params: Any, name: str, *inputs: Array) -> Array:
        """Run the network that has this name in `params`."""
        return jnp.asarray(self._network(name).apply({"params": params[name]}, *inputs))

    def _network(self, name: str) -> nn.Module:
        """Return the network that has this name in a weights file."""
        narrow = self.width // 2
        return {
            "motion": NoiseTransformer(self.width, _TRAJECTORY_LAYERS),
            "spatial": NoiseTransformer(self.width, _TRAJECTORY_LAYERS),
            "temporal": NoiseTransformer(narrow, _TEMPORAL_LAYERS),
            "encoder": Encoder(narrow, _ENCODER_LAYERS, _LATENT),
            "decoder": Decoder(narrow, 21 * len(_STATISTIC_UNITS)),
        }[name]


def temporal_statistics(trajectory: HandMotion, scene: Scene, points: int) -> Array:
    """Return the (P, T - 1, 63) scaled d, e∥ and e⊥ of Eq. 1, for the first P = `points` points."""
    return _statistics(_relations(trajectory, scene, points))


@shape_checked
def fit_to_statistics(trajectory: HandMotion, scene: Scene, wanted: Array) -> HandMotion:
    """Move a trajectory by Adam until its `temporal_statistics` are near `wanted` (Eq. 9)."""
    # The loss is a sum, so that its gradients are far above Adam's epsilon.
    gradient = jax.grad(
        lambda x: jnp.sum((temporal_statistics(x, scene, len(wanted)) - wanted) ** 2)
    )
    adam = optax.adam(optax.linear_schedule(_FIT_RATE, 0, _FIT_STEPS))

    def step(_: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        """Take one step, from and to the trajectory and Adam's state."""
        x, state = carry
        update, state = adam.update(gradient(x), state)
        return x + update, state

    fitted = jax.lax.fori_loop(0, _FIT_STEPS, step, (trajectory, adam.init(trajectory)))[0]
    # The last frame has no distance in Eq. 1, so it moves as the one before it does.
    return fitted.at[-1].set(trajectory[-1] + fitted[-2] - trajectory[-2])


def _normalise(x: Array) -> tuple[Array, Array, Array]:
    """Normalise (..., T, 21, 3) points over their frames and joints, by Eqs. 18-20 or 22-24.

    Return them, and the mean and the standard deviation that were removed.
    """
    mean = x.mean((-3, -2), keepdims=True)
    deviation = jnp.maximum(x.std((-3, -2), keepdims=True), _LEAST_DEVIATION)
    return (x - mean) / deviation, mean, deviation


def _surface_features(trajectory: Array, scene: Scene) -> Array:
    """Return (T, 168) features of the surface nearest to each joint: its gap and normal."""
    _, normals, offsets = spatial_relations(trajectory, scene)
    gap = dot(offsets, normals)[..., None]
    near = jax.nn.sigmoid((_NEAR_GAP - gap) / (_GAP_SCALE / 2))
    scaled_gap = gap / _GAP_SCALE - 1  # about zero for a finger that touches
    features = near * jnp.dstack([jnp.ones_like(gap), scaled_gap, normals, scaled_gap * normals])
    return features.reshape(len(trajectory), -1)


def _pairs(trajectory: Array, scene: Scene, points: int) -> SpatialRelations:
    """Return the spatial relations between every joint and the first `points` contact points."""
    places, normals, _ = spatial_relations(trajectory, scene, all_pairs=True)
    return SpatialRelations(places[:points], normals[:points], trajectory - places[:points])


def _relations(trajectory: Array, scene: Scene, points: int) -> TemporalRelations:
    """Return Eq. 1's terms between every joint and each of the first `points` contact points."""
    return temporal_relations(trajectory, scene, _pairs(trajectory, scene, points))


def _statistics(relations: TemporalRelations) -> Array:
    """Return what the decoder gives: d, e∥ and e⊥ side by side and scaled, as (P, T - 1, 63)."""
    terms = relations.distance - _USUAL_DISTANCE, relations.tangential_speed, relations.normal_speed
    return jnp.dstack([x / unit for x, unit in zip(terms, _STATISTIC_UNITS, strict=True)])


def _encoder_inputs(relations: TemporalRelations) -> Array:
    """Return all of Eq. 1 as (P, T - 1, 129) features: the statistics, v^o and v^ho."""
    statistics = _statistics(relations)
    of_point = relations.object_velocity[:, :, 0]  # the same for every joint
    of_joints = relations.relative_velocity.reshape(len(relations.relative_velocity), -1)
    velocities = jnp.dstack([of_point, jnp.broadcast_to(of_joints, statistics.shape)])
    return jnp.dstack([statistics, jnp.arcsinh(velocities / _STATISTIC_UNITS[1]) / 2])


def _turned(key: Array, trajectory: Array, scene: Scene) -> tuple[Array, Scene]:
    """Return the same grasp with the object's own axes turned at random, and never mirrored."""
    axes = random_axes(key)
    rotation = axes * jnp.sign(dot(jnp.cross(axes[0], axes[1]), axes[2]))
    turn = partial(jnp.matmul, b=rotation, precision="highest")
    turned = Scene(
        turn(scene.rotations), scene.translations, turn(scene.points), turn(scene.normals)
    )
    return turn(trajectory), turned
