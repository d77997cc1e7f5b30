"""Excel workbooks, by openpyxl. A sheet is understood as its text would be."""

import io
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from stgae_jax.errors import InputError, import_extra
from stgae_jax.formats.files import check_bytes, check_size
from stgae_jax.formats.recording import Content, Hints, Recording
from stgae_jax.formats.tables.columns import Edit
from stgae_jax.formats.tables.export import table_columns
from stgae_jax.formats.tables.file import read_grid
from stgae_jax.formats.tables.grid import Grid
from stgae_jax.formats.tables.vectors import VECTOR
from stgae_jax.formats.text import Text

_MOST_ROWS, _MOST_COLUMNS = 2**20, 2**14


def read_excel(path: Path, hints: Hints) -> Content:
    """The first sheet that holds motion."""
    data, errors = path.read_bytes(), []
    sheets = _workbook(data, read_only=True, data_only=True).worksheets
    for sheet in sheets:
        try:
            content = read_grid(_as_grid(sheet), hints, partial(_rewrite, data, sheet.title))
        except InputError as error:
            errors.append(error)
            continue
        content.kind = f"Excel, {content.kind}"
        if len(sheets) > 1:
            content.notes.append(f"Only the sheet {sheet.title!r} is read. The others stay.")
        return content
    raise errors[0] if errors else InputError("It has no sheet.")


def export_excel(file: BinaryIO, recording: Recording) -> None:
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
    openpyxl = _openpyxl()
    try:
        check_bytes(sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()))
        with warnings.catch_warnings(action="ignore"):
            return openpyxl.load_workbook(io.BytesIO(data), **options)
    except InputError:
        raise
    except Exception as error:  # On a damaged file the library raises anything.
        raise InputError(f"It cannot be read as an Excel workbook ({error}).") from None


def _as_grid(sheet: Any) -> Grid:
    def text(value: Any) -> str:
        return "" if value is None else " ".join(str(value).replace('"', "'").split("\t"))

    # Some writers state a wrong size.
    sheet.reset_dimensions()
    lines = []
    try:
        for row in sheet.iter_rows(min_row=1, min_col=1, values_only=True):
            lines.append("\t".join(map(text, row)))
            check_size(len(lines), len(row) // 10)
    except (SyntaxError, zipfile.BadZipFile, KeyError, IndexError) as error:
        raise InputError(f"Its sheet {sheet.title!r} is damaged ({error}).") from None
    if not any(line.strip() for line in lines):
        raise InputError("It is empty.")
    vectors = sum(bool(VECTOR.search(line)) for line in lines[:200]) > 1
    return Grid(Text(lines, [""] * len(lines), "utf-8", b""), "\t", False, vectors)


def _rewrite(
    data: bytes, title: str, rows: np.ndarray, file: BinaryIO, _: np.ndarray, edits: Iterator[Edit]
) -> None:
    book = _workbook(data)
    sheet, added = book[title], defaultdict(list)
    for row, columns, values, copies in edits:
        cells = {c: _cell_value(x) for c, x in zip(columns, values, strict=True)}
        if copies is None:
            for column, value in cells.items():
                sheet.cell(rows[row] + 1, column + 1).value = value
        else:
            copied = {c: sheet.cell(rows[r] + 1, c + 1).value for c, r in copies.items()}
            added[rows[row] + 1].append(copied | cells)
    # From the bottom, so that each row moves once.
    last, shift = sheet.max_row, sum(map(len, added.values()))
    end = _openpyxl().utils.get_column_letter(sheet.max_column)
    for anchor in sorted(added, reverse=True):
        if last > anchor:
            sheet.move_range(f"A{anchor + 1}:{end}{last}", rows=shift, translate=True)
        last, shift = anchor, shift - len(added[anchor])
        for row, cells in enumerate(added[anchor], anchor + shift + 1):
            for column, value in cells.items():
                sheet.cell(row, column + 1).value = value
    book.save(file)


def _cell_value(value: float | str) -> float | str | None:
    return value if isinstance(value, str) or np.isfinite(value) else None
