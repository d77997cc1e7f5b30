"""What only the motion itself can show: false points, repeated points, and scores among axes."""

import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.detection.kinds import refuse_rotations
from stgae_jax.formats.detection.parts.by_name import parts_by_name
from stgae_jax.formats.detection.parts.by_shape import (
    cost_as,
    medians,
    parts_by_shape,
    sampled,
    shape_cost,
)
from stgae_jax.formats.detection.vectors import MODEL_JOINTS
from stgae_jax.formats.naming import unique_names, words
from stgae_jax.formats.recording import Content, Part
from stgae_jax.kinematics.rotation_forms import are_rotations
from stgae_jax.motion.layouts import FINGERS

_PIXELS = 30  # x and y span at least this, if they are pixels
_HIGHEST_SCORE = 12  # RTMPose's scores are not bounded by 1
_BONES = ("metacarpal", "proximal", "intermediate", "distal", "tip")
_END = re.compile(r"\b(prev|start|next|end)( joint)?\b")
_OTHER_SIZE = 1.6  # two hands of one file differ by less than this factor
_ARMS_LENGTH = 15  # hand radii
_FEWEST_IN_FACE = 25  # points
_LIGHT_NOISE = 0.1  # of the triples' usual length


class Points(NamedTuple):
    """Which of a file's triples are points of their own."""

    sources: np.ndarray  # for each triple, the one that stands for it, or -1 if it is no point
    names: list[str]
    notes: list[str]


def unnamed_fields(joints: np.ndarray) -> str:
    """Return what the numbers of (T, P, 3) triples without names are: "xyz", "xyc" or "ixy"."""
    joints = joints[:: len(joints) // 500 + 1]
    seen = np.isfinite(joints).all(-1) & (joints != joints[..., :1]).any(-1)
    if seen.sum() < 10 or joints.shape[1] < 5:
        return "xyz"
    (x, y, _), firsts = joints[seen].T, np.fmax.reduce(joints[..., 0])
    counts_up = np.isin(x, firsts).all() and np.mean(np.diff(firsts) == 1) > 0.9
    if counts_up and len(set(y)) > len(firsts):
        return "ixy"
    return "xyc" if _third_is_score(np.where(seen[..., None], joints, np.nan)) else "xyz"


def _third_is_score(joints: np.ndarray) -> bool:
    """Tell whether the third number of (T, P, 3) triples is a confidence, and no z."""
    x, y, z = joints[np.isfinite(joints[..., 0])].T
    z = np.minimum(z, np.quantile(z, 0.99))  # a stray score may lie beyond the others
    if z.min() < 0 or not 0 < z.max() <= 100:
        return False
    in_pixels = min(np.ptp(x), np.ptp(y)) >= max(_PIXELS, 10 * z.max())
    if in_pixels and z.max() <= _HIGHEST_SCORE:
        if _behaves_as_depth(joints):
            raise InputError(
                "Its x and y look like pixels, and the third number like a depth in another unit. "
                "Give --camera FX,FY,CX,CY; or --columns :xyz to take them as they are, or "
                "--columns :xyc if the third is a confidence."
            )
        return True
    # Fractions of the image beside a score, or pixels beside a percentage.
    like_a_score = 0.5 < z.max() <= 1.5 or z.max() > 50
    if not like_a_score or min(np.quantile(x, 0.1), np.quantile(y, 0.1)) < 0:
        return False
    in_plane = shape_cost(joints[..., :2])
    return in_plane < np.inf and (np.ptp(z) == 0 or 4 * in_plane < shape_cost(joints))


def _behaves_as_depth(joints: np.ndarray) -> bool:
    """Tell whether a bone's ends part in depth as it shortens in the image. Scores do not."""
    bones = np.diff(joints, axis=1) ** 2
    with warnings.catch_warnings(action="ignore"):
        across, along = (x - np.nanmean(x, 0) for x in (bones[..., :2].sum(-1), bones[..., 2]))
        correlation = np.nanmean(across * along, 0) / np.nanstd(across, 0) / np.nanstd(along, 0)
        if len(joints) >= 20 and np.nanmedian(correlation) < -0.3:
            return True
        # In a still hand that does not show. But its depth is then as steady as x and y are.
        jitter = np.nanmedian(np.abs(np.diff(joints, 2, axis=0)), (0, 1))
        spread = np.nanmedian(np.nanstd(joints, 1), 0)
        could_be = 1e-4 < spread[2] < 0.06 and not 0.9 < np.nanmax(joints[..., 2]) < 1.05
        return bool(could_be and jitter[2] / spread[2] < 2 * max(jitter[:2] / spread[:2]))


def true_points(joints: np.ndarray, names: list[str], were_searched: bool) -> Points:
    """Merge the joints that a file lists twice, and leave out triples that are no positions."""
    points = _with_bones_joined(joints, names)
    sample = sampled(joints)
    sample[(sample == sample[..., :1]).all(-1)] = np.nan
    false = _far_from_hands(sample) if were_searched else _false_hands(sample, names)
    if false.any():
        points.sources[false] = -1
        points.notes.append(
            f"{false.sum()} triples of numbers, such as {names[false.argmax()]!r}, are no part of "
            "its hands, and stay as they are. If they are points, give --columns :xyz."
        )
    return points


def _radius(joints: np.ndarray) -> float:
    """Return the usual distance of (T, N, 3) points from their centre."""
    with warnings.catch_warnings(action="ignore"):
        offsets = joints - np.nanmean(joints, 1, keepdims=True)
        return float(np.nanmedian(np.nanmean(np.linalg.norm(offsets, axis=-1), 1)))


def _false_hands(joints: np.ndarray, names: list[str]) -> np.ndarray:
    """Mark angles under the joints' own names, beside a hand that is one."""
    hands = [x for x in parts_by_name(unique_names(names)) if x.is_hand and x.skeleton.bones]
    marks = np.zeros(len(names), bool)
    costs = [cost_as(hand.skeleton, joints[:, hand.points]) for hand in hands] if hands[1:] else []
    radii: dict[tuple[str, ...], float] = {}
    for hand, cost in zip(hands, costs, strict=False):
        if cost < np.inf:
            # A still hand's angles may look like a hand, but not like one of the same size.
            radius = _radius(joints[:, hand.points])
            ratio = radius / radii.setdefault(tuple(names[x] for x in hand.points), radius)
            marks[hand.points] = not 1 / _OTHER_SIZE < ratio < _OTHER_SIZE
        else:
            marks[hand.points] = cost == np.inf and np.isfinite(costs).any()
    return marks


def _far_from_hands(joints: np.ndarray) -> np.ndarray:
    """Mark the few numbers after a row's hands, such as their angles, that lie nowhere near."""
    marks = np.zeros(joints.shape[1], bool)
    fits = [fit for fit in parts_by_shape(joints) if np.isfinite(fit.cost)]
    taken = [point for fit in fits for point in fit.points]
    loose = np.setdiff1d(range(len(marks)), taken)
    if fits and 0 < len(loose) < _FEWEST_IN_FACE:
        distances = medians(
            np.linalg.norm(joints[:, loose, None] - joints[:, None, taken], axis=-1)
        )
        reach = _ARMS_LENGTH * max(_radius(joints[:, fit.points]) for fit in fits)
        marks[loose] = np.fmin.reduce(distances, 1) > reach
    return marks


def _with_bones_joined(joints: np.ndarray, names: list[str]) -> Points:
    """Merge the joints that occur twice where both ends of each bone are given, as by LeapC."""
    spelled, points = (
        [" ".join(words(name)) for name in names],
        Points(np.arange(len(names)), names, []),
    )
    ends = [match[1] if (match := _END.search(name)) else "" for name in spelled]
    if not ({"prev", "start"} & set(ends) and {"next", "end"} & set(ends)):
        return points
    firsts: dict[bytes, int] = {}
    sources = [
        firsts.setdefault(track.tobytes(), point) if np.isfinite(track).any() else point
        for point, track in enumerate(joints.swapaxes(0, 1))
    ]
    if len(set(sources)) == len(sources):
        return points
    note = "It gives both ends of each bone. Ends that meet are one point."
    return Points(np.array(sources), [*map(_joint_name, spelled, ends)], [note])


def _joint_name(name: str, end: str) -> str:
    """Name a joint after the bone that starts at it."""
    name = re.sub(r"\b(bones?|digits?|fingers?|type)\b", "", _END.sub("", name))
    name = " ".join(name.split())
    name = re.sub(
        r"\b([0-4]) ([0-3])$", lambda m: f"{FINGERS[int(m[1])]} {_BONES[int(m[2])]}", name
    )
    bone = re.search("|".join(_BONES[:-1]), name)
    if bone and not end and (owner := re.match(r"(.*?(palm|wrist))", name)):
        name = owner[1]
    elif bone and end in ("next", "end"):
        name = name.replace(bone[0], _BONES[_BONES.index(bone[0]) + 1])
    return name.replace(" ", "_")


def check_no_rotations(content: Content, parts: Sequence[Part], is_stated: bool) -> None:
    """Refuse triples that lie as rotations do, and not as the points of any body.

    `is_stated` says that the user named the skeleton, so its points need not look like a hand.
    """
    joints = sampled(content.joints)
    if content.planar or content.all_positions or content.parts or len(joints) < 2:
        return
    if joints.shape[1] % 3 == 0 and are_rotations(joints.reshape(-1, 9)):
        raise refuse_rotations("rotation matrices")
    if content.unit or is_stated or len(joints) < 10:
        return
    largest = np.nanmax(np.abs(joints))
    if not parts and joints.shape[1] in MODEL_JOINTS and largest <= 2 * np.pi:
        if _are_scattered_about_zero(joints):
            raise refuse_rotations("what look like rotation vectors")
    elif parts and largest <= 360 and all(_are_angles(joints[:, x.points], x) for x in parts):
        raise InputError(
            "Its columns are named as a hand's joints, but their numbers form no hand, and look "
            "like angles. If they are rotation vectors, give --rotations. If they are points after "
            "all, give --columns :xyz."
        )


def _are_angles(joints: np.ndarray, part: Part) -> bool:
    """Tell whether the numbers under a hand's names form no hand, and lie as angles do."""
    forms_no_hand = (
        part.is_hand and part.skeleton.bones and cost_as(part.skeleton, joints) == np.inf
    )
    return bool(forms_no_hand) and _are_scattered_about_zero(joints) and not _only_jitter(joints)


def _only_jitter(joints: np.ndarray) -> bool:
    """Tell whether triples rest under light noise, which says nothing against their names."""
    usual = medians(joints)
    wander = np.nanmedian(np.linalg.norm(joints - usual, axis=-1))
    step = np.nanmedian(np.linalg.norm(np.diff(joints, axis=0), axis=-1))
    return bool(
        wander < step and wander < _LIGHT_NOISE * np.nanmedian(np.linalg.norm(usual, axis=-1))
    )


def _are_scattered_about_zero(joints: np.ndarray) -> bool:
    """Tell whether triples lie about zero, with neighbours neither near nor steadily apart."""
    lengths = np.linalg.norm(joints, axis=-1)
    joints = joints[:, np.isfinite(lengths).any(0)]
    offsets = joints[:, :, None] - joints[:, None]
    distances = np.linalg.norm(offsets, axis=-1)
    usual = medians(distances)
    spread = np.nanmedian(usual)
    about_zero = 0.05 < np.nanmedian(lengths) < 1.5 * spread
    in_order = np.nanmedian(np.diag(usual, 1)) < 0.6 * spread
    stretch = medians(np.abs(distances - usual))
    swing = medians(np.linalg.norm(offsets - medians(offsets), axis=-1))
    nearest = np.argmin(np.nan_to_num(usual, nan=np.inf) + np.diag([np.inf] * len(usual)), 1)
    own = np.arange(len(usual))
    rigid = np.nanmedian(stretch[own, nearest]) <= 0.2 * np.nanmedian(swing[own, nearest])
    return bool(about_zero and not (in_order or rigid))
