"""Numbers as an aligned text table."""

from collections.abc import Mapping


def format_table(table: Mapping[str, Mapping[str, float]], decimals: int = 2) -> str:
    """{row: {column: value}}, where all rows have the same columns."""
    columns = list(next(iter(table.values())))
    lines = [["", *columns]]
    lines += [
        [row, *(f"{values[name]:.{decimals}f}" for name in columns)]
        for row, values in table.items()
    ]
    first, *widths = (max(map(len, cells)) for cells in zip(*lines, strict=True))
    return "\n".join(
        "  ".join([row.ljust(first), *map(str.rjust, cells, widths)]) for row, *cells in lines
    )
