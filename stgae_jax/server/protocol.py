"""The stream's URL and messages, version 1."""

import json
import math
import struct
from typing import Any, NamedTuple
from urllib.parse import parse_qsl

import numpy as np

from stgae_jax.errors import InputError, check_choice
from stgae_jax.models.options import LONGEST_GAP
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
    max_gap: float | None = LONGEST_GAP
    lookahead: int | None = None
    hands: int | None = None
    confidence: bool = False
    filled: bool = False


def read_query(query: str) -> Query:
    query_fields: dict[str, Any] = {}
    for name, text in parse_qsl(query, keep_blank_values=True):
        check_choice("parameter", name, (*Query._fields, "token"))
        if name in query_fields:
            raise InputError(f"The URL gives {name} twice.")
        if name == "skeleton":
            query_fields[name] = _skeleton(text)
        elif name in ("remove_tremor", "confidence", "filled"):
            check_choice(f"value of {name}", text.lower(), _SWITCHES)
            query_fields[name] = _SWITCHES[text.lower()]
        elif name != "token":
            query_fields[name] = _number(name, text)
    return Query(**query_fields)


def read_message(message: str | bytes, count: int, query: Query) -> tuple[Any, float | None, Any]:
    """What `push` takes, for a skeleton of `count` joints: the frame, its time and confidence."""
    if isinstance(message, str):
        return _read_text(message, count, query)
    shape = (count,) if query.hands is None else (query.hands, count)
    joints = math.prod(shape)
    size = 4 * joints * (3 + query.confidence)
    if len(message) not in (size, size + _TIME.size):
        raise InputError(
            f"A binary message must have {size} bytes ({joints} joints of 3 float32"
            f"{', and their confidences' * query.confidence}), or {size + _TIME.size} with a "
            f"float64 time, not {len(message)}."
        )
    frame, sure = np.split(np.frombuffer(message, "<f4", size // 4), [3 * joints])
    time = _TIME.unpack_from(message, size)[0] if len(message) > size else None
    return frame.reshape(*shape, 3), time, sure.reshape(shape) if query.confidence else None


def write_reply(
    request: str | bytes, ready: np.ndarray, filled: np.ndarray, time: float | None, query: Query
) -> str | bytes:
    """In the form of the request. `ready` holds no frame or one, and `time` is that frame's."""
    if isinstance(request, bytes):
        joints = ready[0] if len(ready) else np.full(ready.shape[1:], np.nan)
        timed = len(request) > joints.size // 3 * 4 * (3 + query.confidence)
        stamp = _TIME.pack(math.nan if time is None else time) * timed
        return joints.astype("<f4").tobytes() + stamp + filled.any(0).tobytes() * query.filled
    reply = (
        {"joints": _rows(ready[0]), "filled": filled[0].tolist()}
        if len(ready)
        else {"joints": None}
    )
    return json.dumps(reply | ({} if time is None else {"time": time}))


def _rows(frame: np.ndarray) -> list[Any]:
    if frame.ndim > 2:
        return [_rows(hand) for hand in frame]
    return [joint if math.isfinite(sum(joint)) else None for joint in frame.tolist()]


def write_error(error: InputError) -> str:
    return json.dumps({"error": str(error)[:500]})


def _read_text(message: str, count: int, query: Query) -> tuple[Any, float | None, Any]:
    try:
        content = json.loads(message, parse_int=float)
    except (ValueError, RecursionError):
        raise InputError(f"{_FORM}, and this is not JSON.") from None
    if not isinstance(content, dict) or "joints" not in content:
        raise InputError(f'{_FORM}, and this has no "joints".')
    joints, time = content["joints"], content.get("time")
    if not isinstance(time, float | None):
        raise InputError('"time" must be a number of seconds.')
    sure = content.get("confidence")
    if query.hands is None:
        return (
            _read_hand(joints, count),
            time,
            sure if query.confidence or _is_confidence(sure, count) else None,
        )
    if not isinstance(joints, list | None) or len(joints or ()) > query.hands:
        raise InputError(f'"joints" must be a list of up to {query.hands} hands.')
    return [_read_hand(hand, count) for hand in joints or ()], time, sure


def _is_confidence(value: Any, count: int) -> bool:
    """Clients were free to use this key for anything, and must not now get an error for it."""
    values = value if isinstance(value, list) and len(value) == count else [value]
    return all(x is None or (isinstance(x, float) and 0 <= x <= 1) for x in values)


def _read_hand(joints: Any, count: int) -> np.ndarray | None:
    if joints is None:
        return None
    if not isinstance(joints, list) or len(joints) != count:
        found = f", not {len(joints)}" if isinstance(joints, list) else ""
        raise InputError(f'"joints" must be a list of the skeleton\'s {count} joints{found}.')
    rows = [[None] * 3 if joint is None else joint for joint in joints]
    for index, row in enumerate(rows):
        if not isinstance(row, list) or len(row) != 3 or not _COORDINATE.issuperset(map(type, row)):
            raise InputError(f"Joint {index} must be three numbers [x, y, z], or null.")
    return np.array(rows, float)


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
