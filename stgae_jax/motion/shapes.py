"""Shapes in the annotations, and the decorator that holds a function to them.

T counts frames, N joints and C channels. NumPy's arrays pass where JAX's are named.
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

# Of the physical hand.
Angles = Float[Any, "... 21"]
HandPoints = Float[Any, "... 21 3"]
HandMotion = Float[Array, "T 21 3"]
AngleMotion = Float[Any, "T 21"]
Rotations = Float[Any, "... 3 3"]


def shape_checked(function: Function) -> Function:
    """Assert with chex that the arguments and the result have their annotated shapes.

    An axis of one name has one size throughout a call, and a skeleton sets N. The fields of named
    tuples are checked too. Under `jit` this runs once, while tracing.
    """
    names, hints = list(inspect.signature(function).parameters), function.__annotations__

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
    for array, axes in _annotated(value, hint):
        shape, rest = np.shape(array), np.ndim(array) - len(axes) + 1
        names = [x for axis in axes for x in (["_"] * rest if axis == "..." else [axis])]
        for name, size in zip(names, shape, strict=False):
            sizes.setdefault(name, size)
        wanted = tuple(
            int(x) if x.isdecimal() else None if x == "_" else sizes.get(x) for x in names
        )
        if len(shape) != len(wanted) or any(
            x not in (None, size) for x, size in zip(wanted, shape, strict=True)
        ):
            import chex  # which imports JAX

            chex.assert_shape(array, wanted, custom_message=f"{what} is ({', '.join(axes)}).")


def _annotated(value: Any, hint: Any) -> Iterator[tuple[Any, list[str]]]:
    """Each array in the value whose axes the hint names."""
    if hasattr(hint, "dim_str") and value is not None:
        yield value, hint.dim_str.split()
    elif isinstance(value, tuple) and hint is not None:
        hints = getattr(hint, "__annotations__", {}).values() or get_args(hint)
        for field, own in zip(value, hints, strict=False):
            yield from _annotated(field, own)
    elif type(None) in get_args(hint):
        yield from _annotated(value, get_args(hint)[0])
