"""Judging a cleaned recording: how much was done to each hand, and whether to doubt the result.

The limits are in hand sizes, so they hold in any unit. Real trackers' clips stay well within them.
"""

import warnings
from typing import NamedTuple

import numpy as np

from stgae_jax.formats.recording import Flag, Recording, loose_points
from stgae_jax.motion.continuity import usual_size
from stgae_jax.motion.skeleton import Skeleton

_LOOSE = "other points"
_FEWEST_FRAMES = 7  # in which a hand must be seen to be cleaned, or judged
_LEAST_SEEN = 0.1  # of a file's frames, in which some hand must be
_MOST_MOVED = 0.2  # hand sizes by which cleaning may typically move a sample
_MOST_BONE_VARIATION = 0.3  # in the input. A far hand's landmarks reach about 0.2.
_MOST_REPLACED = 0.25  # of the samples that were seen
_MOST_ROUGHNESS = 0.5  # hand sizes by which a pose may typically leave the line of its neighbours


class Diagnosis(NamedTuple):
    """What became of one hand, body or group of loose points. Shares are of all its samples."""

    hand: str = ""
    frames: int = 0
    missing: float = np.nan  # in the input
    filled: float = np.nan
    replaced: float = np.nan
    moved: float = np.nan  # the median distance, in the file's unit
    moved_in_hand_sizes: float = np.nan
    bone_variation_before: float = np.nan
    bone_variation_after: float = np.nan
    error: str = ""  # why the file could not be cleaned
    doubtful: str = ""  # why to look at it


def parts_and_loose_points(recording: Recording) -> list[tuple[str, Skeleton, np.ndarray]]:
    """Return the name, the skeleton and the points of each part, and then of all other points."""
    groups = [(part.name, part.skeleton, part.points) for part in recording.parts]
    if len(loose := loose_points(recording)):
        groups.append((_LOOSE, Skeleton([-1] * len(loose)), loose))
    return groups


def diagnose(before: Recording, after: Recording, flags: np.ndarray) -> list[Diagnosis]:
    """Return a diagnosis for each part of a recording, given its (T, P) flags after cleaning."""
    rows = []
    seen_frames = np.isfinite(before.joints[..., 0]).any(1).sum()
    of_file = []
    if not seen_frames:
        of_file = ["nothing is seen in it"]
    elif len(flags) < _FEWEST_FRAMES:
        of_file = ["it has too few frames to be cleaned"]
    elif seen_frames < max(_FEWEST_FRAMES, _LEAST_SEEN * len(flags)):
        of_file = [f"something is seen in only {seen_frames} of its {len(flags):,} frames"]
    for name, skeleton, points in parts_and_loose_points(after):
        old, new, own = before.joints[:, points], after.joints[:, points], flags[:, points]
        seen = np.isfinite(old[..., 0])
        with warnings.catch_warnings(action="ignore"):
            size = usual_size(new) or np.nan
            moved = float(np.nanmedian(np.linalg.norm(new - old, axis=-1)))
            row = Diagnosis(
                hand=name,
                frames=len(flags),
                missing=float(1 - seen.mean()),
                filled=float(np.mean(own == Flag.FILLED)),
                replaced=float(np.mean(own == Flag.REPLACED)),
                moved=moved,
                moved_in_hand_sizes=moved / size,
                bone_variation_before=bone_variation(old, skeleton),
                bone_variation_after=bone_variation(new, skeleton),
            )
            roughness = np.nanmedian(np.linalg.norm(np.diff(old, 2, axis=0), axis=-1)) / 2 / size
        # The other hand of a one-handed clip is absent, or flickers, and is no cause for doubt.
        reasons = _reasons(row, roughness) if seen.any(1).sum() >= _FEWEST_FRAMES else []
        rows.append(row._replace(doubtful="; ".join(of_file + reasons)))
    return rows


def among_others(files: list[list[Diagnosis]]) -> list[list[Diagnosis]]:
    """Add a doubt to each file that has no hand or body, if most files of its data set have one."""
    lacks_part = [all(row.hand == _LOOSE for row in rows) for rows in files]
    if sum(lacks_part) >= len(files) / 2:
        return files

    def doubted(row: Diagnosis) -> Diagnosis:
        reasons = filter(None, ["its points form no hand or body", row.doubtful])
        return row._replace(doubtful="; ".join(reasons))

    return [
        [*map(doubted, rows)] if lacks else rows
        for rows, lacks in zip(files, lacks_part, strict=True)
    ]


def _reasons(row: Diagnosis, roughness: float) -> list[str]:
    """Return the reasons, in words, to doubt a part with these figures."""
    replaced = row.replaced / (1 - row.missing)
    doubts = {
        f"very noisy: cleaning moved its joints by {row.moved_in_hand_sizes:.0%} of its size": (
            row.moved_in_hand_sizes > _MOST_MOVED
        ),
        f"its bones' lengths vary by {row.bone_variation_before:.0%}, as no real ones do": (
            row.bone_variation_before > _MOST_BONE_VARIATION
        ),
        f"{replaced:.0%} of its samples were replaced": replaced > _MOST_REPLACED,
        "its frames hardly follow from each other": roughness > _MOST_ROUGHNESS,
    }
    return [reason for reason, holds in doubts.items() if holds]


def bone_variation(joints: np.ndarray, skeleton: Skeleton) -> float:
    """Return the bones' mean deviation from their median lengths, over the mean of those lengths.

    It is 0 for rigid bones, and NaN if no bone is ever seen.
    """
    parents, children = np.array(skeleton.bones, int).reshape(-1, 2).T
    lengths = np.linalg.norm(joints[:, children] - joints[:, parents], axis=-1)
    with warnings.catch_warnings(action="ignore"):
        usual = np.nanmedian(lengths, 0)
        return float(np.nanmean(np.abs(lengths - usual)) / np.nanmean(usual))
