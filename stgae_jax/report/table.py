"""Numbers as an aligned text table, for the commands and the benchmarks to print."""

from collections.abc import Mapping


def format_table(table: Mapping[str, Mapping[str, float]], decimals: int = 2) -> str:
    """Lay out {row: {column: value}} as lines of aligned text. All rows have the same columns."""

    def cell(value: float) -> str:
        """Spell a count as it is, and any other number with `decimals`."""
        return str(value) if isinstance(value, int) else f"{value:.{decimals}f}"

    columns = list(next(iter(table.values())))
    lines = [["", *columns]]
    lines += [[row, *(cell(values[name]) for name in columns)] for row, values in table.items()]
    name_width, *widths = (max(map(len, cells)) for cells in zip(*lines, strict=True))
    return "\n".join(
        "  ".join([row.ljust(name_width), *map(str.rjust, cells, widths)]) for row, *cells in lines
    )
