"""The .pose files of sign language research, by pose-format."""

from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from stgae_jax.errors import InputError, import_extra
from stgae_jax.formats.files import check_size
from stgae_jax.formats.missing import FILLED_CONFIDENCE, add_confidence
from stgae_jax.formats.naming import unique_names
from stgae_jax.formats.recording import Content, Recording, stored_joints


def read_pose(path: Path) -> Content:
    library = _module("")
    try:
        pose = library.Pose.read(path.read_bytes())
        data, sure = np.array(pose.body.data.data), np.array(pose.body.confidence)
        frames, people, count, axes = data.shape
        parts = [(part.name, point) for part in pose.header.components for point in part.points]
    except Exception as error:  # On a damaged file the library raises anything.
        raise InputError(f"It cannot be read as .pose ({type(error).__name__}: {error}).") from None
    if not data.size or axes not in (2, 3):
        raise InputError("It holds no points of two or three coordinates.")
    check_size(frames, people * count)

    def rewrite(file: BinaryIO, joints: np.ndarray, changed: np.ndarray) -> None:
        marks, new = changed.reshape(sure.shape), joints[..., :axes].reshape(data.shape)
        seen = np.isfinite(new).all(-1)
        confidence = np.where(marks, seen * np.where(sure > 0, sure, FILLED_CONFIDENCE), sure)
        points = np.where(marks[..., None], np.nan_to_num(new), data)
        # The library writes the newest version's body under any header.
        pose.header.version = _module(".pose_header").VERSION
        _write(file, pose.header, pose.body.fps, points, confidence)

    owners = [f"person{i + 1}_" * (people > 1) for i in range(people)]
    several = len(pose.header.components) > 1
    names = [
        f"{x}{part}_{point}" if several else x + point for x in owners for part, point in parts
    ]
    joints = np.zeros((frames, people * count, 3), np.float32)
    joints[..., :axes] = np.where(sure[..., None] == 0, np.nan, data).reshape(frames, -1, axes)
    content = Content(".pose", joints, rewrite, unique_names(names), planar=axes == 2)
    content.fps = float(f"{pose.body.fps:.7g}") if 0 < pose.body.fps < np.inf else None
    content.all_positions = True
    add_confidence(content, "confidence", sure.reshape(frames, -1))
    return content


def export_pose(file: BinaryIO, recording: Recording) -> None:
    headers, joints = _module(".pose_header"), stored_joints(recording)[:, None]
    limbs = [
        (int(part.points[parent]), int(part.points[child]))
        for part in recording.parts
        for parent, child in part.skeleton.bones
    ]
    fields = "XYZ"[: joints.shape[-1]] + "C"
    points = headers.PoseHeaderComponent("points", [*recording.names], limbs, [(255, 0, 0)], fields)
    size = np.nan_to_num(recording.joints).max((0, 1)).clip(1, 2**16 - 1).tolist()
    header = headers.PoseHeader(headers.VERSION, headers.PoseHeaderDimensions(*size), [points])
    _write(file, header, recording.fps, np.nan_to_num(joints), np.isfinite(joints).all(-1) * 1.0)


def _module(name: str) -> Any:
    return import_extra(f"pose_format{name}", "formats", "A .pose file")


def _write(
    file: BinaryIO, header: Any, fps: float | None, points: np.ndarray, sure: np.ndarray
) -> None:
    _module("").Pose(header, _module(".numpy").NumPyPoseBody(fps, points, sure)).write(file)
