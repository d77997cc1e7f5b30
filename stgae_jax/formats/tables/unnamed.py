"""A header for a table that has none, from what its columns hold."""

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.parts.by_shape import shape_cost

# What may follow each point's x: a confidence, a quaternion, or only a y.
_FIELDS = (
    ("x", "y", "z"),
    ("x", "y", "z", "confidence"),
    ("x", "y"),
    ("x", "y", "z", "qx", "qy", "qz", "qw"),
)
_MOST_LEADING = 3


def invent_header(
    values: np.ndarray, wordy: np.ndarray, joints: int | None, markers: list[str]
) -> list[str]:
    """`joints` is the size of the skeleton that the user gave, if any."""
    header = [""] * values.shape[1]
    numeric = np.flatnonzero(wordy.sum(0) <= np.isfinite(values).sum(0))
    tries = _column_choices(values, numeric)
    readings = ((span, _roles(values[:, span], joints, markers, sure)) for span, sure in tries)
    columns, roles = next((reading for reading in readings if reading[1]), (numeric, []))
    if not roles:
        raise InputError(
            f"It has no header, and its {len(numeric)} columns of numbers are not a frame number, "
            "a time, and then x, y, z for each point. Add a header such as time,wrist_x,wrist_y,…"
        )
    for column, role in zip(columns, roles, strict=True):
        header[column] = role
    for column in np.setdiff1d(range(len(header)), numeric):
        header[column] = "label"
    return header


def _column_choices(values: np.ndarray, numeric: np.ndarray) -> list[tuple[np.ndarray, bool]]:
    """The columns that may hold the clock and the points, and whether they must make hands."""
    # Empty columns at the end may be stray separators, or joints that are never seen.
    used = np.flatnonzero(~np.isnan(values[:, numeric]).all(0)).max(initial=0) + 1
    spans = [numeric[:width] for width in dict.fromkeys((used, len(numeric), used + 1))]
    # A gesture's class may stand first or last, as a whole number.
    whole = ~(values[:, spans[0]] % 1 > 0).any(0)
    labelled = [] if whole.all() else [np.delete(spans[0], end) for end in (0, -1) if whole[end]]
    return [(span, True) for span in spans + labelled] + [(span, False) for span in spans]


def _roles(values: np.ndarray, joints: int | None, markers: list[str], sure: bool) -> list[str]:
    """If `sure`, only those that make hands, or as many points as expected."""
    width = values.shape[1]
    if long := _long_roles(values):
        return long
    clocks = _leading_clocks(values)
    readings = [
        (clocks[:lead], fields, (width - lead) // len(fields))
        for fields in _FIELDS
        for lead in range(len(clocks), -1, -1)
        if width > lead and (width - lead) % len(fields) == 0
    ]
    expected = len(markers) or joints

    def cost(reading: tuple[list[str], tuple[str, ...], int]) -> float:
        clock, _, count = reading
        if expected:
            return np.inf if count % expected else 0
        return shape_cost(values[:, len(clock) :].reshape(len(values), count, -1))

    if sure:
        reading = min((r for r in readings if cost(r) < np.inf), key=cost, default=None)
    else:
        # The fewest clocks: a point that moves steadily must not be taken for three.
        reading = next((reading for reading in readings[::-1] if reading[1] == _FIELDS[0]), None)
    if reading is None:
        return []
    clock, fields, count = reading
    names = markers if len(markers) == count else [f"point_{i}" for i in range(count)]
    return clock + [f"{name}_{field}" for name in names for field in fields]


def _leading_clocks(values: np.ndarray) -> list[str]:
    """Roles for the first columns, as far as they count upwards."""
    roles: list[str] = []
    for column in values.T[:_MOST_LEADING]:
        steps = np.diff(column[np.isfinite(column)])
        if not len(steps) or np.mean(steps >= 0) < 0.9 or np.mean(steps > 0) < 0.2:
            break
        counts = not (column[np.isfinite(column)] % 1).any() and np.median(steps) < 4
        roles.append("frame" if counts else "time")
    return roles


def _long_roles(values: np.ndarray) -> list[str]:
    """frame, [hand,] landmark, x, y, z: the frame stays while the landmark counts up."""
    lead = values.shape[1] - 3
    if lead not in (2, 3) or len(values) < 4 or np.mean(np.diff(values[:, 0]) == 0) < 0.5:
        return []
    if np.mean(np.diff(values[:, lead - 1]) == 1) < 0.5:
        return []
    clock = "time" if (values[:, 0] % 1).any() else "frame"
    return [clock, *["hand"] * (lead - 2), "landmark", "x", "y", "z"]
