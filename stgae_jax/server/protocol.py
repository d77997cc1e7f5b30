"""Reading a stream's URL and messages, and writing its replies: version 1 of the protocol.

A message holds one frame, and its reply has the same form. A text message is JSON. A binary one is
little-endian: float32 coordinates, then float32 confidences if the URL announces them, then
optionally a float64 time. docs/server.md describes both for the authors of clients.
"""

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
MOST_BYTES = 65536  # in a message
MOST_JOINTS = 128  # in a skeleton that the URL gives as parents
MOST_LOOKAHEAD = 32  # frames

_SWITCHES = {"0": False, "1": True, "false": False, "true": True}
_TIME = struct.Struct("<d")
_FLOAT32_BYTES = 4
_MAX_ERROR_CHARACTERS = 500
_COORDINATE_TYPES = {float, int, type(None)}
_FORM = 'A text message must be JSON like {"joints": [[x, y, z] or null, ...], "time": seconds}'


class Query(NamedTuple):
    """What a URL asks for. The names are those of its parameters."""

    skeleton: Skeleton | str | None = None
    fps: float | None = None
    remove_tremor: bool = False
    strength: float = 1.0
    max_gap: float | None = LONGEST_GAP
    lookahead: int | None = None
    hands: int | None = None  # if given, a frame is a list of so many hands
    confidence: bool = False  # binary messages hold a confidence for each joint
    filled: bool = False  # binary replies say which joints were filled in


def read_query(query: str) -> Query:
    """Parse the part of a URL after its "?". The token is ignored, as it was checked before.

    Raises:
        InputError: A parameter is unknown, is repeated, or has a value of the wrong kind.
    """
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
    """Parse a text or binary message of a stream whose skeleton has `count` joints.

    Returns:
        The frame, its time in seconds or None, and its confidence or None, as `Stream.push` takes
        them.

    Raises:
        InputError: The message does not have the form that the URL announced.
    """
    if isinstance(message, str):
        return _read_text(message, count, query)
    shape = (count,) if query.hands is None else (query.hands, count)
    joints = math.prod(shape)
    size = _untimed_bytes(joints, query)
    if len(message) not in (size, size + _TIME.size):
        raise InputError(
            f"A binary message must have {size} bytes ({joints} joints of 3 float32"
            f"{', and their confidences' * query.confidence}), or {size + _TIME.size} with a "
            f"float64 time, not {len(message)}."
        )
    numbers = np.frombuffer(message, "<f4", size // _FLOAT32_BYTES)
    frame, confidence = np.split(numbers, [3 * joints])
    time = _TIME.unpack_from(message, size)[0] if len(message) > size else None
    return frame.reshape(*shape, 3), time, confidence.reshape(shape) if query.confidence else None


def _untimed_bytes(joints: int, query: Query) -> int:
    """Return the size of a binary message with so many joints in all, and no time."""
    return _FLOAT32_BYTES * joints * (3 + query.confidence)


def write_reply(
    request: str | bytes, ready: np.ndarray, filled: np.ndarray, time: float | None, query: Query
) -> str | bytes:
    """Encode the reply to a message: as JSON if that was text, and as bytes if it was binary.

    Args:
        request: The message that is answered.
        ready: The cleaned frame, with a leading axis of length 1. That axis is empty while the
            look-ahead fills, and the reply's joints are then null or NaN.
        filled: Likewise, for each joint whether it was filled in.
        time: The cleaned frame's time, if it has one.
        query: The stream's options.
    """
    if isinstance(request, bytes):
        joints = ready[0] if len(ready) else np.full(ready.shape[1:], np.nan)
        data = joints.astype("<f4").tobytes()
        if len(request) > _untimed_bytes(joints.size // 3, query):
            data += _TIME.pack(math.nan if time is None else time)
        if query.filled:
            data += filled.any(0).tobytes()
        return data
    reply: dict[str, Any] = {"joints": None}
    if len(ready):
        reply = {"joints": _as_lists(ready[0]), "filled": filled[0].tolist()}
    if time is not None:
        reply["time"] = time
    return json.dumps(reply)


def _as_lists(frame: np.ndarray) -> list[Any]:
    """Turn a frame of one hand or several into nested lists, with None for a missing joint."""
    if frame.ndim > 2:
        return [_as_lists(hand) for hand in frame]
    return [joint if math.isfinite(sum(joint)) else None for joint in frame.tolist()]


def write_error(error: InputError) -> str:
    """Encode an error as the JSON message {"error": text}, with a long text cut short."""
    return json.dumps({"error": str(error)[:_MAX_ERROR_CHARACTERS]})


def _read_text(message: str, count: int, query: Query) -> tuple[Any, float | None, Any]:
    """Parse a JSON message into its frame, its time and its confidence, as `read_message` does."""
    try:
        content = json.loads(message, parse_int=float)
    except (ValueError, RecursionError):
        raise InputError(f"{_FORM}, and this is not JSON.") from None
    if not isinstance(content, dict) or "joints" not in content:
        raise InputError(f'{_FORM}, and this has no "joints".')
    joints, time = content["joints"], content.get("time")
    if not isinstance(time, float | None):
        raise InputError('"time" must be a number of seconds.')
    confidence = content.get("confidence")
    if query.hands is None:
        if not (query.confidence or _is_confidence(confidence, count)):
            confidence = None
        return _read_hand(joints, count), time, confidence
    if not isinstance(joints, list | None) or len(joints or ()) > query.hands:
        raise InputError(f'"joints" must be a list of up to {query.hands} hands.')
    return [_read_hand(hand, count) for hand in joints or ()], time, confidence


def _is_confidence(value: Any, count: int) -> bool:
    """Tell whether a JSON value is a confidence: one number in [0, 1] or null, or `count` such.

    Anything else under that key is ignored. Clients were free to use it for their own ends, and
    must not now get an error for it.
    """
    values = value if isinstance(value, list) and len(value) == count else [value]
    return all(x is None or (isinstance(x, float) and 0 <= x <= 1) for x in values)


def _read_hand(joints: Any, count: int) -> np.ndarray | None:
    """Turn one hand's JSON into a (count, 3) array with NaN for null. A null hand gives None."""
    if joints is None:
        return None
    if not isinstance(joints, list) or len(joints) != count:
        found = f", not {len(joints)}" if isinstance(joints, list) else ""
        raise InputError(f'"joints" must be a list of the skeleton\'s {count} joints{found}.')
    rows = [[None] * 3 if joint is None else joint for joint in joints]
    for index, row in enumerate(rows):
        if (
            not isinstance(row, list)
            or len(row) != 3
            or not set(map(type, row)) <= _COORDINATE_TYPES
        ):
            raise InputError(f"Joint {index} must be three numbers [x, y, z], or null.")
    return np.array(rows, float)


def _skeleton(text: str) -> Skeleton | str:
    """Parse the URL's `skeleton`: parents with commas between them, or else a layout's name."""
    if not text.lstrip("-")[:1].isdigit():
        return text
    parents: list[Any] = [_number("Each parent in skeleton", part) for part in text.split(",")]
    if len(parents) > MOST_JOINTS:
        raise InputError(f"The skeleton has {len(parents)} joints, and the most is {MOST_JOINTS}.")
    return Skeleton(parents)


def _number(name: str, text: str) -> float:
    """Parse an integer or a float. `name` says in the error what it was meant to be."""
    try:
        return int(text) if text.lstrip("-").isdigit() else float(text)
    except ValueError:
        raise InputError(f"{name} must be a number, not {text!r}.") from None
