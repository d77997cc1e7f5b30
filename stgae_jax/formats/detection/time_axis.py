"""Which of a file's arrays holds the motion, and which of its axes runs over frames."""

import math
import warnings
from collections import Counter

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.columns import Arrays, Field, Path, last_name
from stgae_jax.formats.detection.parts.by_shape import shape_cost
from stgae_jax.formats.files import MAX_COLUMNS, MAX_POINTS, check_numbers
from stgae_jax.formats.naming import is_clock
from stgae_jax.formats.numbers import parse_column
from stgae_jax.motion.skeleton import check_motion

WIDEST_POINT = 24
"""A JSON object with more values than this is no single point, not even with a 4 x 4 pose."""

_MOST_HANDS, _MOST_PEOPLE = 4, 20
_FEWEST_IN_HAND = 42  # numbers
_FEWEST_IN_FRAME = 10  # numbers in an array's frame: five points in a plane
_MUCH_SMOOTHER = 0.3  # steps along an axis, as a share of those along the first
_PROBES = 200


def series_of(field: Field, axis: int) -> Path:
    """Return a field's path as far as one of its axes. Fields in one list have the same."""
    depths = [depth for depth, step in enumerate(field.path, 1) if not isinstance(step, str)]
    return field.path[: depths[axis]] if axis < len(depths) else field.path


def as_numbers(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return an array's numbers, also those that are stored as text, and which cells are words."""
    if cells.dtype.kind not in "OU":
        return cells, np.zeros(cells.shape, bool)
    values, wordy = parse_column(["" if x is None else str(x) for x in cells.flat], False)
    return values.reshape(cells.shape), wordy.reshape(cells.shape)


def main_field(arrays: Arrays) -> Field:
    """Return the largest array of measurements. One that is too large is refused unloaded."""
    fields = [x for x in arrays.fields if x.shape and x.dtype.kind in "fiuO" and all(x.shape)]
    if not arrays.nested and len(arrays.fields) == 1:
        (only,) = arrays.fields
        if only.dtype.kind not in "fiu":
            raise InputError(f"Joints must be numbers, not {only.dtype}.")
        if not fields or len(only.shape) < 2:
            check_motion(only.shape)
    if not fields:
        raise InputError("No landmarks are in it, nor any other list of numbers.")
    in_series = Counter[Path]()
    for field in fields:
        in_series[series_of(field, 0)] += math.prod(field.shape)

    def rank(field: Field) -> tuple:
        size, is_float = math.prod(field.shape), field.dtype.kind == "f"
        if arrays.nested:
            return in_series[series_of(field, 0)], size, is_float
        fits = size // max(field.shape) <= MAX_COLUMNS
        # Beside `joints`, a larger array may stack several trackers' versions of them.
        is_joints = last_name(field.path) == "joints" and len(field.shape) > 2
        return fits, is_joints, len(field.shape) > 1, is_float, size

    main = max(fields, key=rank)
    size = math.prod(main.shape)
    width = min(size // max(main.shape), MAX_COLUMNS)
    check_numbers(size // width, width)
    return main


def row_axes(main: Field, arrays: Arrays) -> tuple[int, ...]:
    """Return the axes that run over rows: any that run over clips, then that over frames.

    Motion changes less from frame to frame than from clip to clip, or from point to point.
    """
    if "frame" in main.dimensions:
        return (main.dimensions.index("frame"),)
    later = [axis for axis, length in enumerate(main.shape) if axis and length > _MOST_HANDS]
    if arrays.frames_first or not later:
        return (0,)
    values = as_numbers(main.load())[0]
    roughness = {axis: _roughness(values, axis) for axis in (0, *later)}
    later.sort(key=lambda axis: np.nan_to_num(roughness[axis], nan=np.inf))
    for axis in later:
        inside = [x for x in arrays.fields if series_of(x, axis) == series_of(main, axis)]
        is_timed = any(len(x.shape) == axis + 1 and is_clock(last_name(x.path)) for x in inside)
        width = sum(math.prod(field.shape[axis + 1 :]) for field in inside)
        is_smoother = roughness[axis] < roughness[0] or main.shape[0] == 1
        # Clips may be very alike, but no frame has a crowd of whole hands.
        is_crowd = main.shape[axis] > _MOST_PEOPLE and width >= _FEWEST_IN_HAND
        if _may_hold_frames(main.shape, axis, width, arrays.nested) and (
            is_timed or is_smoother or is_crowd
        ):
            return tuple(range(axis + 1))
    axis = later[0]
    # Only bare lists are ever transposed. Objects with keys stand for frames, hands and points.
    is_bare = len(series_of(main, axis)) == len(series_of(main, 0)) + axis
    may_be_transposed = is_bare and main.shape[axis] > main.shape[0]
    if may_be_transposed and roughness[axis] < _MUCH_SMOOTHER * roughness[0]:
        return (0,) if _frames_form_parts(values) else (axis,)
    return (0,)


def _may_hold_frames(shape: tuple[int, ...], axis: int, width: int, nested: bool) -> bool:
    """Tell whether the items along an axis are large enough to be the frames of a clip."""
    if nested or shape[0] == 1:
        return width > WIDEST_POINT
    # The coordinates may come before the frames, as in ST-GCN's (3, frames, points, people).
    is_flat = len(shape) == 3 and width < _FEWEST_IN_HAND
    coordinates_first = shape[0] <= 3 and (is_flat or (shape[0] == 3 and shape[-1] < 3))
    return width >= _FEWEST_IN_FRAME and shape[axis + 1 :] != (4, 4) and not coordinates_first


def _roughness(values: np.ndarray, axis: int) -> float:
    """Return the usual step between neighbours along an axis. Zeros often stand for gaps."""
    if (length := values.shape[axis]) < 2:
        return math.nan
    others = (slice(None, None, x // _PROBES + 1) for x in values.shape)
    some = values[tuple(slice(None) if i == axis else own for i, own in enumerate(others))]
    places = np.arange(0, length - 1, length // _PROBES + 1)
    before, after = (np.take(some, places + lag, axis).astype(float) for lag in (0, 1))
    with warnings.catch_warnings(action="ignore"):
        steps = np.abs(after - before)[(before != 0) & (after != 0) & (before != after)]
        return float(np.nanmedian(steps))


def _frames_form_parts(values: np.ndarray) -> bool:
    """Tell whether each item of the first axis is a hand or a body, however unlike the next."""
    if values.ndim < 3 or values.shape[-1] not in (2, 3, 4) or values[0].size > 4 * MAX_POINTS:
        return False
    return shape_cost(values.reshape(len(values), -1, values.shape[-1])) < np.inf
