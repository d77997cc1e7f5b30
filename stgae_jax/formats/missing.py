"""What a file says of its samples' confidence, and which of them count as lost."""

import re
from collections.abc import Sequence

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.naming import sided, squashed, words
from stgae_jax.formats.recording import Content, Part
from stgae_jax.motion.losses import Loss, find_losses
from stgae_jax.motion.missing import by_blocks, find_missing, find_unusable, is_placeholder
from stgae_jax.motion.skeleton import Skeleton

FILLED_CONFIDENCE = 0.5  # for formats whose own tools hide a point that has none
_NEGATED = r"lost|missing|occluded|invalid"
_CONFIDENCE = re.compile(
    rf"(is|tracking|stgae)?({_NEGATED}|confidence|conf|likelihood|score|visibility|visible|presence|"
    r"probability|prob|tracked|trackingstate|tracking|valid|detected|present)"
)
_SHORT_FORMS = ("v", "vis", "c")
# MediaPipe has these fields for hands too, but leaves them at zero.
_OFTEN_UNSET = re.compile(r"visibility|presence|^v(is)?\d|v(is)?$")
_TRUE = re.compile("true|wahr|vrai|verdadero|yes|high|tracked|valid|ok")
_FALSE = re.compile("false|falsch|faux|falso|no|low|lost|nottracked|untracked|invalid")


def plain_losses(content: Content, min_confidence: float) -> np.ndarray:
    """Return each sample's `Loss`, as far as that shows before the file's parts are known."""
    losses = np.zeros(content.joints.shape[:2], np.uint8)
    if content.confidence is not None:
        losses[content.confidence < min_confidence] = Loss.LOW_CONFIDENCE
    if not content.computed:
        losses[by_blocks(lambda x: is_placeholder(x) | find_unusable(x), content.joints)] = (
            Loss.PLACEHOLDER
        )
        losses[:, content.not_positions] = Loss.NONE
    losses[find_missing(content.joints)] = Loss.EMPTY
    return losses


def losses_of_parts(
    content: Content, plain: np.ndarray, parts: Sequence[Part], min_confidence: float
) -> np.ndarray:
    """Return each sample's `Loss`, now that each part can be judged as a whole."""
    losses, count = plain.copy(), plain.shape[1]
    positions = np.setdiff1d(range(count), content.not_positions)
    groups = [(part.skeleton, part.points) for part in parts]
    if not groups and len(positions):
        groups = [(Skeleton([-1] * len(positions)), positions)]
    for skeleton, points in groups:
        joints, own = content.joints[:, points], plain[:, points]
        if content.confidence is not None:
            # A wrist at the origin that is not tracked must not be taken for data.
            joints[content.confidence[:, points] < min_confidence] = np.nan
        found = find_losses(joints, skeleton)
        losses[:, points] = np.where(found == Loss.EMPTY, own, found)
    return losses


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
        Loss.ABSURD: "lie absurdly far from the rest",
    }
    counts = {cause: np.sum(losses == loss) for loss, cause in causes.items()}
    return [f"{n:,} samples {cause}, and count as missing." for cause, n in counts.items() if n]


def confidence_scope(name: str) -> str | None:
    """Whose confidence a name stands for, such as "left"; "" is everyone's, None is no one's."""
    pieces = words(name)
    if _CONFIDENCE.search(squashed(name)):
        return re.sub(r"hand(edness)?|position|detection", "", _CONFIDENCE.sub("", sided(name)))
    rest = [piece for piece in pieces if piece not in _SHORT_FORMS]
    return sided(" ".join(rest)).replace("hand", "") if 0 < len(rest) < len(pieces) else None


def confidence_of(content: Content) -> np.ndarray | None:
    """Return the file's (T, P) confidence from 0 to 1. A tracker's states may count 0, 1, 2."""
    values = content.confidence
    if values is None or values.shape != content.joints.shape[:2]:
        return None
    return (values / np.fmax.reduce(values, initial=1)).astype(np.float32)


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
