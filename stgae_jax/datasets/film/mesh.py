"""WebXR's generic right hand (MIT licence), stretched over any 21 joints."""

from pathlib import Path

import numpy as np
from pygltflib import GLTF2

_COMPONENTS = {5121: np.uint8, 5123: np.uint16, 5125: np.uint32, 5126: np.float32}
# The file's skin has WebXR's 25 joints. The four fingers' metacarpals go with the wrist.
_METACARPALS = (5, 10, 15, 20)


class HandMesh:
    def __init__(self, path: Path) -> None:
        file = GLTF2().load(str(path))
        blob, primitive = file.binary_blob(), file.meshes[0].primitives[0]

        def table(index: int, columns: int) -> np.ndarray:
            entry = file.accessors[index]
            offset = entry.byteOffset + file.bufferViews[entry.bufferView].byteOffset
            dtype = _COMPONENTS[entry.componentType]
            return np.ndarray((entry.count, columns), dtype, blob, offset)

        self.triangles = table(primitive.indices, 1).astype(np.int32)
        self.rest = 1000 * table(primitive.attributes.POSITION, 3)
        self._normals = table(primitive.attributes.NORMAL, 3)
        shares = np.zeros((len(self.rest), 25), np.float32)
        owners = np.arange(len(shares))[:, None], table(primitive.attributes.JOINTS_0, 4)
        np.add.at(shares, owners, table(primitive.attributes.WEIGHTS_0, 4))
        shares[:, 0] += shares[:, _METACARPALS].sum(1)
        self._shares = np.delete(shares, _METACARPALS, 1)
        # glTF stores matrices by column, so a translation is the last row here.
        binds = np.linalg.inv(table(file.skins[0].inverseBindMatrices, 16).reshape(-1, 4, 4))
        self._from_rest = np.linalg.inv(_bones(1000 * np.delete(binds[:, 3, :3], _METACARPALS, 0)))

    def skinned(self, joints: np.ndarray, flesh: float) -> np.ndarray:
        """(V, 6) places and normals, with `flesh` mm more of it all round."""
        moves = (self._from_rest @ _bones(joints))[..., :3].reshape(21, -1)
        blend = (self._shares @ moves.astype(np.float32)).reshape(-1, 4, 3)
        places, normals = (
            np.einsum("va,vab->vb", x, blend[:, :3])
            for x in (self.rest + flesh * self._normals, self._normals)
        )
        return np.hstack([places + blend[:, 3], normals]).astype(np.float32)


def _bones(joints: np.ndarray) -> np.ndarray:
    """(21, 4, 4) rows for each joint: its bone, two unit axes across that, and its place."""
    rows = np.zeros((21, 4, 4))
    rows[:, 3, :3], rows[:, 3, 3] = joints, 1
    rows[0, :3, :3] = palm = _squared_up(joints[9] - joints[0], joints[17] - joints[5])
    fingers, axes = joints[1:].reshape(5, 4, 3), rows[1:].reshape(5, 4, 4, 4)[..., :3, :3]
    hinges = palm[[2, 1, 1, 1, 1]]
    for bone in range(3):
        axes[:, bone] = _squared_up(fingers[:, bone + 1] - fingers[:, bone], hinges)
        hinges = axes[:, bone, 1]
    axes[:, 3] = axes[:, 2]
    return rows


def _squared_up(bone: np.ndarray, hinge: np.ndarray) -> np.ndarray:
    normal = np.cross(bone, hinge)
    across = np.stack([np.cross(normal, bone), normal], -2)
    across /= np.linalg.norm(across, axis=-1, keepdims=True)
    return np.concatenate([bone[..., None, :], across], -2)
