"""Draw the joiner's training examples: a remix of captured motion, and its keys.

The recordings that may be trained on are mostly of one finger at a time, and generated motion is
free of jitter. So `remixed` adds clips up, and gives them pauses and jitter.

Where keys lie tells much about the motion between them. `key_poses` puts them at the bends, while a
user may space them evenly, or add and delete some. `draw_keys` draws each kind.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stgae_jax.kinematics.anatomy import HIGH, LOW
from stgae_jax.methods.travelnet.network import at_shares
from stgae_jax.methods.travelnet.placing import chord_errors
from stgae_jax.motion.noise.draws import log_uniform
from stgae_jax.motion.shapes import AngleMotion, shape_checked

_PAUSE_SHARE = 0.5  # of the remixes
_PAUSE_FRAMES = (10, 90)
_STOPPING_FRAMES = (0.5, 4)  # in which the hand comes to rest, and starts again
_JITTER_RADIANS = (1e-4, 5e-3)  # the least and the most deviation

_SPACINGS = (4, 32)  # the least and the most frames in an average move
_KIND_CHANCES = np.array([0.5, 0.38, 0.12])  # of keys at the bends, even keys and random keys
_MOST_COST_NOISE = 0.5  # the log-normal deviation that makes keys at the bends less than ideal


@shape_checked
def remixed(key: Array, clips: Float[Array, "N T 21"]) -> AngleMotion:
    """Draw one of the clips, perhaps add another's motion and a pause to it, and jitter it."""
    pick_key, finger_key, choice_key, size_key, jitter_key = jax.random.split(key, 5)
    frames = np.arange(clips.shape[1])
    first, second = clips[jax.random.permutation(pick_key, len(clips))[:2]]
    mix_draw, pause_draw, pause_place = jax.random.uniform(choice_key, (3,))
    # The second clip's four fingers swap places. The thumb has the first five angles.
    fingers = jax.random.permutation(finger_key, np.arange(5, 21).reshape(4, 4))
    added = (second - second.mean(0))[:, jnp.append(np.arange(5), fingers)]
    angles = first + jax.nn.relu(2 * mix_draw - 1) * added

    pause, stopping, level = log_uniform(size_key, _PAUSE_FRAMES, _STOPPING_FRAMES, _JITTER_RADIANS)
    beyond_pause = jnp.abs(frames - pause_place * frames[-1]) - pause / 2
    pace = jnp.where(pause_draw < _PAUSE_SHARE, jax.nn.sigmoid(beyond_pause / stopping), 1)
    angles = at_shares(angles, (jnp.cumsum(pace) - pace[0]) / frames[-1])
    # Half of the jitter's variance is shared with the next frame.
    noise = jax.random.normal(jitter_key, (len(frames) + 1, 21))
    return jnp.clip(angles + level * (noise[1:] + noise[:-1]) / np.sqrt(2), LOW, HIGH)


@shape_checked
def draw_keys(key: Array, angles: AngleMotion) -> Array:
    """Draw rising keyframes for a motion: at its bends, evenly spaced, or at random.

    Their number is fixed when compiling, so the last key is repeated to fill the result.
    """
    spacing_key, kind_key, level_key, noise_key, place_key = jax.random.split(key, 5)
    last = len(angles) - 1
    index = np.arange(last // _SPACINGS[0] + 1)
    (spacing,) = log_uniform(spacing_key, _SPACINGS).round().astype(int)
    moves = jnp.maximum(last // spacing, 1)
    even = jnp.minimum(jnp.minimum(index, moves) * spacing, last)

    level = _MOST_COST_NOISE * jax.random.uniform(level_key)
    noise = jnp.exp(level * jax.random.normal(noise_key, (len(angles),) * 2))
    at_bends = cheapest_keys(chord_errors(angles, angles) * noise, moves, len(index) - 1)

    # Each of the random keys lies within half a spacing of an even one.
    shifts = jax.random.randint(place_key, index.shape, -(spacing // 2), (spacing + 1) // 2)
    at_random = even + shifts * (index > 0) * (index < moves)
    kind = jax.random.choice(kind_key, len(_KIND_CHANCES), p=_KIND_CHANCES)
    return jnp.stack([at_bends, even, at_random])[kind]


def cheapest_keys(costs: Array, moves: Array, most_moves: int) -> Array:
    """Return the keys from the first frame to the last whose moves cost least in all.

    Args:
        costs: (T, T) the cost of a move from each frame to each later one.
        moves: how many moves to make.
        most_moves: a bound on `moves` that is known when compiling.

    Returns:
        (most_moves + 1,) rising frames, which end with repeats of the last frame.
    """
    frames = np.arange(len(costs))
    costs = jnp.where(frames[:, None] < frames, costs, jnp.inf)

    def add_move(to_go: Array, _: None) -> tuple[Array, Array]:
        """Given each frame's cost to the end, return that with one move more, and the next key."""
        totals = costs + to_go
        return totals.min(1), totals.argmin(1)

    arrived = jnp.where(frames == frames[-1], 0.0, jnp.inf)
    _, next_keys = jax.lax.scan(add_move, arrived, length=most_moves)

    def advance(frame: Array, moves_left: Array) -> tuple[Array, Array]:
        """Go from one key to the next, or stay at the last."""
        return jnp.where(moves_left > 0, next_keys[moves_left - 1, frame], frame), frame

    return jax.lax.scan(advance, jnp.array(0), moves - np.arange(most_moves + 1))[1]
