"""Calibration files: reading them, matching their cameras to videos, and writing one.

Anipose, FreeMoCap, Pose2Sim and Caliscope all write TOML with a table for each camera. They differ
in what the tables are called, in what else is in the file, and in the unit of length.
"""

import json
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from stgae_jax.cameras.camera import Camera
from stgae_jax.errors import InputError
from stgae_jax.formats.files import existing_file, written_whole
from stgae_jax.formats.naming import words
from stgae_jax.formats.text import read_text
from stgae_jax.system import PathLike

_MOST_BYTES = 2**26  # Caliscope's older files hold all of the board's points too
_COEFFICIENT_COUNTS = (4, 5, 8, 12, 14)  # that OpenCV's pinhole lens can have
_SAME_SHAPE = 0.01  # two pictures whose width over height differs by a smaller share
_NEAR_CENTRE = 0.1  # of the picture's sides, within which a lens has its principal point


def read_calibration(path: PathLike) -> list[Camera]:
    """Return the cameras of a calibration file that have a pose, in the file's order and unit.

    Raises:
        InputError: if the file is no TOML, has fewer than two such cameras, or has a bad value.
    """
    path = existing_file(path)
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise InputError("It is too large to be a calibration.")
        tables = tomllib.loads("\n".join(read_text(path).lines))
        if isinstance(numbered := tables.get("cameras"), dict):  # Caliscope's
            tables = {f"cam_{number}": table for number, table in numbered.items()}
        cameras = [_camera(key, table) for key, table in tables.items() if _has_pose(table)]
        if len(cameras) < 2:
            raise InputError(
                f"It has {len(cameras)} cameras with a rotation and a translation, and two are "
                "needed. Give the TOML file of Anipose, FreeMoCap, Pose2Sim or Caliscope."
            )
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is no calibration, since it is not TOML: {error}") from None
    except InputError as error:
        raise error.about(path) from None
    return cameras


def _has_pose(table: Any) -> bool:
    """Tell whether an entry of the file is a camera that was calibrated, and is to be used."""
    if not isinstance(table, dict) or table.get("ignore") is True:
        return False
    # Caliscope writes "null" for what it has not found.
    return all(table.get(key, "null") != "null" for key in ("rotation", "translation"))


def _camera(key: str, table: dict[str, Any]) -> Camera:
    """Check one camera's table, and return it as a `Camera`."""

    def numbers(field: str, *counts: int) -> np.ndarray:
        try:
            values = np.array(table[field], float).ravel()
        except (KeyError, TypeError, ValueError):
            values = np.zeros(0)
        if len(values) not in counts or not np.isfinite(values).all():
            wanted = " or ".join(map(str, counts))
            raise InputError(f"In [{key}], {field} must be {wanted} numbers.")
        return values

    fisheye = table.get("fisheye") is True
    size, matrix = numbers("size", 2), numbers("matrix", 9).reshape(3, 3)
    if min(*size, matrix[0, 0], matrix[1, 1]) <= 0:
        raise InputError(f"In [{key}], the size and the focal lengths must be above 0.")
    distortions = numbers("distortions", *((4,) if fisheye else _COEFFICIENT_COUNTS))
    turn = numbers("rotation", 3, 9)
    rotation = Rotation.from_rotvec(turn).as_matrix() if len(turn) == 3 else turn.reshape(3, 3)
    if not np.allclose(rotation @ rotation.T, np.eye(3), atol=0.01):
        raise InputError(f"In [{key}], the matrix under rotation is no rotation.")
    name = str(table.get("name", key))
    return Camera(name, size, matrix, distortions, rotation, numbers("translation", 3), fisheye)


def cameras_for(paths: Sequence[Path], cameras: list[Camera]) -> tuple[list[Camera], str]:
    """Give each input its camera, and return those with the words for how they were matched.

    The first rule that gives each input a camera of its own counts: the camera's name is in the
    file's name, or in its folder's; both names end in the same number; both come in one order.

    Raises:
        InputError: if no rule does.
    """
    stems, names = [words(path.stem) for path in paths], [words(x.name) for x in cameras]
    folders = [words(path.absolute().parent.name) for path in paths]
    last_numbers = [
        [[word for word in name if word.isdecimal()][-1:] for name in group]
        for group in (stems, names)
    ]
    rules = {
        "by name": [_best_name(stem, names) for stem in stems],
        "by their folders' names": [_best_name(folder, names) for folder in folders],
        "by the numbers in their names": [_best_name(x, last_numbers[1]) for x in last_numbers[0]],
    }
    for how, chosen in rules.items():
        found = [index for index in chosen if index is not None]
        if len(set(found)) == len(paths):
            return [cameras[index] for index in found], how
    # A name that does fit must not be overruled by the order.
    in_order = all(index in (None, place) for place, index in enumerate(rules["by name"]))
    if len(cameras) == len(paths) and in_order:
        return cameras, "in the order given, since the names do not tell"
    raise InputError(
        f"The calibration's cameras are {', '.join(x.name for x in cameras)}, and the inputs are "
        f"{', '.join(path.name for path in paths)}. Put its camera's name into each input's name."
    )


def _best_name(text: list[str], names: list[list[str]]) -> int | None:
    """Return the index of the name that is in `text`: the longest, and of those the last in it.

    All are lists of words, so "cam1" is in "take_cam01", and is not in "cam10".
    """
    text, *names = ([x.lstrip("0") or "0" for x in name] for name in (text, *names))
    found = [
        (len(name), start, index)
        for index, name in enumerate(names)
        for start in range(len(text))
        if name and text[start : start + len(name)] == name
    ]
    return max(found)[-1] if found else None


def for_picture(camera: Camera, size: np.ndarray | None, input_name: str) -> Camera:
    """Return the camera for pictures of this size, which may be a multiple of the calibrated one.

    Raises:
        InputError: if the pictures have another shape.
    """
    if size is None:
        return camera
    factor = size / camera.size
    if abs(factor[0] / factor[1] - 1) < _SAME_SHAPE:
        return camera._replace(size=size, matrix=np.append(factor, 1)[:, None] * camera.matrix)
    # Some programs write the height first, which the principal point gives away.
    off_centre = np.abs(camera.matrix[:2, 2] / size - 0.5).max()
    if np.array_equal(size, camera.size[::-1]) and off_centre < _NEAR_CENTRE:
        return camera._replace(size=size)
    raise InputError(
        f"{input_name} is {size[0]:.0f} by {size[1]:.0f} pixels, and its camera {camera.name} was "
        f"calibrated at {camera.size[0]:.0f} by {camera.size[1]:.0f}. Film as it was calibrated, "
        "or leave out the calibration."
    )


def write_calibration(path: PathLike, cameras: Sequence[Camera]) -> None:
    """Write cameras as Anipose does, whole or not at all. Their lengths must be in mm."""
    lines = []
    # Anipose sorts the tables by their names, as text.
    digits = len(str(len(cameras) - 1))
    for number, camera in enumerate(cameras):
        fields = {
            "name": camera.name.encode(errors="replace").decode(),
            "size": camera.size.round().astype(int).tolist(),
            "matrix": camera.matrix.tolist(),
            "distortions": camera.distortions.tolist(),
            "rotation": Rotation.from_matrix(camera.rotation).as_rotvec().tolist(),
            "translation": camera.translation.tolist(),
            "fisheye": camera.fisheye,
        }
        # These values are spelled alike in JSON and in TOML.
        values = [f"{key} = {json.dumps(x, ensure_ascii=False)}" for key, x in fields.items()]
        lines += [f"[cam_{number:0{digits}}]", *values, ""]
    with written_whole(path) as file:
        file.write("\n".join([*lines, "[metadata]", 'unit = "mm"', ""]).encode())
