"""`sj.forward_kinematics`: the physical hand as a differentiable function of its angles."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from stgae_jax.errors import InputError, check_choice
from stgae_jax.kinematics import forward
from stgae_jax.kinematics.anatomy import ANGLE_NAMES, STANDARD, Shape


def forward_kinematics(angles: ArrayLike, shape: Shape | None = None, side: str = "left") -> Array:
    """Pose the physical hand by its 21 angles. It works under `jax.jit`, `vmap` and `grad`.

    Args:
        angles: (..., 21) radians, named by `Hand.angle_names`. `Hand.limits` are not enforced.
        shape: a fitted hand's `shape`, which is a pytree. None is an adult's hand in mm.
        side: "left" or "right".

    Returns:
        (..., 21, 3) joints in MediaPipe's order and in the palm's axes, with the wrist at the
        origin. For a `Hand`, `joints @ hand.rotation.mT + hand.position[:, None]` places them.

    Raises:
        InputError: if there are not 21 angles.

    Examples:
        >>> import jax, jax.numpy as jnp, stgae_jax as sj
        >>> def pinch(angles):
        ...     joints = sj.forward_kinematics(angles, side="right")
        ...     return jnp.linalg.norm(joints[4] - joints[8])
        >>> slopes = jax.jit(jax.grad(pinch))(jnp.full(21, 0.3))
        >>> bool(slopes[sj.Hand.angle_names.index("index_pip_flex")] < 0)
        True
    """
    check_choice("side", side, ("left", "right"))
    radians = jnp.asarray(angles, float)
    if radians.shape[-1:] != (len(ANGLE_NAMES),):
        raise InputError(f"angles must have the shape (..., 21), not {radians.shape}.")
    points = forward.forward_kinematics(radians, STANDARD if shape is None else shape).points
    return points * jnp.array([1 if side == "left" else -1, 1, 1])
