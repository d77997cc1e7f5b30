"""Tables whose rows are a frame's axes, or its points with nothing to number them."""

from collections.abc import Iterator

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.hand_records import mean_places
from stgae_jax.formats.parts.by_shape import shape_cost
from stgae_jax.formats.tables.columns import (
    Edit,
    Sheet,
    Undo,
    find_points,
    find_roles,
    names_a_role,
)

_MOST_POINTS, _ROWS = 600, 4000
_REPEATS = 0.4  # of the step to the next row: the step to the same point in the next frame


def with_axes_side_by_side(sheet: Sheet) -> tuple[Sheet, Undo] | None:
    """A row of x, a row of y and a row of z become one row."""
    if find_points(sheet.header).points or not (axes := _axes_of_rows(sheet)):
        return None
    rows = np.flatnonzero([axis in ("x", "y", "z") for axis in axes])
    order = "".join(dict.fromkeys(axes[row] for row in rows))
    if [axes[row] for row in rows] != [*order] * (len(rows) // len(order)):
        raise InputError(f"Its rows are axes, but not every frame has {', '.join(order)} in turn.")
    groups = rows.reshape(-1, len(order))
    # What belongs to a whole frame is the same in all its rows.
    values = np.nan_to_num(sheet.values[groups])
    others = ~np.ptp(values, axis=1).any(0) & (values > 0).any((0, 1))
    spread = [
        column
        for column, name in enumerate(sheet.header)
        if not names_a_role(name) and sheet.wordy[rows, column].mean() < 0.5
        if not others[column] and (name or np.isfinite(sheet.values[:, column]).any())
    ]
    firsts, width = sheet.of_rows(groups[:, 0].tolist()), len(sheet.header)
    names = [sheet.header[column] or f"point_{i}" for i, column in enumerate(spread)]
    blanked = ["" if column in spread else name for column, name in enumerate(sheet.header)]

    def beside(own: np.ndarray, all_rows: np.ndarray) -> np.ndarray:
        return np.hstack([own, all_rows[groups][..., spread].swapaxes(1, 2).reshape(len(own), -1)])

    def undo(edits: Iterator[Edit], _: np.ndarray) -> Iterator[Edit]:
        for row, columns, values, copies in edits:
            for place in range(len(order)):
                own = [i for i, c in enumerate(columns) if (c - width) % len(order) == place]
                cells = [spread[(columns[i] - width) // len(order)] for i in own]
                sources = copies and {
                    c: groups[r, place] for c, r in copies.items() if c not in spread
                }
                anchor = groups[row, place if copies is None else -1]
                yield Edit(anchor, cells, [values[i] for i in own], sources)

    def text(column: int) -> list[str]:
        place, axis = divmod(column - width, len(order))
        if column < width:
            return firsts.text(column)
        return sheet.of_rows(groups[:, axis].tolist()).text(spread[place])

    header = blanked + [f"{name}_{axis}" for name in names for axis in order]
    values, wordy = beside(firsts.values, sheet.values), beside(firsts.wordy, sheet.wordy)
    return Sheet(header, values, wordy, text, firsts.place), undo


def _axes_of_rows(sheet: Sheet) -> list[str]:
    """From a column that names them, or else because every third row makes a hand."""
    for column in np.flatnonzero(sheet.wordy.mean(0) > 0.5).tolist():
        cells = [cell.lower() for cell in sheet.text(column)]
        if {"x", "y"} <= set(cells[:4]) and np.mean(np.isin(cells, ["x", "y", "z"])) > 0.5:
            return cells
    values = sheet.values[:_ROWS, (sheet.values % 1 > 0).any(0)]
    for order in ("xyz", "xy"):
        count = len(order)
        if len(sheet.values) % count == 0 and len(values) > 3 * count and values.shape[1] >= 14:
            points = values[: len(values) // count * count].reshape(-1, count, values.shape[1])
            repeats = _step(values, count) < _REPEATS * _step(values, 1)
            if repeats and shape_cost(points.swapaxes(1, 2)) < np.inf:
                return [*order] * (len(sheet.values) // count)
    return []


def with_points_numbered(sheet: Sheet, joints: int | None) -> tuple[Sheet, Undo] | None:
    """A column that numbers the points, where each row is one and no column does."""
    points = find_points(sheet.header).points
    if len(points) != 1:
        return None
    columns, count = list(points[0].columns), len(sheet.values)
    roles = find_roles(sheet, np.setdiff1d(range(len(sheet.header)), columns).tolist(), 1)
    if roles.joints:
        return None
    numbers, clock = None, roles.time if roles.frame is None else roles.frame
    if clock is not None:
        keys = list(zip(*(sheet.text(column) for column in (clock, *roles.owners)), strict=True))
        starts = np.flatnonzero([row == 0 or keys[row] != keys[row - 1] for row in range(count)])
        sizes = np.diff(starts, append=count)
        # A coarse clock repeats too, but then the rows are one point's path.
        if np.median(sizes) > 2 and _jumps(sheet.values[:_ROWS, columns], int(np.median(sizes))):
            numbers = np.arange(count) - np.repeat(starts, sizes)
    if numbers is None and (period := _period(sheet.values[:, columns], joints)):
        numbers = np.arange(count) % period
    if numbers is None:
        return None
    width, cells = len(sheet.header), list(map(str, numbers))
    numbered = Sheet(
        [*sheet.header, "landmark"],
        np.column_stack([sheet.values, numbers]),
        np.pad(sheet.wordy, ((0, 0), (0, 1))),
        lambda column: cells if column == width else sheet.text(column),
        sheet.place,
    )

    def undo(edits: Iterator[Edit], _: np.ndarray) -> Iterator[Edit]:
        for edit in edits:
            copies = edit.copies and {c: row for c, row in edit.copies.items() if c < width}
            yield edit._replace(copies=copies)

    return numbered, undo


def _period(places: np.ndarray, joints: int | None) -> int | None:
    """After how many rows the same point comes round again."""
    count, places = len(places), places[:_ROWS]
    if joints and joints > 1 and count % joints == 0 and count <= 2 * joints:
        return joints
    lags = np.arange(3, min(_MOST_POINTS, count // 2) + 1)
    steps = np.array([_step(places, lag) for lag in lags.tolist()])
    if not np.isfinite(steps).any():
        return None
    period = int(lags[np.argmax(steps <= 1.3 * np.nanmin(steps))])
    if not _jumps(places, period):
        return None
    if count % period:
        raise InputError(
            f"Its rows seem to be the {period} points of each frame in turn, but {count:,} rows "
            "are no whole number of frames. Add a column that numbers the frames."
        )
    return period


def _jumps(places: np.ndarray, period: int) -> bool:
    """Whether rows are far from the next, and not smoothly so, yet near the one a period later."""
    step = _step(places, 1)
    return _step(places, period) < _REPEATS * step and _step(np.diff(places, axis=0), 1) > step / 2


def _step(places: np.ndarray, lag: int) -> float:
    lengths = np.linalg.norm(places[lag:] - places[:-lag], axis=-1)
    return float(mean_places(lengths[None, :, None])[0, 0])
