"""Tables whose rows are not simply frames: axes or points in turn, footers, and longer rows."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import BinaryIO

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.columns import Edits, Label, Table, last_name, title
from stgae_jax.formats.detection.kinds import Evidence, Kind, Vector
from stgae_jax.formats.detection.parts.by_shape import shape_cost
from stgae_jax.formats.detection.records import mean_places
from stgae_jax.formats.detection.roles import as_stamps, find_roles, names_a_role
from stgae_jax.formats.detection.scores import confidence_word
from stgae_jax.formats.detection.vectors import named_vectors
from stgae_jax.formats.naming import is_clock

_MOST_HANDS, _MOST_POINTS, _ROWS = 4, 600, 4000
_REPEATS = 0.4  # of the step to the next row: the step to the same point in the next frame


def with_second_hand_named(table: Table) -> Table:
    """Name the cells beyond the header, where a logger appends another hand when it is seen."""
    named = table.facts.get("header width", len(table.labels))
    points = [x.columns for x in named_vectors(table.labels[:named]) if x.kind is Kind.POSITION]
    if named == len(table.labels) or not points or any(len(x) > 1 for x in table.labels):
        return table
    columns, extra = (
        np.array([x for x in points if len(x) == len(points[0])]),
        len(table.labels) - named,
    )
    repeated = named - extra <= columns.min() and extra <= named
    if repeated and shape_cost(table.values[:, columns + extra]) < np.inf:
        names = map(title, table.labels[named - extra : named])
        second: list[Label] = [(f"hand2_{x}" if re.search(r"\w", x) else "",) for x in names]
        return replace(table, labels=table.labels[:named] + second)
    row = int(np.isfinite(table.values[:, named:]).any(1).argmax())
    raise InputError(
        f"{table.place(row).capitalize()} has more cells than the header has names ({named}). If "
        "numbers have decimal commas, save it with semicolons. Or say which cells are the "
        "coordinates, with --columns."
    )


def with_axes_side_by_side(table: Table) -> Table:
    """Make one row of a row of x, a row of y and a row of z."""
    is_flat = all(len(label) <= 2 for label in table.labels)
    if not is_flat or named_vectors(table.labels) or not (axes := _axes_of_rows(table)):
        return table
    rows = np.flatnonzero([axis in ("x", "y", "z") for axis in axes])
    order = "".join(dict.fromkeys(axes[row] for row in rows))
    if [axes[row] for row in rows] != [*order] * (len(rows) // len(order)):
        raise InputError(f"Its rows are axes, but not every frame has {', '.join(order)} in turn.")
    groups, size, width = rows.reshape(-1, len(order)), len(order), len(table.labels)
    # What belongs to a whole frame is the same in all its rows.
    values = np.nan_to_num(table.values[groups])
    of_frame = ~np.ptp(values, axis=1).any(0) & (values > 0).any((0, 1))
    spread = [
        column
        for column, label in enumerate(table.labels)
        if not names_a_role(title(label)) and table.wordy[rows, column].mean() < 0.5
        if not of_frame[column] and (title(label) or np.isfinite(table.values[:, column]).any())
    ]
    firsts, sources = table.of_rows(groups[:, 0]), np.append(range(width), np.repeat(spread, size))
    count, write_rows = len(table.values), table.write

    def beside(own: np.ndarray, all_rows: np.ndarray) -> np.ndarray:
        return np.hstack([own, all_rows[groups][..., spread].swapaxes(1, 2).reshape(len(own), -1)])

    def stacked(edits: Edits) -> Edits:
        added = count + np.arange(size * len(edits.anchors)).reshape(-1, size)
        own = np.vstack([groups, added])
        axis = np.where(edits.columns < width, 0, (edits.columns - width) % size)
        row, column, model, _ = edits.copies[edits.copies[:, 1] < width].T
        copies = [np.stack([own[row, i], column, own[model, i], column], 1) for i in range(size)]
        anchors = groups[edits.anchors, -1].repeat(size)
        return Edits(
            own[edits.rows, axis], sources[edits.columns], edits.values, np.vstack(copies), anchors
        )

    def write(file: BinaryIO, edits: Iterable[Edits], decimals: int) -> None:
        write_rows(file, map(stacked, edits), decimals)

    def text(column: int) -> list[str]:
        axis = 0 if column < width else (column - width) % size
        return table.of_rows(groups[:, axis]).text(sources[column])

    labels = [("",) if column in spread else x for column, x in enumerate(table.labels)]
    names = [title(table.labels[column]) or f"point_{i}" for i, column in enumerate(spread)]
    wordy = beside(firsts.wordy, table.wordy)
    numbers = beside(firsts.values, table.values)
    numbers[:, spread] = np.nan
    return replace(
        firsts,
        labels=labels + [(name, axis) for name in names for axis in order],
        values=numbers,
        wordy=wordy,
        text=text,
        write=write,
        arrangement=(*table.arrangement, "a row for each axis"),
    )


def _axes_of_rows(table: Table) -> list[str]:
    """Return each row's axis: from a column that names it, or as every third row makes a hand."""
    for column in np.flatnonzero(table.wordy.mean(0) > 0.5).tolist():
        cells = [cell.lower() for cell in table.text(column)]
        if {"x", "y"} <= set(cells[:4]) and np.mean(np.isin(cells, ["x", "y", "z"])) > 0.5:
            return cells
    values = table.values[:_ROWS]
    values = np.where(np.isfinite(values), values, np.nan)
    values = values[:, (values % 1 > 0).any(0)]
    for order in ("xyz", "xy"):
        count = len(order)
        if len(table.values) % count == 0 and len(values) > 3 * count and values.shape[1] >= 14:
            points = values[: len(values) // count * count].reshape(-1, count, values.shape[1])
            repeats = _step(values, count) < _REPEATS * _step(values, 1)
            if repeats and shape_cost(points.swapaxes(1, 2)) < np.inf:
                return [*order] * (len(table.values) // count)
    return []


def without_other_rows(table: Table, vectors: list[Vector]) -> Table:
    """Leave out footers, repeated headers, and records of another kind, such as settings."""
    if not (table.typed or table.nested):
        return table
    is_number, wordy = ~np.isnan(table.values), table.wordy
    own = np.zeros(len(table.labels), bool)
    own[[column for vector in vectors for column in vector.columns]] = True
    if table.nested:
        given, has_points = is_number | wordy, is_number[:, own].any(1)
        usual, clocks = given[has_points].any(0), [is_clock(last_name(x)) for x in table.labels]
        kept = has_points | given[:, clocks & usual].any(1) | ~given[:, ~usual].any(1)
        if not (clocks & usual).any():  # then only its place shows that a record is no frame
            kept |= np.maximum.accumulate(kept) & np.maximum.accumulate(kept[::-1])[::-1]
    else:
        kept = is_number.any(1)
        if not kept.any():
            raise InputError("It has a header, but no rows of numbers.")
        scores = np.array([bool(confidence_word(last_name(x))) for x in table.labels])
        if not is_number.any(0)[~own & ~scores].any():  # nothing else counts the frames
            kept |= ~wordy[:, own].any(1)
        # A spreadsheet's "Average" stands where the other rows have a number.
        counting = np.flatnonzero(~own)[is_number[:, ~own][kept].mean(0) > 0.5]
        is_odd = np.asarray(wordy[:, counting].any(1))
        for column in np.flatnonzero(table.has_text()).tolist():
            if is_clock(last_name(table.labels[column])):  # or a date
                is_read = np.isfinite(as_stamps(table, column))
                is_odd |= wordy[:, column] & ~is_read & (is_read.mean() > 0.5)
        for row in np.flatnonzero(kept)[::-1]:
            if not is_odd[row]:
                break
            kept[row] = False
    return table if kept.all() or not kept.any() else table.of_rows(np.flatnonzero(kept))


def check_no_series_in_cells(table: Table, points: list[Vector]) -> None:
    """Refuse a table with a row for each clip, in which a cell holds one coordinate over time."""
    ends = [table.labels[point.columns[0]] for point in points if point.evidence is Evidence.NAMED]
    lengths = Counter(label[0] for label in ends if len(label) == 2 and isinstance(label[1], int))
    if table.typed and len(lengths) > _MOST_HANDS and min(lengths.values()) > _MOST_HANDS:
        raise InputError(
            f"Each cell of {next(iter(lengths))!r} and the like holds a whole series, so its rows "
            "seem to be clips. Save it with a row for each frame, as pandas' explode gives."
        )


def with_points_numbered(table: Table, point: Vector, joints: int | None) -> Table:
    """Add a column that numbers the points, where each row is one and no column does."""
    columns, count = list(point.columns), len(table.values)
    free = np.setdiff1d(range(len(table.labels)), [*columns, *point.twin]).tolist()
    roles = find_roles(table, free, [point.stem])
    if roles.joints:
        return table
    numbers, clock = None, roles.time if roles.frame is None else roles.frame
    if clock is not None:
        keys = list(zip(*(table.text(column) for column in (clock, *roles.owners)), strict=True))
        starts = np.flatnonzero([row == 0 or keys[row] != keys[row - 1] for row in range(count)])
        sizes = np.diff(starts, append=count)
        # A coarse clock repeats too, but then the rows are one point's path.
        if np.median(sizes) > 2 and _jumps(table.values[:_ROWS, columns], int(np.median(sizes))):
            numbers = np.arange(count) - np.repeat(starts, sizes)
    if numbers is None and (period := _period(table.values[:, columns], joints)):
        numbers = np.arange(count) % period
    if numbers is None:
        return table
    width, cells, own_text, own_write = (
        len(table.labels),
        list(map(str, numbers)),
        table.text,
        table.write,
    )

    def write(file: BinaryIO, edits: Iterable[Edits], decimals: int) -> None:
        own_write(
            file, (x._replace(copies=x.copies[x.copies[:, 1] < width]) for x in edits), decimals
        )

    return replace(
        table,
        labels=[*table.labels, ("landmark",)],
        values=np.column_stack([table.values, numbers]),
        wordy=np.pad(table.wordy, ((0, 0), (0, 1))),
        text=lambda column: cells if column == width else own_text(column),
        write=write,
        arrangement=(*table.arrangement, "a row for each point"),
    )


def _period(places: np.ndarray, joints: int | None) -> int | None:
    """Return after how many rows the same point comes round again."""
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
    """Tell whether rows leap from one to the next, yet lie near the one a period later."""
    step = _step(places, 1)
    return _step(places, period) < _REPEATS * step and _step(np.diff(places, axis=0), 1) > step / 2


def _step(places: np.ndarray, lag: int) -> float:
    """Return the mean distance from each row's point to that `lag` rows later."""
    lengths = np.linalg.norm(places[lag:] - places[:-lag], axis=-1)
    return float(mean_places(lengths[None, :, None])[0, 0])
