"""A rigid object in motion, and signed distances from its mesh.

A user passes a `MovingObject` along with a hand that grasps it. The GeneOH method then asks its
`MeshSurface` how far each part of the hand is from the object, or how deep inside.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from stgae_jax.errors import InputError, import_extra
from stgae_jax.motion.shapes import NumpyMotion, shape_checked

_ROTATION_TOLERANCE = 0.02  # how far an entry of R Rᵀ may be from the identity's
_PROBE_DIVISOR = 500  # a face's two sides are probed at 1/500 of the mesh's diagonal


@dataclass(frozen=True, eq=False)
class MovingObject:
    """A rigid object: a triangle mesh, and its pose in each frame, in the hand's unit.

    In frame t its vertices lie at `vertices @ rotations[t].T + translations[t]`.

    Args:
        vertices: (V, 3) positions in the object's own axes.
        faces: (F, 3) indices of vertices. The mesh may have holes.
        rotations: (T, 3, 3) matrices from the object's axes to the world's.
        translations: (T, 3) positions of the object's origin in the world.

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
        """Check the four fields, and store them as NumPy arrays with exact rotations."""
        for name, given in vars(self).items():
            tail = (3, 3) if name == "rotations" else (3,)
            try:
                values = np.array(given, float)
            except (TypeError, ValueError):
                raise InputError(f"The object's {name} must be numbers.") from None
            if values.shape[1:] != tail or not len(values):
                wanted = ", ".join(map(str, ("n", *tail)))
                raise InputError(f"The object's {name} must be ({wanted}), not {values.shape}.")
            finite = np.isfinite(values).reshape(len(values), -1).all(1)
            if not finite.all():
                raise InputError(f"The object's {name}[{finite.argmin()}] is missing or infinite.")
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
        wrong = (skew > _ROTATION_TOLERANCE) | (np.linalg.det(self.rotations) < 0)
        if wrong.any():
            raise InputError(
                f"The object's rotations[{wrong.argmax()}] is no rotation: it scales or mirrors. "
                "Apply any scale to the vertices."
            )
        # Files round their numbers, so each matrix is replaced by the nearest exact rotation.
        left, _, right = np.linalg.svd(self.rotations)
        object.__setattr__(self, "rotations", left @ right)

    def check_frames(self, frames: int) -> None:
        """Raise `InputError` unless the object has one pose for each of the hand's frames."""
        if len(self.rotations) != frames:
            raise InputError(
                f"The hand has {frames:,} frames, and the object {len(self.rotations):,} poses. "
                "Give one pose for each frame."
            )

    @shape_checked
    def to_own_axes(self, points: NumpyMotion) -> NumpyMotion:
        """Move (T, N, 3) points from the world into the axes of the mesh, by each frame's pose."""
        return (points - self.translations[:, None]) @ self.rotations

    @shape_checked
    def to_world(self, points: Float[np.ndarray, "_ N 3"]) -> NumpyMotion:
        """Move points from the axes of the mesh into the world, by each frame's pose.

        The points are (T, N, 3), or (1, N, 3) if they are fixed to the object.
        """
        return points @ self.rotations.swapaxes(1, 2) + self.translations[:, None]


class MeshSurface:
    """The surface of a triangle mesh, which is called to get points' signed distances from it.

    Winding numbers tell inside from outside, which also works with holes or flipped faces. It needs
    the packages of the `grasp` extra.

    Args:
        vertices: (V, 3) positions.
        faces: (F, 3) indices of vertices. Repeated triangles and those of no area are dropped.

    Raises:
        InputError: if no triangle has an area.
    """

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
        self._nearest = igl.AABB()
        self._nearest.init(*self._arrays)
        self._winding = igl.FastWindingNumberBVH()
        self._winding.init(*self._arrays)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the signed distances of (..., 3) points from the mesh, and the outward normals.

        The (...) distances are negative inside. Each of the (..., 3) unit normals lies along the
        line between the point and its nearest place on the mesh.
        """
        flat = np.ascontiguousarray(points.reshape(-1, 3), float)
        squares, _, nearest = self._nearest.squared_distance(*self._arrays, flat)
        signs = np.where(self._insideness(flat) > 0.5, -1, 1)
        distances = signs * (np.sqrt(squares) + 1e-9)
        normals = (flat - nearest) / distances[:, None]
        return distances.reshape(points.shape[:-1]), normals.reshape(points.shape)

    def samples(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return (count, 3) random points on the surface, and their outward normals.

        The points are the same at each call.
        """
        points, faces = self._trimesh.sample.sample_surface(self._mesh, count, seed=0)
        normals = self._mesh.face_normals[faces]
        # A face may be flipped, so its normal is turned towards the side that is less inside.
        step = self._mesh.scale / _PROBE_DIVISOR
        ahead = self._insideness(points + step * normals)
        behind = self._insideness(points - step * normals)
        return np.array(points), np.where((ahead > behind)[:, None], -normals, normals)

    def _insideness(self, points: np.ndarray) -> np.ndarray:
        """Return each point's absolute winding number: about 1 inside the mesh, and 0 outside."""
        return np.abs(self._winding.winding_number(np.ascontiguousarray(points)))
