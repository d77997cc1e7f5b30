"""Opening any file as a `Recording`."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from stgae_jax.errors import InputError, check_choice, check_number
from stgae_jax.formats.clock import SECONDS, find_clock
from stgae_jax.formats.codecs.folder import frame_files, read_frames
from stgae_jax.formats.coordinates import axis_orders, read_axis_by_axis, read_through_camera
from stgae_jax.formats.detection.detect import detect
from stgae_jax.formats.detection.geometry import check_no_rotations
from stgae_jax.formats.detection.parts.by_shape import cost_as, sampled, whole_parts
from stgae_jax.formats.detection.parts.search import find_parts
from stgae_jax.formats.files import check_bytes, check_size, existing_file
from stgae_jax.formats.missing import (
    check_confidence,
    confidence_of,
    loss_notes,
    losses_of_parts,
    plain_losses,
)
from stgae_jax.formats.naming import unique_names
from stgae_jax.formats.recording import (
    MILLIMETRES,
    OWN_CONFIDENCE,
    Columns,
    Content,
    Hints,
    Origin,
    Part,
    Recording,
)
from stgae_jax.formats.registry import format_of
from stgae_jax.formats.text import read_text
from stgae_jax.motion.clock import FPS_RANGE
from stgae_jax.motion.skeleton import Skeleton, as_skeleton
from stgae_jax.system import PathLike

_EXAMPLE = '{"parents": [-1, 0, 1], "names": ["wrist", "knuckle", "tip"]}'


def read(
    path: PathLike,
    skeleton: Skeleton | PathLike | None = None,
    fps: float | None = None,
    *,
    unit: str | None = None,
    time_unit: str | None = None,
    min_confidence: float = 0.3,
    order: Literal["points", "axes"] | None = None,
    camera: Sequence[float] | None = None,
    columns: Columns | None = None,
) -> Recording:
    """Read a recording in any of the supported formats. No option is needed if the file tells.

    Args:
        path: a file, whose suffix gives the format, or a folder with a file for each frame.
        skeleton: a `Skeleton`, a layout's name or a JSON file, in place of what is found.
        fps: frames per second, in place of the file's own.
        unit: "mm", "cm" or "m": what the file's numbers are in. They are not converted.
        time_unit: "s", "ms", "us", "ns" or "ticks" (100 ns): what its time stamps are in.
        min_confidence: a sample that the file gives less confidence is missing.
        order: "axes" if each frame holds all x, then all y, then all z; "points" if it does not.
        camera: (fx, fy, cx, cy), for a file of (u, v, depth).
        columns: which columns are the coordinates. Either a list of names or of indices from 0,
            or the text that `--columns` takes, such as "2-64", "tip_*" or "2-64:xyc".

    Returns:
        The `Recording`, in the file's own unit and axes.

    Raises:
        InputError: if the file is absent, damaged, too large or ambiguous. The message names
            the option that settles it.

    Examples:
        >>> import numpy as np, stgae_jax as sj
        >>> from tempfile import TemporaryDirectory
        >>> folder = TemporaryDirectory()
        >>> pose = np.random.default_rng(0).normal(0, 30, (21, 3))  # mm
        >>> noisy = pose + np.random.default_rng(1).normal(0, 2, (60, 21, 3))
        >>> np.save(path := f"{folder.name}/hand.npy", noisy)
        >>> recording = sj.read(path, skeleton="mediapipe21", fps=30)
        >>> recording.joints.shape, recording.parts[0].name
        ((60, 21, 3), 'hand')
        >>> folder.cleanup()
    """
    given = None if skeleton is None else open_skeleton(skeleton)
    fps = None if fps is None else check_number("fps", fps, *FPS_RANGE)
    check_number("min_confidence", min_confidence, 0, 1)
    choices = {"unit": [*MILLIMETRES], "time unit": [*SECONDS], "order": ["points", "axes"]}
    for (what, known), value in zip(choices.items(), (unit, time_unit, order), strict=True):
        if value is not None:
            check_choice(what, value, known)
    path = Path(path)
    content, suffix = _opened(path, Hints(len(given) if given else None, order, columns))
    try:
        if order == "axes" and "all x" not in content.arrangement:
            content = read_axis_by_axis(content)
        if camera is not None:
            content = read_through_camera(content, camera)
        losses = plain_losses(content, min_confidence)
        check_confidence(content, losses)
        parts = find_parts(content, _without(content.joints, losses), given)
        if order is None:
            _check_order(content, losses, parts)
        check_no_rotations(content, parts, is_stated=given is not None)
        clock = find_clock(content, fps, time_unit)
    except InputError as error:
        raise error.about(path) from None

    losses = losses_of_parts(content, losses, parts, min_confidence)
    return Recording(
        _without(content.joints, losses),
        tuple(content.names or _names_from(parts, losses.shape[1])),
        clock.fps,
        clock.time,
        unit or content.unit,
        parts,
        clock.clips,
        (*content.notes, *clock.notes, *loss_notes(content, losses)),
        Origin(path, suffix, content, losses, clock.source),
        confidence=confidence_of(content),
        rotations=content.rotations,
        rates=None if fps else content.clip_rates,
        planar=content.planar,
        not_positions=tuple(content.not_positions),
        identities_known=any(OWN_CONFIDENCE in name for name in content.confidence_names),
    )


def read_rotations(
    path: PathLike, fps: float | None, time_unit: str | None, columns: Columns | None
) -> Recording:
    """Read a file of rotations. The recording's `joints` are its translations, if it has any."""
    fps = None if fps is None else check_number("fps", fps, *FPS_RANGE)
    if time_unit is not None:
        check_choice("time unit", time_unit, SECONDS)
    path = Path(path)
    content, suffix = _opened(path, Hints(columns=columns, rotations=True))
    clock, losses = find_clock(content, fps, time_unit), plain_losses(content, 0)
    return Recording(
        _without(content.joints, losses),
        tuple(content.names or _names_from((), losses.shape[1])),
        clock.fps,
        clock.time,
        content.unit,
        (),
        clock.clips,
        (*content.notes, *clock.notes),
        Origin(path, suffix, content, losses, clock.source),
        rotations=content.rotations,
    )


def _opened(path: Path, hints: Hints) -> tuple[Content, str]:
    """Return a file's content and its suffix, which is empty for a folder of frames."""
    try:
        if not path.is_dir():
            check_bytes(existing_file(path).stat().st_size, format_of(path).growth)
            return _content_of(path, hints), path.suffix.lower()
        if frames := frame_files(path):
            return detect(read_frames(frames), hints), ""
        raise InputError(f"{path} is a folder, but not of a file for each frame. Read each file.")
    except InputError as error:
        raise error.about(path) from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def _content_of(path: Path, hints: Hints) -> Content:
    """Read a file by its format's own reader, or by its codec and the detector."""
    found = format_of(path).read(path)
    if isinstance(found, Content):
        if hints.rotations:
            raise InputError("It holds no rotation vectors, quaternions or matrices.")
        if hints.columns not in (None, ":xyz"):
            raise InputError(
                "--columns is for tables, JSON and arrays. This format names its points."
            )
        return found
    if not isinstance(found, list):
        return detect(found, hints)
    errors = []
    for read_sheet in found:
        try:
            return detect(read_sheet(), hints)
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _without(joints: np.ndarray, losses: np.ndarray) -> np.ndarray:
    """Return a copy of the joints with NaN for the lost samples."""
    kept = joints.astype(np.result_type(joints, np.nan), order="C")
    kept[losses > 0] = np.nan
    return kept


def _names_from(parts: Sequence[Part], count: int) -> list[str]:
    """Name the points of a file that does not: after their parts' joints, or by number."""
    names = [f"point_{point}" for point in range(count)]
    for number, part in enumerate(parts, 1):
        for point, name in zip(part.points, part.skeleton.names, strict=True):
            names[point] = f"hand{number}_{name}" if len(parts) > 1 else name
    return unique_names(names)


def _check_order(content: Content, losses: np.ndarray, parts: Sequence[Part]) -> None:
    """Refuse numbers that make a hand only when taken axis by axis."""
    hands = [part for part in parts if part.is_hand and part.skeleton.bones]
    if content.planar or content.computed or (parts and not hands):
        return
    joints = sampled(_without(content.joints, losses))
    if not len(joints) or any(
        cost_as(part.skeleton, joints[:, part.points]) < np.inf for part in hands
    ):
        return
    others = [joints.reshape(len(joints), -1)[:, order] for order in axis_orders(joints)]
    fits = [cost_as(part.skeleton, x[:, part.points]) < np.inf for part in hands for x in others]
    if any(fits) or (not hands and any(map(whole_parts, others))):
        raise InputError(
            "Taken as x, y, z for each point, its bones are those of no hand; taken as all x, then "
            "all y, then all z, they are. The header or the column order is wrong. Give "
            "--order axes to read it that way, or --order points to read it as it stands."
        )


def open_skeleton(source: Skeleton | PathLike) -> Skeleton:
    """Return a skeleton from itself, a layout's name or a JSON file."""
    if not isinstance(source, str | os.PathLike):
        return as_skeleton(source)
    if Path(source).suffix.lower() != ".json":
        return Skeleton.named(str(source))
    path = existing_file(source)
    try:
        fields = json.loads("\n".join(read_text(path).lines))
        check_size(1, len(fields["parents"]))
        return Skeleton(**fields)
    except InputError as error:
        raise InputError(f"The skeleton {path}: {error}") from None
    except (ValueError, TypeError, KeyError, RecursionError):
        raise InputError(
            f"The skeleton {path} must be JSON with parents, and optionally names and symmetry, "
            f"as in {_EXAMPLE}."
        ) from None
