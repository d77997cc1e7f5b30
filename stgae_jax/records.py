"""Converting between configs and plain data, such as JSON or a command line's text.

A *record* is a frozen dataclass, whose fields may be records too. A *dotted name*, such as
"train.epochs", reaches into those. `flattened` gives the form in which weights files and
checkpoints store a config. `updated` reads that form, and the `--config.<field>` options.
"""

import dataclasses
import math
from collections.abc import Mapping
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from stgae_jax.errors import InputError, check_choice

Record = TypeVar("Record")

_BOOLEANS = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}
_TYPE_NAMES = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}


def updated(record: Record, changes: Mapping[str, Any], prefix: str = "") -> Record:
    """Return a copy of a dataclass with some fields changed, each converted to its annotated type.

    Args:
        record: the dataclass.
        changes: new values by dotted name, as text or as JSON values.
        prefix: what stands before a field's name in messages, such as "train." in a nested record.

    Raises:
        InputError: if a field is unknown, or a value does not fit its type.
    """
    hints = get_type_hints(type(record))
    names = [field.name for field in dataclasses.fields(record)]  # type: ignore[arg-type]
    values: dict[str, Any] = {}
    nested_changes: dict[str, dict[str, Any]] = {}
    for path, value in changes.items():
        name, _, rest = path.partition(".")
        check_choice("config field", prefix + name, [prefix + known for known in names])
        if dataclasses.is_dataclass(getattr(record, name)):
            nested_changes.setdefault(name, {})[rest] = value
        elif rest:
            raise InputError(f"Unknown config field {prefix + path!r}: {name} has no fields.")
        else:
            values[name] = _converted(value, hints[name], prefix + name)
    for name, inner in nested_changes.items():
        values[name] = updated(getattr(record, name), inner, f"{prefix}{name}.")
    return dataclasses.replace(record, **values)  # type: ignore[type-var]


def flattened(record: Any) -> dict[str, Any]:
    """Return all of a dataclass's fields by dotted name, in JSON's types. `updated` undoes this."""
    flat: dict[str, Any] = {}
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        if dataclasses.is_dataclass(value):
            flat |= {f"{field.name}.{name}": inner for name, inner in flattened(value).items()}
        else:
            flat[field.name] = list(value) if isinstance(value, tuple) else value
    return flat


def _converted(value: Any, kind: Any, name: str) -> Any:
    """Convert text or a JSON value to the type that a field's annotation gives.

    Args:
        value: what to convert. As text, a tuple is "a,b" with optional brackets and quotes.
        kind: int, float, bool, str, a Literal, a tuple of one of those, or one of those or None.
        name: the field's name, for the message.

    Raises:
        InputError: if the value does not fit, or is a float that is not finite.
    """
    origin = get_origin(kind)
    options = get_args(kind)
    if origin in (Union, UnionType):
        if value is None or value in ("None", "none"):
            return None
        other_kind = next(option for option in options if option is not NoneType)
        return _converted(value, other_kind, name)
    if origin is Literal:
        check_choice(name, value, options)
        return value
    if origin is tuple:
        if isinstance(value, str):
            value = [item.strip(" '\"") for item in value.strip("()[]").split(",") if item.strip()]
        return tuple(_converted(item, options[0], name) for item in value)
    try:
        result = _BOOLEANS[str(value).lower()] if kind is bool else kind(str(value))
        if kind is not float or math.isfinite(result):
            return result
    except (KeyError, ValueError):
        pass
    raise InputError(f"{name} must be {_TYPE_NAMES[kind]}, not {value!r}.")
