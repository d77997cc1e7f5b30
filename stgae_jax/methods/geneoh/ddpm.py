"""The denoising diffusion that the paper's stages share (its Appendix A.2 and Algorithm 1).

A step t runs from 0, for clean data, to 1000. The data has about unit variance, and the noise is
white. `paper_stages` says what the data is in each stage.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

NoiseModel = Callable[[Array, Array], Array]
"""Maps diffused data and its step t to the noise in it. This is the paper's ε_θ."""

_BETAS = np.linspace(0.001, 0.02, 1000)  # β_1 to β_T, the variance that each step adds
_ALPHA_BARS = np.append(1, np.cumprod(1 - _BETAS)).astype(np.float32)  # ᾱ_0 to ᾱ_T


def signal_and_noise(step: Array) -> tuple[Array, Array]:
    """Return √ᾱ_t and √(1 - ᾱ_t): how much of the data and of the noise there is at a step."""
    alpha_bar = jnp.asarray(_ALPHA_BARS)[step]
    return jnp.sqrt(alpha_bar), jnp.sqrt(1 - alpha_bar)


def diffuse(data: Array, noise: Array, step: Array) -> Array:
    """Return the data diffused to a step, by Eq. 4: x_t = √ᾱ_t x + √(1 - ᾱ_t) n."""
    signal_scale, noise_scale = signal_and_noise(step)
    return signal_scale * data + noise_scale * noise


def noise_loss(key: Array, model: NoiseModel, data: Array, last_step: int) -> Array:
    """Return the mean squared error of the noise that a model finds in clean data, once diffused.

    The step is drawn uniformly from 1 to `last_step`.
    """
    step_key, noise_key = jax.random.split(key)
    step = jax.random.randint(step_key, (), 1, last_step + 1)
    noise = jax.random.normal(noise_key, data.shape)
    return jnp.mean((model(diffuse(data, noise, step), step) - noise) ** 2)


def denoise_via_diffusion(
    key: Array, model: NoiseModel, data: Array, start: Array, passes: int
) -> Array:
    """Diffuse noisy data to a step, and sample its way back to step 0. This is Algorithm 1.

    Args:
        key: draws all the noise, so another key gives another result.
        model: finds the noise at a step.
        data: what to clean, in any shape.
        start: the step to diffuse to, t_diff. At 0, the data comes back as it is.
        passes: how often the model is asked, at evenly spaced steps. With `start` passes, no step
            is skipped.

    Returns:
        A clean sample near the data, in the same shape.
    """
    steps = jnp.ceil(start * jnp.arange(passes, -1, -1) / passes).astype(int)
    alpha_bars = jnp.asarray(_ALPHA_BARS)
    keys = jax.random.split(key, passes + 1)

    def reverse(x: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, None]:
        """Go from one step down to the next by Eq. 5, whose β covers all the steps between."""
        step, next_step, step_key = inputs
        alpha = alpha_bars[step] / alpha_bars[next_step]
        beta = 1 - alpha
        mean = (x - beta / jnp.sqrt(1 - alpha_bars[step]) * model(x, step)) / jnp.sqrt(alpha)
        # This is the posterior's variance. The paper's σ² = β adds too much over a long stride.
        variance = beta * (1 - alpha_bars[next_step]) / (1 - alpha_bars[step])
        sample = mean + jnp.sqrt(variance) * jax.random.normal(step_key, x.shape)
        return jnp.where(step > next_step, sample, x), None

    diffused = diffuse(data, jax.random.normal(keys[0], data.shape), steps[0])
    return jax.lax.scan(reverse, diffused, (steps[:-1], steps[1:], keys[1:]))[0]
