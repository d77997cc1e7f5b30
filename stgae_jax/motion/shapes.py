"""Array types that name their shapes, and the decorator that holds a function to them.

The whole package annotates its arrays with these. T counts frames, N joints and C channels, and
"..." stands for any number of axes. NumPy's arrays pass where JAX's are named.
"""

import inspect
from collections.abc import Callable, Iterator
from functools import wraps
from typing import TYPE_CHECKING, Any, TypeVar, get_args

import numpy as np
from jaxtyping import Bool, Float

if TYPE_CHECKING:
    from jax import Array
else:
    Array = Any  # reading a file goes without JAX

Function = TypeVar("Function", bound=Callable[..., Any])

Scalar = Float[Array, ""]
Motion = Float[Array, "T N 3"]
Mask = Bool[Array, "T N"]
NumpyMotion = Float[np.ndarray, "T N 3"]
AnyMotion = Float[Any, "T N 3"]
AnyMask = Bool[Any, "T N"]
Points = Float[Array, "... 3"]
Features = Float[Array, "N T C"]

# On a CPU, arithmetic on a last axis of 3 is slow, so the networks put it first.
Vectors = Float[Array, "3 ..."]
Tracks = Float[Array, "3 N T"]
TrackMask = Bool[Array, "N T"]
FrameVectors = Float[Array, "3 N"]
JointMatrix = Float[Array, "N N"]

# The physical hand of `kinematics` has 21 hinge angles, and also 21 points.
Angles = Float[Any, "... 21"]
HandPoints = Float[Any, "... 21 3"]
HandMotion = Float[Array, "T 21 3"]
AngleMotion = Float[Any, "T 21"]
Rotations = Float[Any, "... 3 3"]


def shape_checked(function: Function) -> Function:
    """Decorate a function to assert that its arguments and result have their annotated shapes.

    An axis of one name has one size throughout a call. An argument `skeleton`, or `self.skeleton`,
    sets N. The fields of named tuples are checked too, but dtypes are not. Under `jit` the check
    runs once, while tracing. A wrong shape raises an `AssertionError` that names the argument.
    """
    names = list(inspect.signature(function).parameters)
    hints = function.__annotations__

    @wraps(function)
    def checked(*arguments: Any, **named: Any) -> Any:
        given = dict(zip(names, arguments, strict=False)) | named
        skeleton = given.get("skeleton", getattr(given.get("self"), "skeleton", None))
        sizes = {"N": len(skeleton)} if skeleton else {}
        for name, value in given.items():
            _check(f"{function.__qualname__}({name})", value, hints.get(name), sizes)
        result = function(*arguments, **named)
        _check(f"The result of {function.__qualname__}", result, hints.get("return"), sizes)
        return result

    return checked  # type: ignore[return-value]


def _check(what: str, value: Any, hint: Any, sizes: dict[str, int]) -> None:
    """Assert that each array in a value has the shape which the type hint gives it.

    `sizes` holds the size of each axis name that this call has met, and new names are added to it.
    `what` names the value in the message.
    """
    for array, axes in _annotated(value, hint):
        shape = np.shape(array)
        # "..." expands to as many axes of any size ("_") as the named ones leave over.
        unnamed = ["_"] * (np.ndim(array) - len(axes) + 1)
        names = [name for axis in axes for name in (unnamed if axis == "..." else [axis])]
        for name, size in zip(names, shape, strict=False):
            sizes.setdefault(name, size)
        wanted = tuple(_wanted_size(name, sizes) for name in names)
        if len(shape) != len(wanted) or any(
            expected not in (None, size) for expected, size in zip(wanted, shape, strict=True)
        ):
            import chex  # which imports JAX

            chex.assert_shape(array, wanted, custom_message=f"{what} is ({', '.join(axes)}).")


def _wanted_size(axis: str, sizes: dict[str, int]) -> int | None:
    """Return the size that an axis such as "3", "N" or "_" must have, or None for any."""
    if axis.isdecimal():
        return int(axis)
    return None if axis == "_" else sizes.get(axis)


def _annotated(value: Any, hint: Any) -> Iterator[tuple[Any, list[str]]]:
    """Yield each array in a value that the type hint gives a shape for, with its axes' names.

    It looks into tuples, named tuples and hints of the form `X | None`.
    """
    if hasattr(hint, "dim_str") and value is not None:
        yield value, hint.dim_str.split()
    elif isinstance(value, tuple) and hint is not None:
        hints = getattr(hint, "__annotations__", {}).values() or get_args(hint)
        for field, field_hint in zip(value, hints, strict=False):
            yield from _annotated(field, field_hint)
    elif type(None) in get_args(hint):
        yield from _annotated(value, get_args(hint)[0])
