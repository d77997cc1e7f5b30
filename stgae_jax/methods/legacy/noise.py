"""The mix of noise that the first models learn from. Its order decides each kind's key."""

from stgae_jax.motion.noise import failures, scatter
from stgae_jax.motion.noise.family import Kind

KINDS = {
    "tremor": Kind(scatter.tremor, 11, hiss=0.85),
    "bone_drift": Kind(scatter.bone_drift, 3, hiss=0.7),
    "wobble": Kind(scatter.wobble, 10, hiss=0.15),
    "swaps": Kind(failures.swaps, 4, hiss=0.7),
    "jumps": Kind(failures.jumps, 2, hiss=0.7),
    "paper": Kind(failures.paper, 16, hiss=0.05),
    "wander": Kind(scatter.wander, 7),
    "correlated": Kind(scatter.correlated, 5, hiss=0.3),
    "jitter": Kind(scatter.jitter, 16),
    "depth": Kind(scatter.depth, 3),
    "heavy_tails": Kind(scatter.heavy_tails, 3),
    "bursts": Kind(scatter.bursts, 3, hiss=0.8),
    "hiss": Kind(scatter.hiss, 3),
    "frozen": Kind(failures.frozen, 4, hiss=0.7),
    "gaps": Kind(failures.gaps, 13, hiss=0.85),
}
