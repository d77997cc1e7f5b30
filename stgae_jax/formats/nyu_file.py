"""The NYU hand data set's joint_data.mat: the same hand as each of its cameras saw it."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.arrays import read_matlab
from stgae_jax.formats.files import check_size
from stgae_jax.formats.recording import Content, Declared, Recording, Update
from stgae_jax.motion.continuity import find_cuts, usual_size
from stgae_jax.motion.skeleton import Skeleton

_LAYOUTS = {36: "nyu36", 14: "nyu14"}
_FPS = 30  # of its Kinects


def read_mat(path: Path) -> Content:
    """Read NYU's `joint_xyz`, with each camera's view as a part."""
    from scipy.io import savemat

    variables = read_matlab(path)
    cameras = variables.get("joint_xyz", np.zeros(0))
    if cameras.ndim != 4 or cameras.shape[3] != 3 or cameras.dtype.kind != "f" or not cameras.size:
        raise InputError("It has no joint_xyz of shape (cameras, frames, joints, 3), as NYU's has.")
    views, frames, count, _ = cameras.shape
    check_size(frames, views * count)

    def rewrite(file: BinaryIO, update: Update) -> None:
        new = np.where(update.changed[..., None], update.joints, content.joints).astype(
            cameras.dtype
        )
        savemat(
            file, variables | {"joint_xyz": new.reshape(frames, views, count, 3).swapaxes(0, 1)}
        )

    content = Content("NYU's MATLAB file", cameras.swapaxes(0, 1).reshape(frames, -1, 3), rewrite)
    if count in _LAYOUTS:
        skeleton = Skeleton.named(_LAYOUTS[count])
        owners = [f"camera{view + 1}" for view in range(views)] if views > 1 else ["hand"]
        points = np.arange(views * count).reshape(views, count)
        content.parts = [
            Declared(owner, skeleton, p) for owner, p in zip(owners, points, strict=True)
        ]
        content.names = [f"{owner}_{name}" for owner in owners for name in skeleton.names]
        # The data set strings its takes together, and training must not span two.
        cuts = find_cuts(cameras[0], np.arange(frames) / _FPS, usual_size(cameras[0]))
        content.unit, content.clip_starts = "mm", np.flatnonzero(cuts).tolist()
    if "joint_uvd" in variables:
        content.notes.append("Only joint_xyz is read; joint_uvd is left as it is.")
    return content


def export_mat(file: BinaryIO, recording: Recording) -> None:
    """Write a recording as NYU's file of one camera."""
    from scipy.io import savemat

    names = np.array(recording.names, object)[None]
    savemat(file, {"joint_xyz": recording.joints[None], "joint_names": names})
