"""Reading a BVH file, and writing new motion onto its hierarchy."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.codecs.delimited import rewrite_rows
from stgae_jax.formats.codecs.grid import SPACES, Grid
from stgae_jax.formats.columns import Edits
from stgae_jax.formats.files import check_nesting, check_size
from stgae_jax.formats.naming import unique_names
from stgae_jax.formats.numbers import decimals_for, parse_number
from stgae_jax.formats.recording import Content, Declared, Update
from stgae_jax.formats.text import is_remark, read_text
from stgae_jax.kinematics import rig
from stgae_jax.motion.skeleton import Skeleton

_KEYWORD = re.compile(r"(?i)([{}]|(?<![^\s{}])(?:ROOT|JOINT|End\s+Site|OFFSET|CHANNELS)(?![^\s{]))")
_CHANNEL = re.compile(r"[XYZ](POSITION|ROTATION)")
_SETTING = re.compile(r"(?i)\s*(frames|frame\s*time)\s*:\s*(\S+)\s*")
_STEADY = 0.01  # of its length: a bone whose position channels vary less is taken as fixed


@dataclass
class Joint:
    """A joint of a BVH hierarchy, and the columns of the motion that move it."""

    name: str
    parent: int
    offset: tuple[float, ...] = (0, 0, 0)
    # Each axis that has a channel, with its column, in the file's order.
    positions: dict[str, int] = field(default_factory=dict)
    rotations: dict[str, int] = field(default_factory=dict)
    is_end: bool = False


def parse_hierarchy(text: str) -> tuple[list[Joint], int]:
    """Return a HIERARCHY's joints, each after its parent, and the number of channels."""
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
    """Give a joint its channels from column `first` on, and return the next free column."""
    count, *names = words or [""]
    if count != str(len(set(names))) or not all(map(_CHANNEL.fullmatch, names)):
        raise InputError(
            f"The CHANNELS of {joint.name} must be their count, then names such as Xrotation."
        )
    for column, name in enumerate(names, first):
        (joint.positions if name.endswith("POSITION") else joint.rotations)[name[0]] = column
    return first + len(names)


class _Parsed(NamedTuple):
    """A BVH file's hierarchy, and its motion both as text and as numbers."""

    joints: list[Joint]
    grid: Grid
    rows: list[int]  # the frames' lines
    channels: np.ndarray
    declared: float | None  # frames
    fps: float | None


def read_rig(path: Path) -> tuple[list[Joint], rig.Pose, float]:
    """Return a BVH file's joints, their rotations and offsets, and the frame rate."""
    parsed = _parse(path)
    if parsed.fps is None:
        raise InputError("It does not give its Frame Time.")
    return parsed.joints, _pose(parsed.joints, parsed.channels), parsed.fps


def _parse(path: Path) -> _Parsed:
    text = read_text(path)
    motion = next(
        (row for row, line in enumerate(text.lines) if line.strip().upper() == "MOTION"), None
    )
    if motion is None:
        raise InputError("It is not BVH: the line MOTION is missing.")
    joints, width = parse_hierarchy("\n".join(x for x in text.lines[:motion] if not is_remark(x)))
    rows = [row for row in range(motion + 1, len(text.lines)) if not is_remark(text.lines[row])]
    settings = [match for row in rows[:2] if (match := _SETTING.fullmatch(text.lines[row]))]
    numbers = {
        match[1].lower() == "frames": parse_number(match[2].replace(",", ".")) for match in settings
    }
    declared, step, rows = numbers.get(True), numbers.get(False), rows[len(settings) :]
    check_size(max(len(rows), declared or 0), len(joints))
    grid = Grid(text, SPACES, any("," in text.lines[row] for row in rows[:1]))
    return _Parsed(joints, grid, rows, _channels(grid, rows, width), declared, _rate(step))


def read_bvh(path: Path) -> Content:
    """Read a BVH file as positions, which are written back as rotations of its own joints."""
    joints, grid, rows, channels, declared, fps = _parse(path)
    parents, pose = [joint.parent for joint in joints], _pose(joints, channels)
    positions = rig.forward(parents, pose)[0]
    # An end that lies on its joint adds nothing.
    points = [i for i, joint in enumerate(joints) if any(joint.offset) or not joint.is_end]

    def rewrite(file: BinaryIO, update: Update) -> None:
        if not np.isfinite(new := update.joints).all():
            raise InputError("BVH cannot hold a missing joint.")
        frames, targets = np.asarray(update.changed.any(1)), positions.copy()
        targets[points] = new.swapaxes(0, 1)
        result = _with_targets(joints, channels, pose, targets) if frames.any() else channels
        moved, columns = np.nonzero((result != channels) & frames[:, None])
        edits = Edits(moved, columns, result[moved, columns])
        rewrite_rows(grid, np.array(rows), file, [edits], decimals_for(new))

    names = unique_names(joints[i].name for i in points)
    skeleton = Skeleton(
        [points.index(parents[i]) if parents[i] >= 0 else -1 for i in points], names
    )
    content = Content("BVH", positions[points].swapaxes(0, 1), rewrite, names, computed=True)
    content.parts = [Declared("body", skeleton, np.arange(len(points)))]
    content.fps = fps
    if declared != len(rows):
        content.notes.append(
            f"The header's frame count is wrong; all {len(rows):,} frames are read."
        )
    return content


def _rate(step: float | None) -> float | None:
    """Return the rate of a frame time. One that was rounded to 0.0333 means 30 fps."""
    if step is None or not 0 < step < np.inf:
        return None
    whole = round(1 / step)
    return float(whole) if abs(whole * step - 1) < 5e-4 else 1 / step


def _channels(grid: Grid, rows: list[int], width: int) -> np.ndarray:
    """Return the (frames, width) numbers of the motion, and refuse a line that lacks any."""
    if not rows:
        raise InputError("It has a hierarchy, but no frames.")
    values, _ = grid.numbers(rows, width + 1)
    wrong = ~np.isfinite(values[:, :-1]).all(1) | np.isfinite(values[:, -1])
    if wrong.any():
        raise InputError(
            f"Line {rows[wrong.argmax()] + 1} must be {width} numbers, one for each channel. "
            "If the recording was cut off, remove that line."
        )
    return values[:, :-1]


def _pose(joints: list[Joint], channels: np.ndarray) -> rig.Pose:
    """Turn channels into rotations and offsets. A position channel replaces the offset."""
    offsets = np.repeat(
        np.array([joint.offset for joint in joints], float)[:, None], len(channels), 1
    )
    for offset, joint in zip(offsets, joints, strict=True):
        for axis, column in joint.positions.items():
            offset[:, "XYZ".index(axis)] = channels[:, column]
    rotations = [
        rig.from_degrees("".join(joint.rotations), channels[:, list(joint.rotations.values())])
        for joint in joints
    ]
    return rig.Pose(np.stack(rotations), offsets)


def _with_targets(
    joints: list[Joint], channels: np.ndarray, pose: rig.Pose, targets: np.ndarray
) -> np.ndarray:
    """Return the channels that bring the joints nearest to (N, T, 3) target positions."""
    rotates = [len(joint.rotations) == 3 for joint in joints]
    translates = [
        len(joint.positions) == 3
        and (joint.parent < 0 or x.std(0).max() > _STEADY * np.abs(x).max())
        for joint, x in zip(joints, pose.offsets, strict=True)
    ]
    new = rig.fitted([j.parent for j in joints], pose, targets, rotates, translates)
    result = channels.copy()
    for i, joint in enumerate(joints):
        for axis, column in joint.positions.items():
            result[:, column] = new.offsets[i, :, "XYZ".index(axis)]
        if rotates[i] and (new.rotations[i] != pose.rotations[i]).any():
            columns = list(joint.rotations.values())
            result[:, columns] = rig.as_degrees(
                "".join(joint.rotations), new.rotations[i], channels[:, columns]
            )
    return result
