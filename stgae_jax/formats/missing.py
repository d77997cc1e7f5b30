"""Trackers' many ways of saying that a joint is lost, or uncertain."""

import re
from collections.abc import Sequence

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.naming import sided, squashed, words
from stgae_jax.formats.recording import Content, Loss, Part
from stgae_jax.motion.missing import PLACEHOLDERS, by_blocks, find_unusable, on_all_axes

FILLED_CONFIDENCE = 0.5  # for formats whose own tools hide a point that has none
_FLAT = 0.05  # of its usual width: a hand this narrow has collapsed into a line or a point
_NEGATED = r"lost|missing|occluded|invalid"
_CONFIDENCE = re.compile(
    rf"(is|tracking)?({_NEGATED}|confidence|conf|likelihood|score|visibility|visible|presence|"
    r"probability|prob|tracked|trackingstate|tracking|valid|detected|present)"
)
_SHORT_FORMS = ("v", "vis", "c")
# MediaPipe has these fields for hands too, but leaves them at zero.
_OFTEN_UNSET = re.compile(r"visibility|presence|^v(is)?\d|v(is)?$")
_TRUE = re.compile("true|wahr|vrai|verdadero|yes|high|tracked|valid|ok")
_FALSE = re.compile("false|falsch|faux|falso|no|low|lost|nottracked|untracked|invalid")


def plain_losses(content: Content, min_confidence: float) -> np.ndarray:
    """(T, P) of Loss: what shows without knowing the skeleton."""
    joints = content.joints[..., : 2 if content.planar else 3]
    losses = np.zeros(joints.shape[:2], np.uint8)
    if content.confidence is not None:
        losses[content.confidence < min_confidence] = Loss.LOW_CONFIDENCE
    if not content.computed:
        losses[by_blocks(_placeholders, joints)] = Loss.PLACEHOLDER
        losses[:, content.not_positions] = Loss.NONE
    losses[~on_all_axes(np.isfinite(joints))] = Loss.EMPTY
    return losses


def _placeholders(joints: np.ndarray) -> np.ndarray:
    alike = on_all_axes(joints[..., 1:] == joints[..., :1])
    alike[alike] = np.isin(joints[..., 0][alike], PLACEHOLDERS)
    return alike | find_unusable(joints)


def check_confidence(content: Content, losses: np.ndarray) -> None:
    if losses.all() and (losses == Loss.LOW_CONFIDENCE).any():
        raise InputError(
            f"By {content.confidence_names[0]!r}, no sample is tracked. If that is no confidence, "
            "give --min-confidence 0."
        )


def loss_notes(content: Content, losses: np.ndarray) -> list[str]:
    """For the samples that have numbers, and are still taken as missing."""
    causes = {
        Loss.LOW_CONFIDENCE: "have a low confidence (in fields like "
        f"{', '.join(content.confidence_names[:2])}; --min-confidence 0 keeps them)",
        Loss.FROZEN: "repeat a frozen hand",
        Loss.COLLAPSED: "are of a hand that has collapsed into a line or a point",
    }
    counts = {cause: np.sum(losses == loss) for loss, cause in causes.items()}
    return [f"{n:,} samples {cause}, and count as missing." for cause, n in counts.items() if n]


def with_origins_kept(
    joints: np.ndarray, losses: np.ndarray, groups: Sequence[np.ndarray]
) -> np.ndarray:
    """A point that is always at 0 0 0, within reach of its group, is what the rest is about."""
    losses = losses.copy()
    for points in groups:
        seen = losses[:, points] == Loss.NONE
        frames = np.flatnonzero(seen.any(1))
        if not len(frames):
            continue
        poses = [joints[frame, points[seen[frame]]] for frame in frames[:: len(frames) // 100 + 1]]
        beyond = [np.linalg.norm(x, axis=-1).min() > np.ptp(x, axis=0).max() for x in poses]
        if np.mean(beyond) > 0.5:
            continue
        for point in points[~seen.any(0)]:
            at_origin = ~joints[frames, point].any(-1)
            if at_origin.any():
                losses[frames[at_origin], point] = Loss.NONE
                break
    return losses


def mark_failed_hands(joints: np.ndarray, losses: np.ndarray, parts: Sequence[Part]) -> None:
    """Add the frames in which a hand has collapsed or is frozen to `losses`."""
    for part in parts:
        if part.is_hand and len(part.points) >= 10:
            for loss, find in ((Loss.COLLAPSED, _collapsed), (Loss.FROZEN, _frozen)):
                seen = losses[:, part.points] == Loss.NONE
                failed = find(joints, part.points, seen)
                frames, columns = np.nonzero(failed[:, None] & seen)
                losses[frames, part.points[columns]] = loss


def _collapsed(joints: np.ndarray, points: np.ndarray, seen: np.ndarray) -> np.ndarray:
    def spreads_of(joints: np.ndarray, seen: np.ndarray) -> np.ndarray:
        hand, counts = _seen_points(joints, points, seen), np.maximum(seen.sum(1), 1)[:, None, None]
        pose = (hand - np.ones((1, len(points))) @ hand / counts) * seen[..., None]
        return np.linalg.eigvalsh(pose.swapaxes(1, 2) @ pose / counts).clip(0) ** 0.5

    spreads = by_blocks(spreads_of, joints, seen)
    judged, width, length = seen.mean(1) > 0.5, spreads[:, 1], spreads[:, 2]
    usual = np.quantile(width[judged], 0.9) if judged.any() else 0
    return judged & ((width < _FLAT * usual) | (width <= 1e-3 * length))


def _frozen(joints: np.ndarray, points: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Exact repeats that end in a jump. Animation that rests sets off gently, and is kept."""

    def steps_of(before: np.ndarray, after: np.ndarray, both: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            return np.abs(_seen_points(after - before, points, both)).max((1, 2))

    both = seen[1:] & seen[:-1]
    steps = by_blocks(steps_of, joints[:-1], joints[1:], both)
    judged, frozen = both.sum(1) >= 5, np.zeros(len(joints), bool)
    if not (moving := judged & (steps > 0)).any():
        return frozen
    usual = np.median(steps[moving])
    edges = np.flatnonzero(np.diff(judged & ~moving, prepend=False, append=False))
    for start, stop in edges.reshape(-1, 2):
        beside = [steps[i] for i in (start - 1, stop) if 0 <= i < len(steps) and moving[i]]
        frozen[start + 1 : stop + 1] = max(beside, default=usual) > 0.25 * usual
    return frozen


def _seen_points(joints: np.ndarray, points: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """With zeros for those that are not."""
    hand = joints.take(points, 1)
    hand[~seen] = 0
    return hand


def confidence_scope(name: str) -> str | None:
    """Whose confidence a name stands for, such as "left"; "" is everyone's, None is no one's."""
    pieces = words(name)
    if _CONFIDENCE.search(squashed(name)):
        return re.sub(r"hand(edness)?|position|detection", "", _CONFIDENCE.sub("", sided(name)))
    rest = [piece for piece in pieces if piece not in _SHORT_FORMS]
    return sided(" ".join(rest)).replace("hand", "") if 0 < len(rest) < len(pieces) else None


def truth_value(text: str) -> float:
    word = squashed(text)
    return 1 if _TRUE.fullmatch(word) else 0 if _FALSE.fullmatch(word) else np.nan


def add_confidence(content: Content, name: str, values: np.ndarray) -> None:
    """Take in (T, P) values, NaN where there are none, unless they can be no confidence."""
    values = values.astype(float)
    highest, known = np.fmax.reduce(values, initial=-np.inf), values[np.isfinite(values)]
    if _OFTEN_UNSET.search(squashed(name)):
        values[:, highest <= 0] = np.nan
    # Beyond 1 are a tracker's states 0, 1, 2, and percentages. A plain score may be a game's.
    states = highest.max() <= 3 and not (known % 1).any()
    if 50 < highest.max() <= 100 and squashed(name) != "score":
        values /= 100
    elif not (states or highest.max() <= 1.5) or (known < -1).any():
        return
    if re.search(_NEGATED, squashed(name)):
        values = 1 - values
    content.confidence = (
        values if content.confidence is None else np.fmin(content.confidence, values)
    )
    content.confidence_names.append(name)
