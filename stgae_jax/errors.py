"""The one error that bad input raises, and checks that word it the same way everywhere.

The command prints an `InputError` as a plain message with no traceback, so each must be written
for a user.
"""

import math
from collections.abc import Collection
from importlib import import_module
from types import ModuleType
from typing import Any


class InputError(ValueError):
    """Bad input raises this `ValueError`, whose message gives the cause and the way out.

    Examples:
        >>> import stgae_jax as sj
        >>> try:
        ...     sj.read("absent.csv")
        ... except sj.InputError as error:
        ...     print(error)
        No file absent.csv.
    """

    def about(self, path: object) -> "InputError":
        """Put a file's path before the message, unless it is in there already, and return self."""
        if str(path) not in str(self):
            self.args = (f"{path}: {self}",)
        return self


def check_choice(what: str, value: object, choices: Collection[str]) -> None:
    """Raise InputError unless `value` is one of the choices. `what` names it in the message."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {what} {value!r}. Choose from: {', '.join(choices)}.")


def check_number(what: str, value: Any, low: float, high: float = math.inf) -> float:
    """Return a value as a float, after checking that it is a finite number within a range.

    Args:
        what: the value's name in the message, such as "fps".
        value: what the user gave. Text is refused, even if it spells a number.
        low: the lowest value allowed.
        high: the highest value allowed.

    Raises:
        InputError: if it is not such a number.
    """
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
    """Raise InputError unless each named field of a config is None or a number of at least `low`.

    Args:
        record: the config.
        section: what stands before a field's name in the message, such as "train".
        names: the fields' names, separated by spaces.
        low: the lowest value allowed.
    """
    for name in names.split():
        if (value := getattr(record, name)) is not None:
            check_number(f"{section}.{name}", value, low)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or raise an InputError that says how to install it.

    Args:
        module: the module to import, such as "h5py".
        extra: this package's extra that installs it, such as "h5".
        purpose: what needs it, as the start of a sentence, such as "Reading .h5 weights".
    """
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f'{purpose} needs {module}. In the stgae-jax folder, run: pip install ".[{extra}]"'
        ) from None
