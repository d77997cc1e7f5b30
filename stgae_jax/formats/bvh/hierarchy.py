"""The tree of joints at the top of a BVH file."""

import math
import re
from dataclasses import dataclass, field

from stgae_jax.errors import InputError
from stgae_jax.formats.limits import check_nesting, check_size
from stgae_jax.formats.numbers import parse_number

_KEYWORD = re.compile(r"(?i)([{}]|(?<![^\s{}])(?:ROOT|JOINT|End\s+Site|OFFSET|CHANNELS)(?![^\s{]))")
_CHANNEL = re.compile(r"[XYZ](POSITION|ROTATION)")


@dataclass
class Joint:
    name: str
    parent: int
    offset: tuple[float, ...] = (0, 0, 0)
    # Each axis that has a channel, with its column, in the file's order.
    positions: dict[str, int] = field(default_factory=dict)
    rotations: dict[str, int] = field(default_factory=dict)
    is_end: bool = False


def parse_hierarchy(text: str) -> tuple[list[Joint], int]:
    """The joints, each after its parent, and the number of channels."""
    joints: list[Joint] = []
    open_joints: list[int] = []
    channels, pieces = 0, _KEYWORD.split(text)
    statements = iter(zip(pieces[1::2], pieces[2::2], strict=True))
    for keyword, rest in statements:
        keyword, parent = keyword.upper(), open_joints[-1] if open_joints else -1
        if keyword in ("ROOT", "JOINT") or (keyword.startswith("END") and open_joints):
            # All up to the brace is the name, even a word such as "root".
            while (following := next(statements, ("{", "")))[0] != "{":
                rest += "".join(following)
            is_end = keyword.startswith("END")
            name = f"{joints[parent].name}_end" if is_end else rest.strip()
            open_joints.append(len(joints))
            joints.append(Joint(name, parent, is_end=is_end))
            check_nesting(len(open_joints))
            check_size(1, len(joints))
        elif not open_joints or keyword == "{":
            raise InputError(f"Its HIERARCHY has a stray {keyword}.")
        elif keyword == "}":
            open_joints.pop()
        elif keyword == "OFFSET":
            joints[parent].offset = _offset(rest, joints[parent].name)
        else:
            channels = _add_channels(joints[parent], rest.upper().split(), channels)
    if open_joints or not channels:
        raise InputError(
            "Its HIERARCHY is incomplete: it has no channels, or lacks a closing brace."
        )
    return joints, channels


def _offset(text: str, name: str) -> tuple[float, ...]:
    numbers = [parse_number(word.replace(",", ".")) for word in text.split()]
    offset = tuple(x for x in numbers if x is not None and math.isfinite(x))
    if not len(offset) == len(numbers) == 3:
        raise InputError(f"The OFFSET of {name} must be three numbers, not {text.strip()[:40]!r}.")
    return offset


def _add_channels(joint: Joint, words: list[str], first: int) -> int:
    count, *names = words or [""]
    if count != str(len(set(names))) or not all(map(_CHANNEL.fullmatch, names)):
        raise InputError(
            f"The CHANNELS of {joint.name} must be their count, then names such as Xrotation."
        )
    for column, name in enumerate(names, first):
        (joint.positions if name.endswith("POSITION") else joint.rotations)[name[0]] = column
    return first + len(names)
