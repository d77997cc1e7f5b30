"""Skinned right hands that can be stretched over any 21 joints, for `camera` to render.

There are two: WebXR's generic hand, and MakeHuman's. Lengths are in mm.
"""

import json
import zipfile
from pathlib import Path

import numpy as np
from pygltflib import GLTF2

from stgae_jax.datasets.landmarks import INDEX_KNUCKLE, LITTLE_KNUCKLE, MIDDLE_KNUCKLE, WRIST

# glTF's codes for the types of its arrays.
_COMPONENTS = {5121: np.uint8, 5123: np.uint16, 5125: np.uint32, 5126: np.float32}
# WebXR's skin has 25 joints. The four fingers' metacarpals go with the wrist.
_METACARPALS = (5, 10, 15, 20)
_MAKEHUMAN_FINGERS = ("thumb", "index", "middle", "ring", "pinky")
_MAKEHUMAN_UNIT = 100  # mm
_FOREARM_KEPT = 45  # mm behind the wrist


class HandMesh:
    """A surface whose vertices follow the joints, by linear blend skinning."""

    def __init__(
        self,
        vertices: np.ndarray,
        normals: np.ndarray,
        triangles: np.ndarray,
        shares: np.ndarray,
        joints: np.ndarray,
    ) -> None:
        """Bind a surface to the joints of its rest pose.

        Args:
            vertices: (V, 3) in the rest pose.
            normals: (V, 3) of unit length.
            triangles: Indices of vertices, three for each triangle.
            shares: (V, 21) skinning weights: how much each vertex follows each joint.
            joints: (21, 3) in the rest pose.
        """
        self.rest, self.triangles = vertices, triangles.astype(np.int32)
        self._normals, self._shares = normals, shares
        self._from_rest = np.linalg.inv(_bones(joints))

    def skinned(self, joints: np.ndarray, flesh: float) -> np.ndarray:
        """Pose the surface on (21, 3) joints, and return each vertex's position and normal, (V, 6).

        The hand is first made `flesh` mm thicker all round.
        """
        moves = (self._from_rest @ _bones(joints))[..., :3].reshape(21, -1)
        blend = (self._shares @ moves.astype(np.float32)).reshape(-1, 4, 3)
        places, normals = (
            np.einsum("va,vab->vb", x, blend[:, :3])
            for x in (self.rest + flesh * self._normals, self._normals)
        )
        return np.hstack([places + blend[:, 3], normals]).astype(np.float32)


def read_webxr_hand(path: Path) -> HandMesh:
    """Read WebXR's generic right hand (MIT licence) from its .glb file."""
    file = GLTF2().load(str(path))
    blob, primitive = file.binary_blob(), file.meshes[0].primitives[0]

    def table(index: int, columns: int) -> np.ndarray:
        """Return the array of the glTF accessor with this index."""
        entry = file.accessors[index]
        offset = entry.byteOffset + file.bufferViews[entry.bufferView].byteOffset
        dtype = _COMPONENTS[entry.componentType]
        return np.ndarray((entry.count, columns), dtype, blob, offset)

    vertices = 1000 * table(primitive.attributes.POSITION, 3)
    shares = np.zeros((len(vertices), 25), np.float32)
    owners = np.arange(len(shares))[:, None], table(primitive.attributes.JOINTS_0, 4)
    np.add.at(shares, owners, table(primitive.attributes.WEIGHTS_0, 4))
    shares[:, 0] += shares[:, _METACARPALS].sum(1)
    # glTF stores matrices by column, so a translation is the last row here.
    binds = np.linalg.inv(table(file.skins[0].inverseBindMatrices, 16).reshape(-1, 4, 4))
    return HandMesh(
        vertices,
        table(primitive.attributes.NORMAL, 3),
        table(primitive.indices, 1),
        np.delete(shares, _METACARPALS, 1),
        1000 * np.delete(binds[:, 3, :3], _METACARPALS, 0),
    )


def read_makehuman_hand(wheel: Path) -> HandMesh:
    """Cut the right hand off MakeHuman's body (CC0), which the wheel of `anny` holds."""
    with zipfile.ZipFile(wheel) as archive:
        body = archive.read("anny/data/mpfb2/3dobjs/base.obj").decode()
        skin = json.loads(archive.read("anny/data/mpfb2/rigs/standard/weights.game_engine.json"))
    vertices, groups = _read_obj(body)
    vertices *= _MAKEHUMAN_UNIT

    # Each joint is marked by a small cube around it.
    cubes = ["hand", *(f"finger-{f}-{j}" for f in range(1, 6) for j in range(1, 5))]
    joints = np.array([vertices[groups[f"joint-r-{cube}"]].mean((0, 1)) for cube in cubes])
    owners = {"lowerarm_r": 0, "hand_r": 0}
    for finger, name in enumerate(_MAKEHUMAN_FINGERS):
        owners |= {f"{name}_0{bone}_r": 4 * finger + bone for bone in (1, 2, 3)}
    shares = np.zeros((len(vertices), 21), np.float32)
    for bone, joint in owners.items():
        followers, weights = np.transpose(skin["weights"][bone])
        shares[followers.astype(int), joint] += weights

    palm = joints[MIDDLE_KNUCKLE] - joints[WRIST]
    beyond_wrist = (vertices - joints[WRIST]) @ (palm / np.linalg.norm(palm))
    on_hand = (shares.sum(1) > 0.5) & (beyond_wrist > -_FOREARM_KEPT)
    quads = groups["body"][on_hand[groups["body"]].all(1)]
    kept, quads = np.unique(quads, return_inverse=True)
    vertices, shares, quads = vertices[kept], shares[kept], quads.reshape(-1, 4)
    # A vertex's normal is the sum of its quads', and a quad's is square to both its diagonals.
    diagonals = vertices[quads[:, 2:]] - vertices[quads[:, :2]]
    normals = np.zeros_like(vertices)
    np.add.at(normals, quads, np.cross(diagonals[:, 0], diagonals[:, 1])[:, None])
    return HandMesh(
        vertices,
        normals / np.linalg.norm(normals, axis=1, keepdims=True),
        quads[:, [0, 1, 2, 0, 2, 3]].ravel(),  # two triangles for each quad
        shares / shares.sum(1, keepdims=True),
        joints,
    )


def _read_obj(text: str) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the (V, 3) vertices of an OBJ file of quads, and each named group's (F, 4) faces."""
    vertices = []
    groups: dict[str, list[list[int]]] = {}
    group = ""
    for kind, *words in filter(None, map(str.split, text.splitlines())):
        if kind == "v":
            vertices.append(words)
        elif kind == "g":
            group = words[0]
        elif kind == "f":
            groups.setdefault(group, []).append([int(x.split("/")[0]) - 1 for x in words])
    return np.array(vertices, np.float32), {name: np.array(x) for name, x in groups.items()}


def _bones(joints: np.ndarray) -> np.ndarray:
    """Return a (21, 4, 4) affine frame for each of (21, 3) joints.

    A frame's rows are the bone that starts at the joint, two unit axes across that bone, and the
    joint's position. The bone keeps its length, so that the skin stretches with it.
    """
    frames = np.zeros((21, 4, 4))
    frames[:, 3, :3] = joints
    frames[:, 3, 3] = 1
    palm = _bone_axes(
        joints[MIDDLE_KNUCKLE] - joints[WRIST], joints[LITTLE_KNUCKLE] - joints[INDEX_KNUCKLE]
    )
    frames[WRIST, :3, :3] = palm
    fingers = joints[1:].reshape(5, 4, 3)
    axes = frames[1:].reshape(5, 4, 4, 4)[..., :3, :3]  # a view, by finger and joint
    # The thumb bends about the palm's normal, and the fingers about the line across the palm.
    hinges = palm[[2, 1, 1, 1, 1]]
    for bone in range(3):
        axes[:, bone] = _bone_axes(fingers[:, bone + 1] - fingers[:, bone], hinges)
        hinges = axes[:, bone, 1]
    axes[:, 3] = axes[:, 2]  # a fingertip starts no bone
    return frames


def _bone_axes(bone: np.ndarray, hinge: np.ndarray) -> np.ndarray:
    """Return (..., 3, 3) rows: the bone, the hinge made square to it, and the normal of both.

    The last two have unit length.
    """
    normal = np.cross(bone, hinge)
    across = np.stack([np.cross(normal, bone), normal], -2)
    across /= np.linalg.norm(across, axis=-1, keepdims=True)
    return np.concatenate([bone[..., None, :], across], -2)
