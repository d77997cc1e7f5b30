"""An object's mesh and its poses, from files."""

import re
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from stgae_jax.errors import InputError, check_choice, import_extra
from stgae_jax.formats.arrays import read_arrays
from stgae_jax.formats.files import existing_file
from stgae_jax.formats.naming import squashed
from stgae_jax.formats.numbers import parse_number
from stgae_jax.formats.text import is_remark, read_text

_ARRAY_NAMES = (("rotations", "translations"), ("obj_R", "obj_t"), ("R", "t"))
_POSE_FORMS = (
    "Give (T, 4, 4) matrices as .npy, the arrays rotations (T, 3, 3) and translations (T, 3) as "
    ".npz, or a table with the columns x, y, z, qx, qy, qz, qw or with a matrix in each row."
)


def read_mesh(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return the (V, 3) vertices and (F, 3) triangles of a mesh's file."""
    suffix = existing_file(path).suffix.lower()
    check_choice("type of mesh", suffix, (".obj", ".ply", ".stl", ".npz"))
    if suffix == ".npz":
        arrays = read_arrays(path)
        vertices = arrays.get("vertices", arrays.get("verts"))
        if vertices is None or "faces" not in arrays:
            raise InputError(f"{path} must have the arrays vertices and faces.")
        return vertices, arrays["faces"]
    trimesh = import_extra("trimesh", "grasp", "Reading a mesh")
    try:
        mesh = trimesh.load_mesh(path, suffix[1:], skip_materials=True)
    except Exception as error:  # its parsers raise all kinds
        raise InputError(f"{path} cannot be read as {suffix[1:].upper()}: {error}") from None
    if not len(mesh.faces):
        raise InputError(f"{path} has no triangles: it is damaged, or only a cloud of points.")
    return np.asarray(mesh.vertices), np.asarray(mesh.faces)


def read_poses(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return an object's (T, 3, 3) rotations and (T, 3) translations, from arrays or a table."""
    if existing_file(path).suffix.lower() not in (".npy", ".npz"):
        try:
            return _from_table(path)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    arrays = read_arrays(path)
    for rotations, translations in _ARRAY_NAMES:
        if rotations in arrays and translations in arrays:
            return arrays[rotations], arrays[translations]
    shapes = ((4, 4), (3, 4), (16,), (12,))
    found = [x for x in arrays.values() if x.shape[1:] in shapes and x.dtype.kind in "fiu"]
    if len(found) != 1:
        raise InputError(f"{path} holds no poses. {_POSE_FORMS}")
    return _from_matrices(found[0])


def _from_table(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Read poses from a table with a position and a quaternion, or a matrix, in each row."""
    lines = [line.strip() for line in read_text(path).lines if not is_remark(line)] or [""]
    separator = next((mark for mark in (";", "\t", ",") if mark in lines[0]), None)
    rows = [line.split(separator) for line in lines]
    header = rows.pop(0) if any(parse_number(cell) is None for cell in rows[0]) else []
    if len({len(row) for row in (*rows, header or rows[0])}) != 1 or not rows:
        raise InputError(f"Its rows must all have the same number of cells. {_POSE_FORMS}")
    numbers = [[parse_number(x, separator != "," and "," in x) for x in row] for row in rows]
    values, names = np.array(numbers, float), [squashed(name) for name in header]

    def columns(prefix: str, axes: str) -> list[int]:
        patterns = (f"(obj|object)?({prefix}){axis}(mm|cm|m)?" for axis in axes)
        return [i for x in patterns for i, name in enumerate(names) if re.fullmatch(x, name)]

    place = columns("|t|p|pos|position|translation", "xyz")
    turn = columns("q|r|quat|quaternion|rot|rotation|orientation", "xyzw")
    if (len(place), len(turn)) == (3, 4):
        if (lost := np.isnan(values[:, place + turn]).any(1)).any():
            raise InputError(f"The pose of frame {lost.argmax()} is missing. Each frame needs one.")
        sound = np.abs(np.linalg.norm(values[:, turn], axis=1) - 1) < 0.05
        if not sound.all():
            raise InputError(f"The quaternion of frame {sound.argmin()} does not have length 1.")
        return Rotation.from_quat(values[:, turn]).as_matrix(), values[:, place]
    clock = [i for i, name in enumerate(names) if re.match("frame|time|index|$", name)]
    values = np.delete(values, clock, 1)
    if values.shape[1] not in (12, 16):
        raise InputError(f"It holds no poses. {_POSE_FORMS}")
    return _from_matrices(values)


def _from_matrices(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split 3 x 4 or 4 x 4 poses into rotations and translations."""
    matrices = values.reshape(len(values), -1, 4)
    # Unity and OpenGL store them by columns, which shows in the last row.
    if matrices.shape[1] == 4 and matrices[:, 3, :3].any() and not matrices[:, :3, 3].any():
        matrices = matrices.swapaxes(1, 2)
    return matrices[:, :3, :3], matrices[:, :3, 3]
