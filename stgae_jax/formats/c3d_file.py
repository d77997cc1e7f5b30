"""C3D, read and made by the `c3d` library.

A file is written back by replacing its points' bytes, so that analog channels and vendors'
parameters stay exactly as they are.
"""

import io
import warnings
from functools import cached_property, partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.files import check_size
from stgae_jax.formats.naming import length_unit, unique_names
from stgae_jax.formats.recording import Content, Recording, Update

_BLOCK = 512  # bytes
_MODEL_OUTPUTS = ("ANGLES", "FORCES", "MOMENTS", "POWERS", "SCALARS", "REACTIONS")
_MOST_LABELS, _MOST_IN_HEADER = 255, 65535


def read_c3d(path: Path) -> Content:
    """Read a C3D file's points. Those that hold angles or forces are marked as no positions."""
    import c3d

    data = path.read_bytes()

    class Reader(c3d.Reader):
        """The library's own count wraps round at the 16 bits of the header."""

        first_frame = 1

        @cached_property
        def last_frame(self) -> int:
            first, last = int(super().first_frame), int(super().last_frame)
            return last - first + 1 if last != _MOST_IN_HEADER else _frames_stored(data, self)

    try:
        # It warns of every file that has no analog channel.
        with warnings.catch_warnings(action="ignore"):
            reader = Reader(io.BytesIO(data))
            # Analog values are not needed, and the library fails on some files' scales for them.
            reader.get_analog_transform = lambda: (1, 0)
            count, declared = int(reader.point_used), int(reader.frame_count)
            check_size(declared, count)
            points = np.array([frame[1][:, :4] for frame in reader.read_frames()])
            more = (f"LABELS{n}" for n in range(2, count // _MOST_LABELS + 3))
            labels = [label for key in ("LABELS", *more) for label in _strings(reader, key)]
            units = [length_unit(unit) for unit in _strings(reader, "UNITS")]
            outputs = {label for key in _MODEL_OUTPUTS for label in _strings(reader, key) if label}
    except InputError:
        raise
    except Exception as error:  # On a damaged file the library raises anything.
        raise InputError(f"It cannot be read as C3D ({type(error).__name__}: {error}).") from None
    if not points.size:
        raise InputError("It holds no points.")

    labels = (labels + [""] * count)[:count]
    joints = np.where(points[..., 3:] < 0, np.nan, points[..., :3])
    names = unique_names(label or f"point_{i}" for i, label in enumerate(labels))
    content = Content("C3D", joints, partial(_rewrite, data, reader), names)
    content.all_positions = True
    content.unit = units[0] if units else None
    content.fps = float(f"{reader.point_rate:.7g}") if 0 < reader.point_rate < np.inf else None
    content.not_positions = [
        point
        for point, label in enumerate(labels)
        if label in outputs or (len(units) == count and units[point] != content.unit)
    ]
    if content.not_positions:
        content.notes.append(
            f"{len(content.not_positions)} points are angles or forces, or in another unit, and "
            "are left as they are."
        )
    if declared != len(joints):
        content.notes.append(f"The header declares {declared:,} frames; {len(joints):,} are there.")
    return content


def export_c3d(file: BinaryIO, recording: Recording) -> None:
    """Write a recording as a new C3D file of floats."""
    import c3d

    if len(recording.names) > _MOST_LABELS:
        raise InputError(f"A new C3D file takes {_MOST_LABELS} points at most. Write .trc instead.")
    missing = ~np.isfinite(recording.joints).all(-1)
    points = np.zeros((*missing.shape, 5), np.float32)
    points[..., :3] = np.where(missing[..., None], 0, recording.joints)
    points[..., 3] = -1 * missing
    writer = c3d.Writer(point_rate=recording.fps, point_units=f"{recording.unit:4}")
    labels = (name.encode("ascii", "replace").decode()[-200:] for name in recording.names)
    writer.set_point_labels(unique_names(labels))
    writer.add_frames([(frame, np.zeros((0, 0))) for frame in points])
    with warnings.catch_warnings(action="ignore"):
        writer.write(file)


def _strings(reader: Any, key: str) -> list[str]:
    """Return the texts of one of the POINT parameters, such as LABELS."""
    parameter = reader.get(f"POINT:{key}")
    if parameter is None or not parameter.bytes:
        return []
    width, data = parameter.dimensions[0] if parameter.dimensions else 1, parameter.bytes
    pieces = (data[start : start + width] for start in range(0, len(data), width))
    return [piece.decode(errors="replace").strip(" \0") for piece in pieces]


def _words_in_frame(reader: Any) -> int:
    """Count a frame's numbers: x, y, z and a residual for each point, then analog samples."""
    return 4 * int(reader.point_used) + int(reader.analog_used) * int(reader.analog_per_frame)


def _frames_stored(data: bytes, reader: Any) -> int:
    """Count the frames by the file's length, without the zeros that fill the last block."""
    size = max(1, _words_in_frame(reader) * (4 if reader.point_scale < 0 else 2))
    body = data[(int(reader.header.data_block) - 1) * _BLOCK :]
    used = max(len(body.rstrip(b"\0")), len(body) - _BLOCK)
    return min(-(-used // size), len(body) // size)


def _rewrite(data: bytes, reader: Any, file: BinaryIO, update: Update) -> None:
    """Write a C3D file's own bytes again, with those of the changed points replaced."""
    joints, changed = update.joints, update.changed
    scale, processor = float(reader.point_scale), reader.proc_type
    word = np.dtype("f4" if scale < 0 else "i2").newbyteorder(">" if processor == "MIPS" else "<")
    frames, width = len(changed), _words_in_frame(reader)
    result = bytearray(data)
    start = (int(reader.header.data_block) - 1) * _BLOCK
    words = np.frombuffer(result, word, frames * width, start).reshape(frames, width)

    frame, point = np.nonzero(changed)
    lost = ~np.isfinite(joints[frame, point]).all(-1)
    values = np.where(lost[:, None], 0, joints[frame, point])
    if scale > 0:
        values = np.round(values / scale)
        if np.abs(values).max(initial=0) > 1.02 * 2**15:
            raise InputError("The coordinates exceed the range of this C3D's integers. Write .trc.")
        values = values.clip(1 - 2**15, 2**15 - 1)
    encode = _as_dec if processor == "DEC" and scale < 0 else np.asarray
    words[frame[:, None], 4 * point[:, None] + range(3)] = encode(values)
    # A residual of -1 marks a gap, and 0 a point that was filtered or filled.
    words[frame, 4 * point + 3] = encode(np.where(lost, -1.0, 0.0))
    file.write(result)


def _as_dec(values: np.ndarray) -> np.ndarray:
    """Encode floats as DEC does: IEEE's of four times the value, with their halves exchanged."""
    bits = (4 * values + 0.0).astype("<f4").view("<u4")
    return (bits << 16 | bits >> 16).view("<f4")
