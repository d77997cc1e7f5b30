"""Excel workbooks, by openpyxl. A sheet is understood as its text would be."""

import io
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO
from xml.sax.saxutils import escape

import numpy as np

from stgae_jax.errors import InputError, import_extra
from stgae_jax.formats.codecs.delimited import table_in
from stgae_jax.formats.codecs.grid import as_grid
from stgae_jax.formats.columns import Edits, Table, in_one_batch
from stgae_jax.formats.exports import table_columns
from stgae_jax.formats.files import check_bytes, check_numbers
from stgae_jax.formats.recording import Recording
from stgae_jax.formats.text import Text

_MOST_ROWS, _MOST_COLUMNS = 2**20, 2**14
# As openpyxl writes a formula's cell: its place, its other attributes, the formula, and no value.
_FORMULA = re.compile(r'<c r="(\w+)"([^>]*)>(<f\b[^>]*/>|<f\b.*?</f>)(?:<v ?/>|<v></v>)', re.DOTALL)


def read_sheets(path: Path) -> list[Callable[[], Table]]:
    """Return a way to read each sheet of a workbook."""
    data = path.read_bytes()
    sheets = _workbook(data, read_only=True, data_only=True).worksheets
    if not sheets:
        raise InputError("It has no sheet.")
    return [partial(_table, data, sheet, len(sheets) > 1) for sheet in sheets]


def export_excel(file: BinaryIO, recording: Recording) -> None:
    """Write a recording as a new workbook of one sheet."""
    openpyxl, columns = _openpyxl(), table_columns(recording)
    if len(recording.joints) >= _MOST_ROWS or len(columns) > _MOST_COLUMNS:
        raise InputError("It is larger than an Excel sheet can be. Write .parquet or .csv.")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("motion")
    printable = (openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.sub(" ", name) for name in columns)
    header = [openpyxl.cell.WriteOnlyCell(sheet, name) for name in printable]
    for cell in header:
        cell.data_type = "s"  # A name that starts with = is no formula.
    sheet.append(header)
    for row in zip(*(column.tolist() for column in columns.values()), strict=True):
        sheet.append([_cell_value(x) for x in row])
    book.save(file)


def _openpyxl() -> Any:
    return import_extra("openpyxl", "formats", "An Excel file")


def _workbook(data: bytes, **options: bool) -> Any:
    """Open a workbook with openpyxl's options, after checking its unpacked size."""
    openpyxl = _openpyxl()
    try:
        check_bytes(sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()))
        with warnings.catch_warnings(action="ignore"):
            return openpyxl.load_workbook(io.BytesIO(data), **options)
    except InputError:
        raise
    except Exception as error:  # On a damaged file the library raises anything.
        raise InputError(f"It cannot be read as an Excel workbook ({error}).") from None


def _table(data: bytes, sheet: Any, is_one_of_several: bool) -> Table:
    """Read one sheet as a table."""
    numbers, lines = _lines(sheet)
    grid = as_grid(Text(lines, [""] * len(lines)), "\t")
    table = table_in(grid, partial(_rewrite, data, sheet.title, np.array(numbers)), "Excel")
    note = f"Only the sheet {sheet.title!r} is read. The others stay."
    line_of = table.place

    def place(row: int) -> str:
        return f"row {numbers[int(line_of(row).split()[1]) - 1]}"

    return replace(table, place=place, notes=(note,) * is_one_of_several)


def _lines(sheet: Any) -> tuple[list[int], list[str]]:
    """Return the numbers of a sheet's rows, and their cells between tabs.

    A run of empty rows counts as one, and a lone note loses its column. So neither can make a
    small sheet look large.
    """

    def text(value: Any) -> str:
        return "" if value is None else " ".join(str(value).replace('"', "'").split("\t"))

    # Some writers state a wrong size.
    sheet.reset_dimensions()
    numbers, lines, widest = list[int](), list[str](), 1
    try:
        for number, row in enumerate(sheet.iter_rows(min_row=1, min_col=1, values_only=True), 1):
            if row or (lines and lines[-1]):
                widest = max(widest, len(row) * (len(row) - row.count(None) > 1))
                line = "\t".join(map(text, row))
                lines.append(line if len(row) <= max(widest, 100) else line.strip("\t"))
                numbers.append(number)
                check_numbers(len(lines), widest)
    except (SyntaxError, zipfile.BadZipFile, KeyError, IndexError) as error:
        raise InputError(f"Its sheet {sheet.title!r} is damaged ({error}).") from None
    if not any(line.strip() for line in lines):
        raise InputError("It is empty.")
    return numbers, lines


def _rewrite(
    data: bytes,
    title: str,
    numbers: np.ndarray,
    lines: np.ndarray,
    file: BinaryIO,
    batches: Iterable[Edits],
    _: int,
) -> None:
    """Save the workbook with edits to one sheet, whose table lies on these `lines` of its text."""
    book, rows, edits = _workbook(data), numbers[lines].tolist(), in_one_batch(batches, len(lines))
    sheet, results = book[title], _formula_results(book, data)
    cells = [*zip(*(x.tolist() for x in edits[:3]), strict=True)]
    cells += [(r, c, sheet.cell(rows[x], y + 1).value) for r, c, x, y in edits.copies.tolist()]
    new_rows: list[dict[int, Any]] = [{} for _ in edits.anchors]
    for row, column, value in cells:
        if row < len(rows):
            sheet.cell(rows[row], column + 1).value = _cell_value(value)
        else:
            new_rows[row - len(rows)][column] = _cell_value(value)
    added = defaultdict(list)
    for anchor, new_row in zip(edits.anchors, new_rows, strict=True):
        added[rows[anchor]].append(new_row)
    _insert(sheet, added, len(lines) and rows[-1])
    _save(file, book, results)


def _insert(sheet: Any, added: dict[int, list[dict[int, Any]]], last_of_table: int) -> None:
    """Insert rows below the given ones, from the bottom, so that each row moves once."""
    shift = sum(map(len, added.values()))
    # openpyxl has no public list of the cells that exist, and its ranges visit all that might.
    for row, column in sorted(sheet._cells, reverse=True) if added else ():
        if row > last_of_table:
            sheet._move_cell(row, column, shift, 0, translate=True)
    width = max((column for row, column in sheet._cells if row <= last_of_table), default=1)
    last, end = last_of_table, _openpyxl().utils.get_column_letter(width)
    for anchor in sorted(added, reverse=True):
        if last > anchor:
            sheet.move_range(f"A{anchor + 1}:{end}{last}", rows=shift, translate=True)
        last, shift = anchor, shift - len(added[anchor])
        for row, cells in enumerate(added[anchor], anchor + shift + 1):
            for column, value in cells.items():
                sheet.cell(row, column + 1).value = value


def _formula_results(book: Any, data: bytes) -> list[tuple[Any, Any]]:
    """Return each cell with a formula, and the result that the file holds for it."""
    formulas = [x for sheet in book.worksheets for x in sheet._cells.values() if x.data_type == "f"]
    stored = _workbook(data, data_only=True) if formulas else {}
    return [(cell, stored[cell.parent.title][cell.coordinate].value) for cell in formulas]


def _save(file: BinaryIO, book: Any, results: list[tuple[Any, Any]]) -> None:
    """Save a workbook with its formulas' results, which openpyxl would leave out."""
    book.save(plain := io.BytesIO())
    by_sheet: dict[str, dict[str, Any]] = defaultdict(dict)
    for cell, result in results:
        by_sheet[cell.parent.path.lstrip("/")][cell.coordinate] = result
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(file, "w") as target:
        for member in source.infolist():
            content = source.read(member)
            if own := by_sheet.get(member.filename):
                content = _FORMULA.sub(partial(_with_result, own), content.decode()).encode()
            target.writestr(member, content)


def _with_result(results: dict[str, Any], cell: re.Match[str]) -> str:
    """Return the XML of a formula's cell with its stored result put back."""
    place, attributes, formula = cell.groups()
    if (result := results.get(place)) is None:
        return cell[0]
    kind = "str" if isinstance(result, str) else "b" if isinstance(result, bool) else "n"
    if not isinstance(result, str | int | float):
        result = _openpyxl().utils.datetime.to_excel(result)
    attributes = re.sub(r' t="\w+"', "", attributes)
    value = escape(result) if isinstance(result, str) else +result
    return f'<c r="{place}"{attributes} t="{kind}">{formula}<v>{value}</v>'


def _cell_value(value: Any) -> Any:
    return None if isinstance(value, float) and not np.isfinite(value) else value
