"""Numbers as people and programs write them."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

_NO_VALUE = re.compile(
    r"|-+|\?|\.|#?n/?a|null|none|nil|missing|undefined|-?nan\(\w*\)|-?1\.#\w+|#[\w/]+[!?]|[+-]?∞"
)
_GROUPED_BY_COMMAS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+")
_GROUPED_BY_POINTS = re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+")
_SIGNS_AND_SPACES = str.maketrans({"\u2212": "-", "\xa0": "", "\u202f": "", "\u2009": ""})
_NOT_FINITE = re.compile("nan|-?inf")
_MOST_EXACT = 1e14  # of whole numbers in a float, with room for one rounding
_CLOCK = re.compile(r"(?:0 days )?(?:(\d+):)?(\d+):(\d+(?:[.,]\d+)?)")


def unquoted(cell: str) -> str:
    """Return a cell's text, without its quotes and the spaces around it."""
    cell = cell.strip()
    if len(cell) > 1 and cell[0] == cell[-1] == '"':
        return cell[1:-1].replace('""', '"').strip()
    return cell


@lru_cache(4096)
def parse_number(cell: str, decimal_comma: bool = False) -> float | None:
    """Parse a cell in any locale. Return NaN for "no value", and None for other text."""
    text = unicodedata.normalize("NFKC", unquoted(cell).translate(_SIGNS_AND_SPACES)).lower()
    if _NO_VALUE.fullmatch(text):
        return math.nan
    if text[0] == "(" and text[-1] == ")":
        text = "-" + text[1:-1]
    elif text[-1] == "-":
        text = "-" + text[:-1]
    if "," in text and "." in text:
        text = text.replace(min(",.", key=text.rindex), "")
    elif (_GROUPED_BY_POINTS if decimal_comma else _GROUPED_BY_COMMAS).fullmatch(text):
        text = text.replace(".", "").replace(",", "")
    try:
        return None if "_" in text else float(text.replace(",", "."))
    except ValueError:
        return None


def parse_column(cells: Sequence[str], decimal_comma: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers of a column's cells, and which cells hold other text."""
    # In a file of decimal commas, a column without any keeps its decimal points, if it has such.
    decimal_comma = decimal_comma and any("," in cell or cell.count(".") > 1 for cell in cells)
    try:
        if not decimal_comma:
            return np.array([float(cell or "nan") for cell in cells]), np.zeros(len(cells), bool)
    except ValueError:
        pass
    numbers = [parse_number(cell, decimal_comma) for cell in cells]
    return np.array(numbers, float), np.array([number is None for number in numbers])


def parse_timestamp(text: str) -> float:
    """Return the seconds of an ISO date and time, or of [h:]m:s. Other text gives NaN."""
    if clock := _CLOCK.fullmatch(text):
        hours, minutes, seconds = clock.groups("0")
        return 3600 * int(hours) + 60 * int(minutes) + float(seconds.replace(",", "."))
    try:
        stamp = datetime.fromisoformat(text.replace("/", "-"))
    except ValueError:
        return math.nan
    return stamp.replace(tzinfo=stamp.tzinfo or UTC).timestamp()


def decimals_for(joints: np.ndarray) -> int:
    """Return the decimals that keep seven digits of the motion, in any unit and place."""
    sample = joints[:: max(1, len(joints) // 500)].reshape(-1, 3)
    sample = sample[np.isfinite(sample).all(-1)]
    size = np.median(np.abs(sample - np.median(sample, 0)).max(-1)) if len(sample) else 0
    return int(np.clip(7 - np.floor(np.log10(size or 1)), 1, 30))


def formatter(
    joints: np.ndarray, missing: str, decimal: str = "."
) -> Callable[[Iterable[float]], list[str]]:
    """Return a function that spells a row's numbers as precisely as these joints need."""
    return partial(_spelled, decimals=decimals_for(joints), missing=missing, decimal=decimal)


def spelled_rows(
    rows: Sequence[Any], decimals: int, missing: str, decimal: str, joiner: str
) -> list[str]:
    """Spell each row of numbers as one joined text. For speed, all digits are made at once."""
    values = np.concatenate(rows, dtype=float)
    lost = ~np.isfinite(values)
    scaled = np.rint(np.where(lost, 0, np.abs(values)) * 10.0**decimals)
    if (largest := scaled.max(initial=0)) > _MOST_EXACT or not all(map(len, rows)):
        return [joiner.join(_spelled(row, decimals, missing, decimal)) for row in rows]
    whole = max(len(f"{largest:.0f}") - decimals, 1)
    rest, groups = (
        scaled.astype(np.int64),
        np.empty((len(values), -(-(whole + decimals) // 4)), "S4"),
    )
    for group in groups.T[::-1]:
        higher = rest // 10_000
        group[:], rest = _four_digits().take(rest - 10_000 * higher), higher
    digits = groups.view(np.uint8)[:, -whole - decimals :]

    # A zero byte stands for no character, and a byte of one for a missing number.
    cells = np.empty((len(values), whole + decimals + 3), np.uint8)
    cells[:, 0] = np.signbit(values).view(np.uint8) * ord("-")
    for place in range(whole):
        shown = place == whole - 1 or scaled >= 10.0 ** (whole + decimals - 1 - place)
        cells[:, 1 + place] = digits[:, place] * shown
    cells[:, whole + 1], cells[:, whole + 2 : -1] = ord(decimal), digits[:, whole:]
    cells[:, -1] = ord(joiner)
    cells[np.cumsum([len(row) for row in rows]) - 1, -1] = ord("\n")
    cells[lost, :-1] = np.arange(cells.shape[1] - 1) == 0
    return cells.tobytes().translate(None, b"\0").decode().replace("\1", missing).split("\n")[:-1]


@cache
def _four_digits() -> np.ndarray:
    return np.array([b"%04d" % number for number in range(10_000)])


def _spelled(numbers: Iterable[float], decimals: int, missing: str, decimal: str) -> list[str]:
    """Spell numbers by one `%` for them all, which is several times as quick as one for each."""
    row = tuple(numbers)
    text = (f"%.{decimals}f\n" * len(row) % row).replace(".", decimal)
    return (_NOT_FINITE.sub(missing, text) if "n" in text else text).split("\n")[:-1]
