"""Any named hand layout from MediaPipe's 21 joints, as fixed blends of them."""

import numpy as np

from stgae_jax.motion.layouts import FINGERS, LAYOUTS

_SOURCE = LAYOUTS["mediapipe21"].names

# Where a point lies along its finger: 0 is the wrist, 1 the first joint and 4 the tip.
_ALONG_FINGER = {
    "metacarpal": 0.25, "mcp": 1, "proximal": 1, "root": 1, "inner": 1.5, "pip": 2,
    "intermediate": 2, "mid": 2.1, "upper": 2.7, "dip": 3, "distal": 3, "outer": 3.4, "tip": 4,
}  # fmt: skip
_ALONG_THUMB = {
    "root": 0.6, "metacarpal": 1, "cmc": 1, "inner": 1.3, "base": 1.8, "mcp": 2, "proximal": 2,
    "outer": 2.6, "ip": 3, "distal": 3, "mid": 3.2, "tip": 4,
}  # fmt: skip
_PALM: dict[str, dict[str, float]] = {
    "sensor": {},
    "wrist": {"wrist": 1.0},
    "palm": {"wrist": 0.4, "middle_mcp": 0.6},
    "wrist_a": {"wrist": 1.0, "little_mcp": 0.3, "index_mcp": -0.3},
    "wrist_b": {"wrist": 1.0, "little_mcp": -0.3, "index_mcp": 0.3},
    "palm_a": {"wrist": 0.4, "little_mcp": 0.6},
    "palm_b": {"wrist": 0.4, "index_mcp": 0.6},
    "palm_c": {"wrist": 0.75, "ring_mcp": 0.25},
}


def retarget(joints: np.ndarray, layout: str) -> np.ndarray:
    """(T, 21, 3) in MediaPipe's order -> (T, N, 3) in a named layout."""
    return blends_of(layout).astype(joints.dtype) @ joints


def blends_of(layout: str) -> np.ndarray:
    """(N, 21): each of a layout's points as weights of MediaPipe's."""
    blends = np.zeros((len(LAYOUTS[layout].names), len(_SOURCE)))
    for row, name in zip(blends, LAYOUTS[layout].names, strict=True):
        for source, weight in _blend(name).items():
            row[_SOURCE.index(source)] = weight
    return blends


def _blend(name: str) -> dict[str, float]:
    finger, _, point = name.partition("_")
    if finger not in FINGERS:
        return _PALM[name]
    chain = ["wrist", *(source for source in _SOURCE if source.startswith(finger))]
    along = (_ALONG_THUMB if finger == "thumb" else _ALONG_FINGER)[point]
    return {source: max(0, 1 - abs(along - place)) for place, source in enumerate(chain)}
