"""Frozen dataclasses from plain data (JSON, command lines), checked against their annotations."""

import dataclasses
import math
from collections.abc import Mapping
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from stgae_jax.errors import InputError, check_choice

Record = TypeVar("Record")

_TRUTHS = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}
_WORDS = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}


def updated(record: Record, changes: Mapping[str, Any], prefix: str = "") -> Record:
    """A copy of `record` with fields changed. A dotted name reaches into a nested record."""
    hints = get_type_hints(type(record))
    names = [field.name for field in dataclasses.fields(record)]  # type: ignore[arg-type]
    values, nested = {}, dict[str, dict[str, Any]]()
    for path, value in changes.items():
        name, _, rest = path.partition(".")
        check_choice("config field", prefix + name, [prefix + known for known in names])
        if dataclasses.is_dataclass(getattr(record, name)):
            nested.setdefault(name, {})[rest] = value
        elif rest:
            raise InputError(f"Unknown config field {prefix + path!r}: {name} has no fields.")
        else:
            values[name] = _converted(value, hints[name], prefix + name)
    for name, inner in nested.items():
        values[name] = updated(getattr(record, name), inner, f"{prefix}{name}.")
    return dataclasses.replace(record, **values)  # type: ignore[type-var]


def flattened(record: Any) -> dict[str, Any]:
    """Every field by its dotted name, in JSON's types. `updated` takes it back."""
    flat: dict[str, Any] = {}
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        if dataclasses.is_dataclass(value):
            flat |= {f"{field.name}.{name}": inner for name, inner in flattened(value).items()}
        else:
            flat[field.name] = list(value) if isinstance(value, tuple) else value
    return flat


def _converted(value: Any, kind: Any, name: str) -> Any:
    origin, options = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        if value is None or value in ("None", "none"):
            return None
        return _converted(value, next(o for o in options if o is not NoneType), name)
    if origin is Literal:
        check_choice(name, value, options)
        return value
    if origin is tuple:
        if isinstance(value, str):
            value = [item.strip(" '\"") for item in value.strip("()[]").split(",") if item.strip()]
        return tuple(_converted(item, options[0], name) for item in value)
    try:
        result = _TRUTHS[str(value).lower()] if kind is bool else kind(str(value))
        if kind is not float or math.isfinite(result):
            return result
    except (KeyError, ValueError):
        pass
    raise InputError(f"{name} must be {_WORDS[kind]}, not {value!r}.")
