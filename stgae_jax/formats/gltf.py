"""Writing animated, skinned rigs as one binary glTF 2.0 file: metres, Y up, and one animation.

Each rig gets a mesh of capsules, and each capsule moves rigidly with one bone.
"""

import json
import struct
from collections.abc import Sequence
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from stgae_jax.formats.bvh.writing import Node
from stgae_jax.kinematics import rig

# The numbers that glTF's specification gives to types and to kinds of buffer.
_COMPONENT_TYPES = {"uint8": 5121, "uint16": 5123, "float32": 5126}
_TYPES = {1: "SCALAR", 3: "VEC3", 4: "VEC4", 16: "MAT4"}
_VERTICES, _INDICES = 34962, 34963

_AROUND = 16  # vertices in each ring of a capsule
_RINGS = 5  # in each of its round ends
_SKIN = {"baseColorFactor": [0.62, 0.45, 0.36, 1], "metallicFactor": 0, "roughnessFactor": 0.7}
_LATEST_START = 3600  # seconds. Later stamps are a clock's, which 32 bits would round together.


class Flesh(NamedTuple):
    """A capsule between two places in a rig's rest pose, which moves with the node `bone`."""

    bone: int
    start: np.ndarray
    end: np.ndarray
    radius: float


class Puppet(NamedTuple):
    """A rig with its flesh and its motion. At rest, all its nodes have the world's axes."""

    name: str
    nodes: Sequence[Node]  # each with a name. The first is the root, and only it travels.
    pose: rig.Pose
    times: np.ndarray  # (T,) rising seconds
    flesh: Sequence[Flesh]
    metres: float  # in one of its units


def rest_positions(nodes: Sequence[Node]) -> np.ndarray:
    """Return where each node of a rig lies at rest. Parents come before their children."""
    positions = np.array([node.offset for node in nodes], float)
    for index, node in enumerate(nodes[1:], 1):
        positions[index] += positions[node.parent]
    return positions


def write_glb(file: BinaryIO, puppets: Sequence[Puppet]) -> None:
    """Write puppets with their own times, which start from 0 if they are negative or very late."""
    start = min(puppet.times[0] for puppet in puppets)
    document = _Document()
    for puppet in puppets:
        document.add(puppet._replace(times=puppet.times - (not 0 <= start < _LATEST_START) * start))
    document.write(file)


class _Document:
    """A glTF file while it is put together: its JSON, and the arrays that the JSON points to."""

    def __init__(self) -> None:
        self._lists: dict[str, list[Any]] = {
            name: [] for name in ("nodes", "meshes", "skins", "accessors", "bufferViews")
        }
        self._roots: list[int] = []
        self._animation: dict[str, Any] = {"name": "take", "samplers": [], "channels": []}
        self._bytes = bytearray()

    def add(self, puppet: Puppet) -> None:
        """Add a puppet's bones, its skinned mesh and its motion."""
        nodes, first = puppet.nodes, len(self._lists["nodes"])
        rest = puppet.metres * rest_positions(nodes)
        axes = _bone_axes(nodes)
        times = puppet.times.astype(np.float32)
        rising = np.diff(times, prepend=-1) > 0
        clock = self._accessor(times[rising, None], bounds=True)
        for index, node in enumerate(nodes):
            to_parent = axes[node.parent].T if index else np.eye(3)
            entry = {
                "name": node.name,
                "translation": (to_parent @ node.offset * puppet.metres).tolist(),
                "rotation": _quaternions((to_parent @ axes[index])[None])[0].tolist(),
            }
            if children := [first + k for k, other in enumerate(nodes) if other.parent == index]:
                entry["children"] = children
                turns = to_parent @ puppet.pose.rotations[index, rising] @ axes[index]
                self._animate(first + index, "rotation", clock, _quaternions(turns))
            self._append("nodes", entry)
        self._animate(first, "translation", clock, puppet.metres * puppet.pose.offsets[0, rising])

        placed = np.tile(np.eye(4), (len(nodes), 1, 1))
        placed[:, :3, :3], placed[:, :3, 3] = axes, rest
        by_columns = np.linalg.inv(placed).mT.reshape(-1, 16)
        skin = {
            "name": puppet.name,
            "joints": list(range(first, first + len(nodes))),
            "inverseBindMatrices": self._accessor(by_columns.astype(np.float32)),
        }
        skinned = {
            "name": puppet.name,
            "mesh": self._append("meshes", self._mesh(puppet)),
            "skin": self._append("skins", skin),
        }
        self._roots += [first, self._append("nodes", skinned)]

    def write(self, file: BinaryIO) -> None:
        """Write the header, and then the JSON and the arrays as two chunks."""
        content = self._lists | {
            "asset": {"version": "2.0", "generator": "stgae-jax"},
            "scene": 0,
            "scenes": [{"nodes": self._roots}],
            "animations": [self._animation],
            "materials": [{"name": "skin", "pbrMetallicRoughness": _SKIN}],
            "buffers": [{"byteLength": len(self._bytes)}],
        }
        text = json.dumps(content, allow_nan=False).encode()
        chunks = {b"JSON": text + b" " * (-len(text) % 4), b"BIN\0": bytes(self._bytes)}
        body = b"".join(struct.pack("<I", len(x)) + kind + x for kind, x in chunks.items())
        file.write(b"glTF" + struct.pack("<II", 2, 12 + len(body)) + body)

    def _mesh(self, puppet: Puppet) -> dict[str, Any]:
        """Return a mesh of all of a puppet's capsules."""
        points, normals, triangles = zip(*map(_capsule, puppet.flesh), strict=True)
        count = len(points[0])
        bones = np.zeros((count * len(points), 4), np.uint8)
        bones[:, 0] = np.repeat([flesh.bone for flesh in puppet.flesh], count)
        positions = (puppet.metres * np.concatenate(points)).astype(np.float32)
        weights = np.tile(np.eye(4, dtype=np.float32)[0], (len(bones), 1))
        attributes = {
            "POSITION": self._accessor(positions, _VERTICES, bounds=True),
            "NORMAL": self._accessor(np.concatenate(normals).astype(np.float32), _VERTICES),
            "JOINTS_0": self._accessor(bones, _VERTICES),
            "WEIGHTS_0": self._accessor(weights, _VERTICES),
        }
        corners = np.concatenate([own + count * k for k, own in enumerate(triangles)])
        indices = self._accessor(corners.reshape(-1, 1).astype(np.uint16), _INDICES)
        primitive = {"attributes": attributes, "indices": indices, "material": 0}
        return {"name": puppet.name, "primitives": [primitive]}

    def _animate(self, node: int, path: str, clock: int, values: np.ndarray) -> None:
        """Give a node's rotation or translation a value at each time of the accessor `clock`."""
        samplers = self._animation["samplers"]
        target = {"node": node, "path": path}
        self._animation["channels"].append({"sampler": len(samplers), "target": target})
        samplers.append({"input": clock, "output": self._accessor(values.astype(np.float32))})

    def _accessor(self, rows: np.ndarray, target: int | None = None, bounds: bool = False) -> int:
        """Store a 2D array, and return the number by which the JSON refers to it."""
        data = rows.astype(rows.dtype.newbyteorder("<")).tobytes()
        view = {"buffer": 0, "byteOffset": len(self._bytes), "byteLength": len(data)}
        self._bytes += data + bytes(-len(data) % 4)
        accessor = {
            "bufferView": self._append(
                "bufferViews", view | ({"target": target} if target else {})
            ),
            "componentType": _COMPONENT_TYPES[rows.dtype.name],
            "count": len(rows),
            "type": _TYPES[rows.shape[1]],
        }
        if bounds:
            accessor |= {"min": rows.min(0).tolist(), "max": rows.max(0).tolist()}
        return self._append("accessors", accessor)

    def _append(self, name: str, entry: dict[str, Any]) -> int:
        self._lists[name].append(entry)
        return len(self._lists[name]) - 1


def _bone_axes(nodes: Sequence[Node]) -> np.ndarray:
    """Return each node's (3, 3) axes at rest. Y runs along its bone, as Blender expects."""
    axes = []
    for index, node in enumerate(nodes):
        offsets = [child.offset for child in nodes if child.parent == index] or [node.offset]
        axes.append(_from_y_to(np.mean(offsets, 0)))
    return np.array(axes)


def _from_y_to(direction: np.ndarray) -> np.ndarray:
    """Return the smallest rotation that turns the Y axis to a direction."""
    if not direction.any():
        return np.eye(3)
    return Rotation.align_vectors([direction], [[0, 1, 0]])[0].as_matrix()


def _quaternions(matrices: np.ndarray) -> np.ndarray:
    """Return (T, 4) x, y, z, w. Of each rotation's two, it takes the one nearer to the last."""
    quaternions = Rotation.from_matrix(matrices).as_quat()
    flips = (quaternions[1:] * quaternions[:-1]).sum(1) < 0
    return quaternions * np.cumprod(np.append(1, 1 - 2 * flips))[:, None]


def _capsule(flesh: Flesh) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a capsule's vertices, their normals, and its triangles, anticlockwise from outside."""
    quarter = np.linspace(0, np.pi / 2, _RINGS)
    latitudes = np.append(quarter - np.pi / 2, quarter)[:, None]
    longitudes = np.linspace(0, 2 * np.pi, _AROUND, endpoint=False)
    x, y, z = (
        np.cos(latitudes) * np.sin(longitudes),
        np.sin(latitudes),
        np.cos(latitudes) * np.cos(longitudes),
    )
    normals = np.stack(np.broadcast_arrays(x, y, z), -1) @ _from_y_to(flesh.end - flesh.start).T
    centres = np.repeat([flesh.start, flesh.end], _RINGS, 0)[:, None]

    grid = np.arange(2 * _RINGS * _AROUND).reshape(-1, _AROUND)
    beside = np.roll(grid, -1, 1)
    # At each pole a ring is one point, so half of its triangles would have no area.
    lower = np.stack([grid[1:-1], beside[1:-1], beside[2:]], -1)
    upper = np.stack([grid[:-2], beside[1:-1], grid[1:-1]], -1)
    triangles = np.concatenate([lower, upper]).reshape(-1, 3)
    return (centres + flesh.radius * normals).reshape(-1, 3), normals.reshape(-1, 3), triangles
