"""The one error that bad input raises, and checks that word it the same way everywhere."""

import math
from collections.abc import Collection
from importlib import import_module
from types import ModuleType
from typing import Any


class InputError(ValueError):
    """Bad input. It is a `ValueError`, and its message gives the cause and the way out.

    Examples:
        >>> import stgae_jax as sj
        >>> try:
        ...     sj.read("absent.csv")
        ... except sj.InputError as error:
        ...     print(error)
        No file absent.csv.
    """

    def about(self, path: object) -> "InputError":
        """This error, with a message that names the file."""
        if str(path) not in str(self):
            self.args = (f"{path}: {self}",)
        return self


def check_choice(what: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {what} {value!r}. Choose from: {', '.join(choices)}.")


def check_number(what: str, value: Any, low: float, high: float = math.inf) -> float:
    """`value` as a finite float from `low` to `high`."""
    try:
        number = math.nan if isinstance(value, str) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not (math.isfinite(number) and low <= number <= high):
        span = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:.10g}"
        kind = "a finite number" if low == -math.inf else f"a number {span}"
        raise InputError(f"{what} must be {kind}, not {value!r}.")
    return number


def check_fields(record: object, section: str, names: str, low: float) -> None:
    """These fields of a config are None, or numbers of at least `low`."""
    for name in names.split():
        if (value := getattr(record, name)) is not None:
            check_number(f"{section}.{name}", value, low)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f'{purpose} needs {module}. In the stgae-jax folder, run: pip install ".[{extra}]"'
        ) from None
