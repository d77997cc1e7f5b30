"""Reading many plain lines at once, with NumPy's parser. Anything unusual is left to `Grid`."""

import numpy as np

from stgae_jax.formats.numbers import parse_column

_SAMPLED = 20  # lines that tell which columns hold text


def parse_block(
    lines: list[str], separator: str, decimal_comma: bool
) -> tuple[np.ndarray, np.ndarray] | None:
    """(lines, cells) values and which cells hold text, or None if the lines are not plain."""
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
    counts = [line.count(separator) for line in lines]
    most = max(counts)
    lines = [
        _gaps_spelled(line + separator * (most - count), separator)
        for line, count in zip(lines, counts, strict=True)
    ]
    sample = zip(*(x.split(separator) for x in lines[:: len(lines) // _SAMPLED + 1]), strict=True)
    plain = np.array([all(map(_is_plain, cells)) for cells in sample])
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


def _gaps_spelled(line: str, separator: str) -> str:
    gap = 2 * separator
    if gap not in line and line[:1] not in separator and line[-1] != separator:
        return line
    full = f"{separator}nan{separator}"
    return f"{separator}{line}{separator}".replace(gap, full).replace(gap, full)[1:-1]


def _is_plain(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    return "_" not in cell
