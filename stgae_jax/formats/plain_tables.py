"""Writing tables of results, such as measures and summaries, for people and for spreadsheets."""

import codecs
import csv
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from stgae_jax.errors import check_choice
from stgae_jax.formats.files import written_whole
from stgae_jax.formats.naming import as_text_cell
from stgae_jax.system import PathLike

SEPARATORS = {".csv": ",", ".tsv": "\t"}


def check_table_path(path: PathLike) -> None:
    """Refuse a path that is not that of a text table."""
    check_choice("type of table", Path(path).suffix.lower(), SEPARATORS)


def write_columns(path: PathLike, columns: Mapping[str, Iterable[Any]]) -> None:
    """Write named columns, whole or not at all. Marks become 0 and 1, and NaN an empty cell."""
    with written_whole(path) as file:
        text = codecs.getwriter("utf-8")(file, "replace")
        writer = csv.writer(
            text, delimiter=SEPARATORS[Path(path).suffix.lower()], lineterminator="\n"
        )
        writer.writerow(map(as_text_cell, columns))
        writer.writerows(map(_cell, row) for row in zip(*columns.values(), strict=True))


def _cell(value: Any) -> str:
    """Spell one value. Text that a spreadsheet would run as a formula is guarded."""
    if isinstance(value, str):
        return as_text_cell(value)
    if isinstance(value, float | np.floating):
        return "" if math.isnan(value) else np.format_float_positional(value, 6, trim="-")
    return str(int(value))
