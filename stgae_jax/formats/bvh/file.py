"""Reading a BVH file, and writing new motion onto its hierarchy."""

import re
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.bvh.hierarchy import Joint, parse_hierarchy
from stgae_jax.formats.content import Content, Declared
from stgae_jax.formats.limits import check_size
from stgae_jax.formats.naming import unique_names
from stgae_jax.formats.numbers import parse_number
from stgae_jax.formats.tables.arrangement import Edit
from stgae_jax.formats.tables.file import rewrite_rows
from stgae_jax.formats.tables.grid import SPACES, Grid
from stgae_jax.formats.text import is_remark, read_text
from stgae_jax.motion import rig
from stgae_jax.motion.skeleton import Skeleton

_SETTING = re.compile(r"(?i)\s*(frames|frame\s*time)\s*:\s*(\S+)\s*")
_STEADY = 0.01  # of its length: a bone whose position channels vary less is taken as fixed


class _Parsed(NamedTuple):
    joints: list[Joint]
    grid: Grid
    rows: list[int]  # the frames' lines
    channels: np.ndarray
    declared: float | None  # frames
    fps: float | None


def read_rig(path: Path) -> tuple[list[Joint], rig.Pose, float]:
    """The joints, their rotations, and the frame rate."""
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
    joints, grid, rows, channels, declared, fps = _parse(path)
    parents, pose = [joint.parent for joint in joints], _pose(joints, channels)
    positions = rig.forward(parents, pose)[0]
    # An end that lies on its joint adds nothing.
    points = [i for i, joint in enumerate(joints) if any(joint.offset) or not joint.is_end]

    def rewrite(file: BinaryIO, new: np.ndarray, changed: np.ndarray) -> None:
        if not np.isfinite(new).all():
            raise InputError("BVH cannot hold a missing joint.")
        frames, targets = np.flatnonzero(changed.any(1)).tolist(), positions.copy()
        targets[points] = new.swapaxes(0, 1)
        result = _with_targets(joints, channels, pose, targets) if len(frames) else channels
        moved = ((frame, np.flatnonzero(result[frame] != channels[frame])) for frame in frames)
        edits = (Edit(frame, x.tolist(), result[frame, x].tolist()) for frame, x in moved)
        rewrite_rows(grid, np.array(rows), file, new, edits)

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
    """A frame time of 0.0333 means 30 fps."""
    if step is None or not 0 < step < np.inf:
        return None
    whole = round(1 / step)
    return float(whole) if abs(whole * step - 1) < 5e-4 else 1 / step


def _channels(grid: Grid, rows: list[int], width: int) -> np.ndarray:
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
    """A position channel takes the place of the offset."""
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
    turns = [len(joint.rotations) == 3 for joint in joints]
    slides = [
        len(joint.positions) == 3
        and (joint.parent < 0 or x.std(0).max() > _STEADY * np.abs(x).max())
        for joint, x in zip(joints, pose.offsets, strict=True)
    ]
    new, result = (
        rig.fitted([j.parent for j in joints], pose, targets, turns, slides),
        channels.copy(),
    )
    for i, joint in enumerate(joints):
        for axis, column in joint.positions.items():
            result[:, column] = new.offsets[i, :, "XYZ".index(axis)]
        if turns[i] and (new.rotations[i] != pose.rotations[i]).any():
            columns = list(joint.rotations.values())
            result[:, columns] = rig.as_degrees(
                "".join(joint.rotations), new.rotations[i], channels[:, columns]
            )
    return result
