"""Where a table's data starts, what its columns are called, and what its preamble says."""

import re
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

from stgae_jax.formats.axes import named_axes
from stgae_jax.formats.codecs.cells import VECTOR
from stgae_jax.formats.codecs.grid import SPACES, Grid, is_number
from stgae_jax.formats.naming import from_text_cell, length_unit, squashed, time_unit
from stgae_jax.formats.numbers import parse_number

_LONGEST_PREAMBLE = 300  # lines
_MOST_HEADER_ROWS = 7
_SETTING = re.compile(r"([^\W\d][\w ()]*?)\s*[:=]\s*(\S+)")


class Header(NamedTuple):
    """What stands above a table's data."""

    names: list[str]  # empty if no row names the columns
    body: range  # the lines that may hold data
    names_axes: bool
    facts: dict[str, Any]  # from the preamble


def find_header(grid: Grid) -> Header:
    """Find the row that names a table's columns, and the settings above it."""
    lines = grid.text.lines
    section = _trajectories(grid)
    top = section[:_LONGEST_PREAMBLE]
    rows = {row: _header_cells(grid, row) for row in top}
    counts = {
        row: _vectors_named(cells)
        for row, cells in rows.items()
        if sum(map(is_number, cells[:40])) < len(cells[:40]) / 2
        if not (grid.has_vectors and VECTOR.search(lines[row]))
    }
    row = max(counts, key=lambda row: counts[row], default=None)
    if row is None or not counts[row]:
        start = _first_data_row(grid, rows, section)
        names, body = _titles(grid, rows, start), range(start, section.stop)
    else:
        above = [rows.get(i, []) for i in range(row - 1, row - _MOST_HEADER_ROWS, -1)]
        names, body, start = _qualified(rows[row], above), range(row + 1, section.stop), row
        if _holds_units(below := rows.get(row + 1, [])):
            units = below + [""] * len(names)
            names = [
                f"{name} ({unit.strip('[]()')})" if length_unit(unit) or time_unit(unit) else name
                for name, unit in zip(names, units, strict=False)
            ]
            body = body[1:]
    preamble = [rows.get(i, []) for i in top if i < start]
    facts = _facts(preamble, [lines[i] for i in top if i < start])
    return Header(names, body, bool(row is not None and counts[row]), facts)


def _vectors_named(cells: list[str]) -> int:
    return sum({"x", "y"} <= set(axes.columns) for axes in named_axes(cells))


def _trajectories(grid: Grid) -> range:
    """Return the lines of Vicon's section of markers, or all lines of any other table."""
    lines = grid.text.lines
    titles = [i for i, line in enumerate(lines) if line[:13].strip('",;\t ') == "Trajectories"]
    if not titles:
        return range(len(lines))
    blanks = (i for i in range(titles[0] + 5, len(lines)) if not lines[i].strip(",;\t "))
    return range(titles[0], next(blanks, len(lines)))


def _header_cells(grid: Grid, row: int) -> list[str]:
    cells = [from_text_cell(cell) for cell in grid.cells(row)]
    # NumPy writes its header as a comment.
    if cells and cells[0].startswith("#"):
        cells[0] = cells[0].lstrip("# ")
        return cells[1:] if grid.separator == SPACES and not cells[0] else cells
    return cells


def _first_data_row(grid: Grid, rows: dict[int, list[str]], section: range) -> int:
    """Return the first row of mostly numbers that does not just count the columns."""
    for row, cells in rows.items():
        filled = [cell for cell in cells if cell]
        numbers = [parse_number(cell) for cell in filled if is_number(cell)]
        counting = len(numbers) > 5 and numbers == list(range(len(numbers)))
        remark = grid.text.lines[row].lstrip().startswith("#")
        remark = remark and parse_number(grid.cells(row)[0]) is None
        numeric = len(numbers) >= 2 and len(numbers) > 0.6 * len(filled) and not counting
        if not remark and (numeric or (grid.has_vectors and VECTOR.search(grid.text.lines[row]))):
            return _with_lost_frames(rows, row) if grid.has_vectors else row
    return section.start


def _with_lost_frames(rows: dict[int, list[str]], row: int) -> int:
    """Move the data's start up over rows that have a frame's number, but no vector yet."""
    while row and any(map(is_number, rows[row - 1][:2])) and len(rows[row - 1]) > 1:
        row -= 1
    return row


def _titles(grid: Grid, rows: dict[int, list[str]], start: int) -> list[str]:
    """Return the row above the data, if it has a word for each column."""
    before, above = [[], [], *(rows[row] for row in range(start) if any(rows.get(row, ())))][-2:]
    # A row of units repeats itself.
    if len(before) == len(above) and len(set(above)) < len(set(before)) / 2:
        above = before
    words = [cell for cell in above if cell and not is_number(cell)]
    filled = len(above) - above.count("") >= 0.8 * len(above)
    return above if words and filled and abs(len(above) - len(rows.get(start, ()))) <= 1 else []


def _holds_units(cells: Sequence[str]) -> bool:
    """Tell whether the row below the names holds words such as "mm", and no data."""
    return not any(map(is_number, cells)) and any(
        cell.lower() not in ("", "na", "n/a", "null", "none") for cell in cells
    )


def _qualified(names: list[str], above: list[list[str]]) -> list[str]:
    """Make names that repeat, such as X, Y, Z, distinct by what the rows above them say."""
    points = named_axes(names)
    if not points:
        return names
    if len({point.name for point in points}) == len(points) and (
        len(points) == 1 or not all(point.name.isdigit() for point in points)
    ):
        return names
    firsts = [min(point.columns.values()) for point in points]
    start = min(firsts)
    rows = [cells + [""] * (len(names) - len(cells)) for cells in above]
    rows = [cells for cells in rows if cells[start] or cells[start + 1]]
    rows = [
        cells for cells in rows if squashed("".join(cells[:start])) not in ("id", "type", "parent")
    ]
    tiers = [_spread(cells[start : len(names)]) for cells in rows]

    # From the nearest row upwards, for as long as columns still share a name.
    prefixes = [""] * (len(names) - start)
    for tier in tiers:
        longer = [f"{cell} {prefix}".lstrip() for cell, prefix in zip(tier, prefixes, strict=True)]
        if len({longer[c - start] for c in firsts}) > len({prefixes[c - start] for c in firsts}):
            prefixes = longer
    numbered = any(prefixes) and all(point.name.isdigit() for point in points)
    return names[:start] + [
        prefix + (name.rstrip("0123456789") if numbered else name) if name else ""
        for prefix, name in zip(prefixes, names[start:], strict=True)
    ]


def _spread(cells: list[str]) -> list[str]:
    """Repeat each title over the empty cells after it."""
    return list(accumulate(cells, lambda title, cell: cell or title, initial=""))[1:]


def _facts(rows: list[list[str]], lines: list[str]) -> dict[str, Any]:
    """Read a preamble's settings, from neighbouring cells and from "name: value"."""
    pairs: list[tuple[str, Any]] = [pair for cells in rows for pair in pairwise(cells)]
    pairs += [(match[1], match[2]) for line in lines for match in _SETTING.finditer(line)]
    if rows and rows[0][:1] == ["Trajectories"] and len(rows) > 1:
        pairs += [("rate", cell) for cell in rows[1][:1]]
    lists = (cells for cells in rows if cells and squashed(cells[0]).endswith("names"))
    return dict(pairs + [(name, [*filter(None, cells)]) for name, *cells in lists])
