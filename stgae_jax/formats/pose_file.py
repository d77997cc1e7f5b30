"""The .pose files of sign language research, by pose-format."""

from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from stgae_jax.errors import InputError, import_extra
from stgae_jax.formats.detection.scores import FILLED_CONFIDENCE
from stgae_jax.formats.files import check_size
from stgae_jax.formats.naming import unique_names
from stgae_jax.formats.recording import Content, Recording, Update, stored_joints

# MediaPipe's components, as pose-format names them. It stores their x and y in pixels, and leaves
# z as a share of the picture's width.
_DEPTH_IN_WIDTHS = (
    "POSE_LANDMARKS",
    "FACE_LANDMARKS",
    "LEFT_HAND_LANDMARKS",
    "RIGHT_HAND_LANDMARKS",
)
_FLAT = 0.02  # of a component's extent in x: its extent in z is less if that is in another unit


def read_pose(path: Path) -> Content:
    """Read a .pose file's points, of all its people and components."""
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

    scales = _scales(pose.header, [part for part, _ in parts], data, sure)

    def rewrite(file: BinaryIO, update: Update) -> None:
        marks, was_lost = (x.reshape(sure.shape) for x in (update.changed, update.was_lost))
        new = (update.joints[..., :axes].reshape(data.shape) / scales).astype(data.dtype)
        seen = np.isfinite(new).all(-1)
        confidence = np.where(marks, seen * np.where(was_lost, FILLED_CONFIDENCE, sure), sure)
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
    joints[..., :axes] = np.where(sure[..., None] == 0, np.nan, scales * data).reshape(
        frames, -1, axes
    )
    content = Content(".pose", joints, rewrite, unique_names(names), planar=axes == 2)
    content.fps = float(f"{pose.body.fps:.7g}") if 0 < pose.body.fps < np.inf else None
    content.all_positions = True
    content.confidence, content.confidence_names = (
        sure.reshape(frames, -1).clip(0, 1),
        ["confidence"],
    )
    if (scales != 1).any():
        content.notes.append(
            "MediaPipe's z is multiplied by the picture's width, to match x and y."
        )
    return content


def _scales(header: Any, components: list[str], data: np.ndarray, sure: np.ndarray) -> np.ndarray:
    """Return the (points, axes) factors that bring each point's axes to one unit."""
    scales = np.ones(data.shape[2:], np.float32)
    own = np.isin(components, _DEPTH_IN_WIDTHS)
    seen = data[:, :, own][sure[:, :, own] > 0]
    # A file that has been normalised or mended since has them in one unit already.
    if data.shape[3] == 3 and len(seen) and seen[:, 2].std() < _FLAT * seen[:, 0].std():
        scales[own, 2] = max(header.dimensions.width, 1)
    return scales


def export_pose(file: BinaryIO, recording: Recording) -> None:
    """Write a recording as a new .pose file of one component."""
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
