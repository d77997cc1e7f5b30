"""A rigid object in motion, and distances from its mesh."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from stgae_jax.errors import InputError, import_extra
from stgae_jax.motion.shapes import NumpyMotion, shape_checked


@dataclass(frozen=True, eq=False)
class MovingObject:
    """A mesh and its poses, in the hand's unit: `vertices @ rotations[t].T + translations[t]`.

    Args:
        vertices: (V, 3).
        faces: (F, 3) indices of vertices. The mesh may have holes.
        rotations: (T, 3, 3).
        translations: (T, 3).

    Raises:
        InputError: if a shape is wrong, a value is missing, or a rotation scales or mirrors.

    Examples:
        >>> import numpy as np, stgae_jax as sj
        >>> corners, faces = 60 * np.eye(4, 3), [[0, 1, 2], [3, 1, 0], [3, 2, 1], [3, 0, 2]]  # mm
        >>> still = np.tile(np.eye(3), (30, 1, 1)), np.zeros((30, 3))
        >>> block = sj.MovingObject(corners, faces, *still)
        >>> block.to_world(block.vertices[None]).shape
        (30, 4, 3)
    """

    vertices: Any
    faces: Any
    rotations: Any
    translations: Any

    def __post_init__(self) -> None:
        for name, given in vars(self).items():
            tail = (3, 3) if name == "rotations" else (3,)
            try:
                values = np.array(given, float)
            except (TypeError, ValueError):
                raise InputError(f"The object's {name} must be numbers.") from None
            if values.shape[1:] != tail or not len(values):
                wanted = ", ".join(map(str, ("n", *tail)))
                raise InputError(f"The object's {name} must be ({wanted}), not {values.shape}.")
            if not (sound := np.isfinite(values).reshape(len(values), -1).all(1)).all():
                raise InputError(f"The object's {name}[{sound.argmin()}] is missing or infinite.")
            object.__setattr__(self, name, values)
        if (self.faces % 1).any() or self.faces.min() < 0 or self.faces.max() >= len(self.vertices):
            raise InputError("The object's faces must be indices of its vertices, from 0.")
        object.__setattr__(self, "faces", self.faces.astype(np.int64))
        if len(self.rotations) != len(self.translations):
            raise InputError(
                f"The object has {len(self.rotations):,} rotations and "
                f"{len(self.translations):,} translations."
            )
        skew = np.abs(self.rotations @ self.rotations.swapaxes(1, 2) - np.eye(3)).max((1, 2))
        if (wrong := (skew > 0.02) | (np.linalg.det(self.rotations) < 0)).any():
            raise InputError(
                f"The object's rotations[{wrong.argmax()}] is no rotation: it scales or mirrors. "
                "Apply any scale to the vertices."
            )
        # Files round them.
        left, _, right = np.linalg.svd(self.rotations)
        object.__setattr__(self, "rotations", left @ right)

    def check_frames(self, frames: int) -> None:
        if len(self.rotations) != frames:
            raise InputError(
                f"The hand has {frames:,} frames, and the object {len(self.rotations):,} poses. "
                "Give one pose for each frame."
            )

    @shape_checked
    def to_own_axes(self, points: NumpyMotion) -> NumpyMotion:
        """(T, N, 3)."""
        return (points - self.translations[:, None]) @ self.rotations

    @shape_checked
    def to_world(self, points: Float[np.ndarray, "_ N 3"]) -> NumpyMotion:
        return points @ self.rotations.swapaxes(1, 2) + self.translations[:, None]


class MeshSurface:
    """A `Surface`. Winding numbers tell inside from outside, also with holes or flipped faces."""

    def __init__(self, vertices: np.ndarray, faces: np.ndarray) -> None:
        igl = import_extra("igl", "grasp", "An object's mesh")
        self._trimesh = import_extra("trimesh", "grasp", "An object's mesh")
        self._mesh = self._trimesh.Trimesh(vertices, faces)
        self._mesh.update_faces(self._mesh.nondegenerate_faces() & self._mesh.unique_faces())
        if not len(self._mesh.faces):
            raise InputError("The object's mesh has no triangle with an area.")
        if not self._mesh.is_winding_consistent:
            self._mesh.faces = igl.bfs_orient(np.array(self._mesh.faces))[0]
        self._arrays = np.array(self._mesh.vertices), np.array(self._mesh.faces)
        self._nearest, self._winding = igl.AABB(), igl.FastWindingNumberBVH()
        self._nearest.init(*self._arrays)
        self._winding.init(*self._arrays)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        flat = np.ascontiguousarray(points.reshape(-1, 3), float)
        squares, _, nearest = self._nearest.squared_distance(*self._arrays, flat)
        distances = np.where(self._insideness(flat) > 0.5, -1, 1) * (np.sqrt(squares) + 1e-9)
        normals = (flat - nearest) / distances[:, None]
        return distances.reshape(points.shape[:-1]), normals.reshape(points.shape)

    def samples(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The same random points each time, and their outward normals."""
        points, faces = self._trimesh.sample.sample_surface(self._mesh, count, seed=0)
        normals, depth = self._mesh.face_normals[faces], self._mesh.scale / 500
        ahead, behind = (self._insideness(points + x * normals) for x in (depth, -depth))
        return np.array(points), np.where((ahead > behind)[:, None], -normals, normals)

    def _insideness(self, points: np.ndarray) -> np.ndarray:
        return np.abs(self._winding.winding_number(np.ascontiguousarray(points)))
