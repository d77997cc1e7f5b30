"""The stream's URL and messages, version 1."""

import json
import math
import struct
from typing import Any, NamedTuple
from urllib.parse import parse_qsl

import numpy as np

from stgae_jax.errors import InputError, check_choice
from stgae_jax.motion.skeleton import Skeleton

PATH = "/v1/stream"
MOST_BYTES = 65536
MOST_JOINTS = 128
MOST_LOOKAHEAD = 32

_SWITCHES = {"0": False, "1": True, "false": False, "true": True}
_TIME = struct.Struct("<d")
_COORDINATE = {float, int, type(None)}
_FORM = 'A text message must be JSON like {"joints": [[x, y, z] or null, ...], "time": seconds}'


class Query(NamedTuple):
    """What a URL asks for. The names are those of its parameters."""

    skeleton: Skeleton | str | None = None
    fps: float | None = None
    remove_tremor: bool = False
    strength: float = 1.0
    max_gap: float | None = None
    lookahead: int | None = None


def read_query(query: str) -> Query:
    query_fields: dict[str, Any] = {}
    for name, text in parse_qsl(query, keep_blank_values=True):
        check_choice("parameter", name, (*Query._fields, "token"))
        if name in query_fields:
            raise InputError(f"The URL gives {name} twice.")
        if name == "skeleton":
            query_fields[name] = _skeleton(text)
        elif name == "remove_tremor":
            check_choice("value of remove_tremor", text.lower(), _SWITCHES)
            query_fields[name] = _SWITCHES[text.lower()]
        elif name != "token":
            query_fields[name] = _number(name, text)
    return Query(**query_fields)


def read_message(message: str | bytes, count: int) -> tuple[np.ndarray | None, float | None]:
    """The (count, 3) joints, and the time."""
    if isinstance(message, str):
        return _read_text(message, count)
    size = 12 * count
    if len(message) not in (size, size + _TIME.size):
        raise InputError(
            f"A binary message must have {size} bytes ({count} joints of 3 float32), or "
            f"{size + _TIME.size} with a float64 time, not {len(message)}."
        )
    joints = np.frombuffer(message, "<f4", 3 * count).reshape(count, 3)
    return joints, _TIME.unpack_from(message, size)[0] if len(message) > size else None


def write_reply(request: str | bytes, ready: np.ndarray, time: float | None) -> str | bytes:
    """In the form of the request. `ready` is (0 or 1, N, 3), and `time` is that frame's."""
    if isinstance(request, bytes):
        joints = ready[0] if len(ready) else np.full(ready.shape[1:], np.nan)
        reply = joints.astype("<f4").tobytes()
        return reply + _TIME.pack(math.nan if time is None else time) * (len(request) > len(reply))
    rows = [x if math.isfinite(sum(x)) else None for x in ready[0].tolist()] if len(ready) else None
    return json.dumps({"joints": rows} | ({} if time is None else {"time": time}))


def write_error(error: InputError) -> str:
    return json.dumps({"error": str(error)[:500]})


def _read_text(message: str, count: int) -> tuple[np.ndarray | None, float | None]:
    try:
        content = json.loads(message, parse_int=float)
    except (ValueError, RecursionError):
        raise InputError(f"{_FORM}, and this is not JSON.") from None
    if not isinstance(content, dict) or "joints" not in content:
        raise InputError(f'{_FORM}, and this has no "joints".')
    joints, time = content["joints"], content.get("time")
    if not isinstance(time, float | None):
        raise InputError('"time" must be a number of seconds.')
    if joints is None:
        return None, time
    if not isinstance(joints, list) or len(joints) != count:
        found = f", not {len(joints)}" if isinstance(joints, list) else ""
        raise InputError(f'"joints" must be a list of the skeleton\'s {count} joints{found}.')
    rows = [[None] * 3 if joint is None else joint for joint in joints]
    for index, row in enumerate(rows):
        if not isinstance(row, list) or len(row) != 3 or not _COORDINATE.issuperset(map(type, row)):
            raise InputError(f"Joint {index} must be three numbers [x, y, z], or null.")
    return np.array(rows, float), time


def _skeleton(text: str) -> Skeleton | str:
    """A layout's name, or parents with commas between them."""
    if not text.lstrip("-")[:1].isdigit():
        return text
    parents: list[Any] = [_number("Each parent in skeleton", part) for part in text.split(",")]
    if len(parents) > MOST_JOINTS:
        raise InputError(f"The skeleton has {len(parents)} joints, and the most is {MOST_JOINTS}.")
    return Skeleton(parents)


def _number(name: str, text: str) -> float:
    try:
        return int(text) if text.lstrip("-").isdigit() else float(text)
    except ValueError:
        raise InputError(f"{name} must be a number, not {text!r}.") from None
