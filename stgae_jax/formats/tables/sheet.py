"""Any table of cells as motion, whether text, Excel, Parquet or JSON records hold it.

Each step makes the sheet plainer, and gives the way back for edits.
"""

import re
from collections.abc import Callable, Iterator
from typing import BinaryIO

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.missing import confidence_scope
from stgae_jax.formats.naming import BODY_MODEL, FRAME, POSE_PARAMETER, squashed
from stgae_jax.formats.parts.by_shape import shape_cost
from stgae_jax.formats.recording import Content, Hints
from stgae_jax.formats.rotations import refuse_rotations
from stgae_jax.formats.tables.arrangement import Arrangement
from stgae_jax.formats.tables.columns import Edit, Sheet, Undo, find_points, names_a_role
from stgae_jax.formats.tables.stacked import with_axes_side_by_side, with_points_numbered
from stgae_jax.formats.tables.vectors import with_vectors_spread
from stgae_jax.formats.unnamed import Reading, chosen_columns, find_reading, in_fields

Write = Callable[[BinaryIO, np.ndarray, Iterator[Edit]], None]
_MOST_CLOCKS = 3


def read_sheet(
    sheet: Sheet, hints: Hints, write: Write, markers: list[str] | None = None
) -> Content:
    """`markers` name the points of a table whose columns do not."""
    undos: list[Undo] = []

    def step(result: tuple[Sheet, Undo] | None) -> bool:
        nonlocal sheet
        if result:
            sheet = result[0]
            undos.append(result[1])
        return bool(result)

    how, named = [], True
    if step(with_vectors_spread(sheet, hints)):
        how, named = ["a vector in each cell"], not any("_~" in name for name in sheet.header)
        sheet = sheet._replace(header=[name.replace("_~", "_") for name in sheet.header])
    if step(with_axes_side_by_side(sheet)):
        how.append("a row for each axis")
    found = find_points(sheet.header)
    parameters = [c for c, name in enumerate(sheet.header) if POSE_PARAMETER.search(name)]
    if (
        hints.columns is None
        and len(parameters) >= 9
        and len(found.points) <= 2
        and not found.rotations
    ):
        if hints.rotations:
            hints = hints._replace(columns=parameters)
        elif any(map(BODY_MODEL.search, sheet.header)):
            raise refuse_rotations("a model's pose parameters")
    if hints.columns is not None or not (found.points or found.rotations):
        header, reading = _header_for(sheet, hints, markers or [])
        sheet, named = sheet._replace(header=header), hints.columns is not None
        how += [str(reading)] if reading else []
    step(_data_rows(sheet))
    if not hints.rotations and step(with_points_numbered(sheet, hints.joints)):
        how.append("a row for each point")

    def undone(file: BinaryIO, joints: np.ndarray, edits: Iterator[Edit]) -> None:
        for undo in reversed(undos):
            edits = undo(edits, joints)
        write(file, joints, edits)

    content = Arrangement(sheet, hints.rotations).content(undone)
    content.arrangement, content.axes_named = "; ".join(how), named
    content.all_positions = hints.columns is not None
    return content


def _header_for(sheet: Sheet, hints: Hints, markers: list[str]) -> tuple[list[str], Reading | None]:
    """Names for the columns that the user chose, or that the numbers show to be coordinates."""
    labels = sheet.wordy.sum(0) > np.isfinite(sheet.values).sum(0)
    header = [
        name if names_a_role(name) else "label" if label else ""
        for name, label in zip(sheet.header, labels, strict=True)
    ]
    numeric = np.flatnonzero([not name for name in header])
    values = sheet.values
    if hints.columns is None:
        if long := _long_roles(values[:, numeric]):
            for column, role in zip(numeric, long, strict=False):
                header[column] = role
            return header, None
        hints = hints._replace(joints=len(markers) or hints.joints)
        reading = find_reading(values, hints, ["label" * bool(name) for name in header])
    else:
        chosen, fields = chosen_columns(hints.columns, sheet.header)
        everything = isinstance(hints.columns, str) and hints.columns.startswith(":")
        if everything:
            points = find_points(sheet.header).points
            chosen = np.array([c for point in points for c in point.columns] or numeric)
            hints = hints._replace(columns=",".join(str(c + 1) for c in chosen) + f":{fields}")
        points = find_points([sheet.header[column] for column in chosen], vouched=True).points
        if points and not fields and not hints.order:
            reading = in_fields(
                chosen[[c for point in points for c in point.columns]],
                "xyz"[: len(points[0].columns)],
            )
            markers = [point.name or "point" for point in points]
        else:
            reading = find_reading(values, hints, sheet.header)
            markers = [point.name for point in points]
    names = markers if len(markers) == len(reading.axes) else []
    axes, turns = reading.axes, reading.turns()
    if len(np.unique(axes)) < axes.size:  # quaternions alone
        axes, turns = axes[:0], axes.reshape(-1, 2, 3)
    for point, triples in enumerate(turns if turns.shape[1] == 2 else ()):
        for column, axis in zip(triples.ravel(), "xyzw", strict=False):
            header[column] = f"point_{point}_q{axis}"
    for point, columns in enumerate(axes):
        name = names[point] if names and names[point] else f"point_{point}"
        for column, axis in zip(columns, "xyz", strict=False):
            header[column] = f"{name}_#{axis}" if names else f"{name}_{axis}"
        if reading.confidence is not None:
            header[reading.confidence[point]] = f"{name}_confidence"
    first = reading.axes.min() - reading.fields.index("x")
    if not any(FRAME.fullmatch(squashed(name)) or "time" in name.lower() for name in header):
        for column in numeric[numeric < first][:_MOST_CLOCKS]:
            header[column] = _clock_role(values[:, column])
    return header, reading


def _clock_role(column: np.ndarray) -> str:
    known = column[np.isfinite(column)]
    steps = np.diff(known)
    if not len(steps) or np.mean(steps >= 0) < 0.9 or np.mean(steps > 0) < 0.02:
        return ""
    if not (known % 1).any() and np.median(steps) < 4:
        # A class's number rises too, but seldom.
        return "frame" if np.mean(steps > 0) >= 0.2 else ""
    return "time"


def _long_roles(values: np.ndarray) -> list[str]:
    """[frame, [hand,]] [landmark,] x, y, z: the frame stays while the landmark counts up."""
    values = values[:, : np.flatnonzero(np.isfinite(values).any(0)).max(initial=-1) + 1]
    if len(values) < 4 or not 3 <= values.shape[1] <= 7:
        return []
    steps, whole = np.diff(values, axis=0), ~(values % 1 > 0).any(0)
    stays = np.mean(steps == 0, 0) >= 0.5
    counts = whole & (np.mean(steps == 1, 0) >= 0.5) & (np.mean(steps < 0, 0) > 0)
    clock = ["time" if not whole[0] else "frame"] if stays[0] and np.any(steps[:, 0] > 0) else []
    for lead in (clock, [*clock, "hand"]) if clock else ([],):
        rest = values.shape[1] - len(lead) - 1
        if 2 <= rest <= 4 and counts[len(lead)]:
            return [*lead, "landmark", *("x", "y", "z", "visibility")[:rest]]
    return [*clock, "x", "y", "z"] if clock and values.shape[1] == 4 else []


def _data_rows(sheet: Sheet) -> tuple[Sheet, Undo] | None:
    """Rows without a number are footers or repeated headers, or else frames with nothing seen."""
    values, wordy = sheet.values, sheet.wordy
    kept = (~np.isnan(values)).any(1)
    if not kept.any():
        raise InputError("It has a header, but no rows of numbers.")
    columns = [column for point in find_points(sheet.header).points for column in point.columns]
    others = np.delete(values, columns, 1)
    scores = [c for c, name in enumerate(sheet.header) if confidence_scope(name) is not None]
    if not np.isfinite(np.delete(values, columns + scores, 1)).any():
        kept |= ~wordy[:, columns].any(1)
    # A spreadsheet's "Average" stands where the other rows have a number.
    counting = np.delete(np.arange(values.shape[1]), columns)[
        np.isfinite(others[kept]).mean(0) > 0.5
    ]
    for row in np.flatnonzero(kept)[::-1]:
        if not wordy[row, counting].any():
            break
        kept[row] = False
    if kept.all():
        return None
    rows = np.flatnonzero(kept).tolist()

    def undo(edits: Iterator[Edit], _: np.ndarray) -> Iterator[Edit]:
        for edit in edits:
            copies = edit.copies and {column: rows[row] for column, row in edit.copies.items()}
            yield edit._replace(row=rows[edit.row], copies=copies)

    return sheet.of_rows(rows), undo


def with_second_hand_named(sheet: Sheet, named: int) -> Sheet:
    """Loggers name one hand's columns, and append another hand's when it is seen."""
    extra, values = len(sheet.header) - named, sheet.values
    points = find_points(sheet.header[:named]).points
    columns = np.array([point.columns for point in points])
    repeated = named - extra <= columns.min() and extra <= named
    if repeated and shape_cost(values[:, columns + extra]) < np.inf:
        second = [
            f"hand2_{name}" if re.search(r"\w", name) else ""
            for name in sheet.header[named - extra : named]
        ]
        return sheet._replace(header=sheet.header[:named] + second)
    raise InputError(
        f"{sheet.place(int(np.isfinite(values[:, named:]).any(1).argmax())).capitalize()} has more "
        f"cells than the header has names ({named}). If numbers have decimal commas, save it with "
        "semicolons. Or say which cells are the coordinates, with --columns."
    )
