"""Any recording as new JSON or JSON Lines."""

import json
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from stgae_jax.formats.numbers import decimals_for
from stgae_jax.formats.recording import Recording


def export_json(file: BinaryIO, recording: Recording, one_per_line: bool) -> None:
    settings = {name: value for name in ("fps", "unit") if (value := getattr(recording, name))}
    clips = [list(_frames(recording, clip)) for clip in recording.clips]
    if one_per_line:
        lines = (json.dumps(settings | frame) for clip in clips for frame in clip)
    else:
        body = (
            {"frames": clips[0]} if len(clips) == 1 else {"clips": [{"frames": c} for c in clips]}
        )
        lines = (json.dumps(whole) for whole in [settings | body])
    file.writelines(f"{line}\n".encode() for line in lines)


def _frames(recording: Recording, clip: slice) -> Iterator[dict[str, Any]]:
    """Frames are numbered from 0 in each clip, which marks the cuts."""
    joints = recording.joints[..., : 2 if recording.origin.content.planar else 3]
    decimals, numbers = decimals_for(recording.joints), recording.origin.content.frame_numbers
    for index, frame in enumerate(range(clip.start, clip.stop)):
        known = numbers is not None and np.isfinite(numbers[frame])
        moment: dict[str, Any] = {
            "frame": int(numbers[frame]) if known and numbers is not None else index
        }
        if recording.time is not None:
            moment["time_s"] = float(recording.time[frame])
        pose = joints[frame].astype(float).round(decimals).tolist()
        points = [
            dict(zip("xyz", p if np.isfinite(p).all() else [None] * len(p), strict=False))
            for p in pose
        ]
        yield moment | {"points": dict(zip(recording.names, points, strict=True))}
