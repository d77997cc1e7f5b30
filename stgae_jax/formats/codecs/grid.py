"""Lines as cells. Cells keep their quotes and spaces, so a line can be joined again as it was."""

import math
import re
from collections.abc import Sequence
from functools import cache
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.codecs.cells import VECTOR
from stgae_jax.formats.numbers import parse_column, parse_number, unquoted
from stgae_jax.formats.text import Text, is_remark

SPACES = ""
"""The separator of a table whose cells stand between runs of white space."""

_SEPARATORS = ("\t", ";", ",", "|", SPACES)
# The separator that leaves the most numbers is taken. Spaces part words too, and between
# semicolons or tabs "1,5" is one number where commas would make two, so these count for less.
_EVIDENCE = {",": 0.9, SPACES: 0.7}
_SPACED_CELL = re.compile(r'\s*(?:"[^"]*"|\S+)')
_COMMA_NUMBER = re.compile(r"[^,]*\d,\d+(e[+-]?\d+)?-?", re.IGNORECASE)
_SAMPLE_LINES = 60
_CELLS_AT_ONCE = 500_000
_WORTH_ARROW = 2**20  # characters
_LONGEST_QUOTE = 200  # lines: a printed hand of MediaPipe's has 105
_DEEPEST_BRACKETS = 4
_SAMPLED = 20  # lines that tell which columns hold text


class Grid(NamedTuple):
    """A text, with the way in which its lines part into cells."""

    text: Text
    separator: str
    decimal_comma: bool
    has_vectors: bool = False  # then a separator in brackets parts no cells

    def raw_cells(self, line: str) -> list[str]:
        """Split a line into cells, with their quotes and spaces."""
        if self.has_vectors:
            return _bracketed_cell(self.separator).findall(line + self.separator)
        if self.separator == SPACES:
            return _SPACED_CELL.findall(line)
        if '"' not in line:
            return line.split(self.separator)
        return _quoted_cell(self.separator).findall(line + self.separator)

    def cells(self, row: int) -> list[str]:
        """Return the cells of one line, without quotes."""
        return [unquoted(cell) for cell in self.raw_cells(self.text.lines[row])]

    def numbers(self, rows: Sequence[int], width: int) -> tuple[np.ndarray, np.ndarray]:
        """Return these lines' (rows, width) values, padded with NaN, and which cells hold text."""
        values, wordy = np.full((len(rows), width), np.nan), np.zeros((len(rows), width), bool)
        size = _CELLS_AT_ONCE // width + 1
        for start in range(0, len(rows), size):
            span = slice(start, start + size)
            lines = [self.text.lines[row] for row in rows[span]]
            block = (
                None if self.has_vectors else parse_block(lines, self.separator, self.decimal_comma)
            )
            if block:
                for whole, part in zip((values, wordy), block, strict=True):
                    whole[span, : part.shape[1]] = part[:, :width]
                continue
            columns = zip_longest(*map(self.raw_cells, lines), fillvalue="")
            for place, cells in zip(range(width), columns, strict=False):
                values[span, place], wordy[span, place] = parse_column(cells, self.decimal_comma)
        return values, wordy

    def column(self, rows: Sequence[int], place: int) -> list[str]:
        """Return one cell of each of these lines, without quotes."""
        split = (self.raw_cells(self.text.lines[row]) for row in rows)
        return [unquoted(cells[place]) if place < len(cells) else "" for cells in split]

    @property
    def joiner(self) -> str:
        """The separator, unless it is spaces or a number may hold it."""
        return "|" if self.separator in (SPACES, "," * self.decimal_comma) else self.separator

    def edited(self, line: str, places: Sequence[int], texts: Sequence[str] | str) -> str:
        """Return a line with some cells replaced, in their old quotes and spaces.

        As one string, the new cells stand between `joiner`s.
        """
        mark, spaced = self.separator, self.separator == SPACES
        wrapped = '"' in line or " " in line or "\xa0" in line or (mark != "\t" and "\t" in line)
        plain = mark == self.joiner and not (wrapped or self.has_vectors)
        if isinstance(texts, str):
            if (
                plain
                and isinstance(places, range)
                and (rest := line.count(mark) + 1 - places.stop) >= 0
            ):
                before, after = line.split(mark, places.start)[:-1], line.rsplit(mark, rest)[1:]
                return mark.join([*before, texts, *after])
            texts = texts.split(self.joiner)[: len(places)]
        cells = self.raw_cells(line)
        cells += [" nan" if spaced else ""] * (max(places, default=0) + 1 - len(cells))
        if plain:
            for place, new in zip(places, texts, strict=True):
                cells[place] = new
            return self.separator.join(cells)
        for place, new in zip(places, texts, strict=True):
            old = cells[place]
            core = old.strip()
            # Unity prints vectors without quotes, whatever parts the cells.
            bare = self.has_vectors and self.separator in core
            if core[:1] == '"':
                new += core[:-1][len(core[:-1].rstrip()) :]
            if core[:1] == '"' or (not (spaced or bare) and (self.separator in new or "\n" in new)):
                new = '"{}"'.format(new.replace('"', '""'))
            cells[place] = old.replace(core, new) if core else old + new
        return self.separator.join(cells) + (line[len(line.rstrip()) :] if spaced else "")


def as_grid(text: Text, separator: str | None = None) -> Grid:
    """Find a text's separator, unless it is given, and whether its numbers have decimal commas."""
    text = _with_quoted_lines_joined(text)
    sample = text.lines[:: len(text.lines) // _SAMPLE_LINES + 1]
    sample = [line[:20_000] for line in (*sample, max(text.lines, key=len))]
    with_vectors = [line for line in sample if VECTOR.search(line) and not is_remark(line)]
    has_vectors = len(with_vectors) > max(1, len(sample) / 20)
    separators = [separator] if separator else [x for x in _SEPARATORS if x or not has_vectors]
    grids = [Grid(text, x, False, has_vectors) for x in separators]

    def numbers_in(grid: Grid) -> list[str]:
        split = (cells for cells in map(grid.raw_cells, sample) if len(cells) > 1)
        return [unquoted(cell) for cells in split for cell in cells if is_number(cell)]

    if has_vectors:
        grid = max(grids, key=lambda grid: sum(len(grid.raw_cells(x)) for x in with_vectors))
    else:
        grid = max(grids, key=lambda x: len(numbers_in(x)) * _EVIDENCE.get(x.separator, 1))
    numbers = numbers_in(grid)
    if not (numbers or has_vectors):
        raise InputError("It has no row of numbers parted by commas, semicolons, tabs or spaces.")
    commas = sum(bool(_COMMA_NUMBER.fullmatch(cell)) for cell in numbers)
    points = sum("." in cell.rpartition(",")[2] for cell in numbers)
    return grid._replace(decimal_comma=commas > points)


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number, or says "nan". An empty one is none."""
    number = parse_number(cell)
    return number is not None and (not math.isnan(number) or "nan" in cell.lower())


@cache
def _quoted_cell(separator: str) -> re.Pattern[str]:
    mark = re.escape(separator)
    return re.compile(rf'( *"(?:[^"]|"")*" *|[^{mark}]*){mark}')


@cache
def _bracketed_cell(separator: str) -> re.Pattern[str]:
    mark, group = re.escape(separator), "(?!)"
    for _ in range(_DEEPEST_BRACKETS):
        group = rf"[(\[{{](?:[^()\[\]{{}}]++|{group})*+[)\]}}]"
    return re.compile(rf'( *"(?:[^"]|"")*+" *|(?:{group}|[^{mark}])*+){mark}')


def _with_quoted_lines_joined(text: Text) -> Text:
    """Join the lines that a quoted cell spans. A lone inch sign opens no such cell."""
    if not any('"' in line for line in text.lines):
        return text
    lines, ends, row = [], [], 0
    while row < len(text.lines):
        line, last = text.lines[row], row
        if line.count('"') % 2 and re.search(r'(^|[,;\t|])"([^"]|"")*$', line):
            later = range(row + 1, min(row + _LONGEST_QUOTE, len(text.lines)))
            last = next((i for i in later if text.lines[i].count('"') % 2), row)
            line += "".join(text.ends[i - 1] + text.lines[i] for i in range(row + 1, last + 1))
        lines.append(line)
        ends.append(text.ends[last])
        row = last + 1
    return text._replace(lines=lines, ends=ends)


def parse_block(
    lines: list[str], separator: str, decimal_comma: bool
) -> tuple[np.ndarray, np.ndarray] | None:
    """Parse plain lines quickly, as `Grid.numbers` does. Return None if they are not plain."""
    if any('"' in line for line in lines):
        return None
    if decimal_comma:
        if any("." in line for line in lines):
            return None
        lines = [line.replace(",", ".") for line in lines]
    try:
        values, wordy = _separated(lines, separator) if separator else _spaced(lines)
    except ValueError:
        return None
    return (values, wordy) if len(values) == len(lines) else None


def _spaced(lines: list[str]) -> tuple[np.ndarray, np.ndarray]:
    values = np.loadtxt(lines, comments=None, ndmin=2)
    return values, np.zeros(values.shape, bool)


def _separated(lines: list[str], separator: str) -> tuple[np.ndarray, np.ndarray]:
    """Parse lines of separated cells, with the columns of plain numbers all at once."""
    if (
        len(lines) * len(lines[0]) > _WORTH_ARROW
        and (values := _by_arrow(lines, separator)) is not None
    ):
        return values, np.zeros(values.shape, bool)
    counts = [line.count(separator) for line in lines]
    most = max(counts)
    lines = [
        _gaps_spelled(line + separator * (most - count), separator)
        for line, count in zip(lines, counts, strict=True)
    ]
    sample = zip(*(x.split(separator) for x in lines[:: len(lines) // _SAMPLED + 1]), strict=True)
    plain = np.array([all(map(_is_number, cells)) for cells in sample])
    values, wordy = np.empty((len(lines), most + 1)), np.zeros((len(lines), most + 1), bool)
    if not plain.any():
        raise ValueError
    columns = np.flatnonzero(plain).tolist()
    values[:, plain] = np.loadtxt(
        lines, comments=None, delimiter=separator, usecols=columns, ndmin=2
    )
    if others := np.flatnonzero(~plain).tolist():
        split = [line.split(separator, others[-1] + 1) for line in lines]
        for place in others:
            values[:, place], wordy[:, place] = parse_column([x[place] for x in split], False)
    return values, wordy


def _by_arrow(lines: list[str], separator: str) -> np.ndarray | None:
    """Parse lines by pyarrow, which is three times as quick. Return None if it cannot."""
    try:
        from pyarrow import BufferReader, csv, system_memory_pool
    except ImportError:
        return None
    names = [str(place) for place in range(lines[0].count(separator) + 1)]
    try:
        table = csv.read_csv(
            BufferReader("\n".join(lines).encode()),
            csv.ReadOptions(column_names=names, block_size=_WORTH_ARROW),
            csv.ParseOptions(delimiter=separator, quote_char=False),
            csv.ConvertOptions(column_types=dict.fromkeys(names, "float64"), null_values=[""]),
            system_memory_pool(),  # its own pool keeps what it has freed
        )
    except ValueError:
        return None
    return np.vstack(
        [
            batch.to_tensor(True, memory_pool=system_memory_pool()).to_numpy()
            for batch in table.to_batches()
        ]
    )


def _gaps_spelled(line: str, separator: str) -> str:
    """Write "nan" into a line's empty cells, which NumPy would refuse."""
    gap = 2 * separator
    if gap not in line and line[:1] not in separator and line[-1] != separator:
        return line
    full = f"{separator}nan{separator}"
    return f"{separator}{line}{separator}".replace(gap, full).replace(gap, full)[1:-1]


def _is_number(cell: str) -> bool:
    """Tell whether `np.loadtxt` reads a cell. Unlike Python's `float`, it refuses "1_000"."""
    try:
        float(cell)
    except ValueError:
        return False
    return "_" not in cell
