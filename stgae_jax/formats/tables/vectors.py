"""Cells that hold a vector or a printed landmark, such as (1, 2, 3) or Landmark(x=1, y=2, z=3)."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from stgae_jax.formats.files import check_size
from stgae_jax.formats.numbers import formatter
from stgae_jax.formats.recording import Hints
from stgae_jax.formats.tables.columns import Edit, Sheet, Undo
from stgae_jax.formats.unnamed import find_reading

_NUMBER = r"(?<![\w.])(?:[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|nan|NaN|None|null)(?![\w.])"
_FIELD = re.compile(rf"""(?:(\w+)['"]*\s*[=:]\s*(?:np\.float\d+\()?)?({_NUMBER})""")
_WRAPPED = r"(?:np\.float\d+\()?"
VECTOR = re.compile(
    rf"""[(\[<]\s*{_WRAPPED}{_NUMBER}\)?[,;\s]\s*{_WRAPPED}{_NUMBER}|"""
    rf"""\b[xX]['"]*\s*[=:]\s*{_WRAPPED}{_NUMBER}\)?[,;\s]+['"]*[yY]['"]*\s*[=:]"""
)
_COMMAS = re.compile(r"\d,\d+(?:[,;] |;)-?\d+,\d+(?:[,;] |;|[)\]])")
# A ~ marks axes that the file does not name.
_FIELDS = {2: "~x ~y", 3: "~x ~y ~z", 4: "~x ~y ~z visibility", 7: "~x ~y ~z qx qy qz qw"}


def with_vectors_spread(sheet: Sheet, hints: Hints) -> tuple[Sheet, Undo] | None:
    """Each number of such a cell gets a column of its own, after the others."""
    header, blocks, width = list(sheet.header), [sheet.values], len(sheet.header)
    sources, with_commas = list[tuple[int, int]](), set[int]()
    texts, models, wordy = dict[int, list[str]](), dict[int, str](), [sheet.wordy.copy()]
    for column in np.flatnonzero(sheet.wordy.any(0)).tolist():
        cells = sheet.text(column)
        # Unity follows the system's language: (0,11, -0,08, 0,52).
        if not any("." in cell for cell in cells) and any(_COMMAS.search(cell) for cell in cells):
            cells = [re.sub(r"(?<=\d),(?=\d)", ".", cell) for cell in cells]
            with_commas.add(column)
        found = [_FIELD.findall(cell) if VECTOR.search(cell) else [] for cell in cells]
        sizes = Counter(len(fields) for fields in found if fields)
        if not sizes or sizes.total() < sheet.wordy[:, column].sum() / 20:
            continue
        size = max(sizes)
        check_size(len(cells), (len(header) + size) // 10)
        values = np.full((len(cells), size), np.nan)
        for row, fields in enumerate(found):
            values[row, : len(fields)] = [np.nan if x[0] in "nN" else float(x) for _, x in fields]
        model = next(row for row, fields in enumerate(found) if len(fields) == size)
        title = sheet.header[column] or f"point_{len(texts)}"
        header += _names(title, [key for key, _ in found[model]], values, hints)
        # Text that is neither a vector nor a way to say that there is none stays an error.
        odd = [
            not fields and bool(re.search(r"\d", cell))
            for fields, cell in zip(found, cells, strict=True)
        ]
        wordy.append(np.repeat((sheet.wordy[:, column] & odd)[:, None], size, 1))
        texts[column], models[column] = cells, cells[model]
        blocks.append(values)
        sources += [(column, place) for place in range(size)]
    if not sources:
        return None

    def undo(edits: Iterator[Edit], joints: np.ndarray) -> Iterator[Edit]:
        spell = formatter(joints, "nan")
        for row, columns, values, copies in edits:
            cells: dict[int, float | str] = {}
            inside: dict[int, dict[int, str]] = defaultdict(dict)
            for column, value, text in zip(columns, values, spell(map(float, values)), strict=True):
                if column < width:
                    cells[column] = value
                else:
                    inside[sources[column - width][0]][sources[column - width][1]] = text
            for column, numbers in inside.items():
                old = texts[column][row] if copies is None else ""
                new = _edited(old, models[column], numbers)
                cells[column] = new.replace(".", ",") if column in with_commas else new
            copies = copies and {c: r for c, r in copies.items() if c < width and c not in texts}
            yield Edit(row, list(cells), list(cells.values()), copies)

    def text(column: int) -> list[str]:
        return sheet.text(column) if column < width else texts[sources[column - width][0]]

    header = ["" if column in texts else name for column, name in enumerate(header)]
    return Sheet(header, np.hstack(blocks), np.hstack(wordy), text, sheet.place), undo


def _names(title: str, keys: list[str], values: np.ndarray, hints: Hints) -> list[str]:
    if all(keys):
        several, counts = Counter(keys).most_common(1)[0][1] > 1, Counter[str]()
        names = []
        for key in keys:
            names.append(f"{title}_{counts[key]}_{key}" if several else f"{title}_{key}")
            counts[key] += 1
        return names
    lengths = np.linalg.norm(values, axis=-1)
    if len(keys) == 4 and not (np.abs(lengths[lengths > 0] - 1) > 0.1).any():
        return [f"{title}_{axis}" for axis in "xyzw"]
    if len(keys) in _FIELDS:
        return [f"{title}_{field}" for field in _FIELDS[len(keys)].split()]
    names = [""] * len(keys)
    if len(keys) >= 15:
        reading = find_reading(values, hints._replace(columns=None))
        for point, columns in enumerate(reading.axes):
            name = f"{title}_{point}" if len(reading.axes) > 1 else title
            for column, axis in zip(columns, "xyz", strict=False):
                names[column] = f"{name}_~{axis}"
            if reading.confidence is not None:
                names[reading.confidence[point]] = f"{name}_confidence"
    return names


def _edited(cell: str, model: str, numbers: dict[int, str]) -> str:
    """A cell that lacks these numbers takes the form of `model`, with no others."""
    fields = list(_FIELD.finditer(cell)) if VECTOR.search(cell) else []
    if len(fields) <= max(numbers):
        own = [field[2] for field in fields]
        cell, fields = model, list(_FIELD.finditer(model))
        numbers = dict(enumerate(own + ["nan"] * (len(fields) - len(own)))) | numbers
    for place in sorted(numbers, reverse=True):
        start, stop = fields[place].span(2)
        cell = cell[:start] + numbers[place] + cell[stop:]
    return cell
