"""What a file says of its samples' confidence, and which of them count as lost."""

from collections.abc import Sequence

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.recording import Content, Part
from stgae_jax.motion.losses import Loss, find_losses
from stgae_jax.motion.missing import by_blocks, find_missing, find_unusable, is_placeholder
from stgae_jax.motion.skeleton import Skeleton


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
    """Refuse a file in which a confidence, perhaps a false one, leaves no sample."""
    if losses.all() and (losses == Loss.LOW_CONFIDENCE).any():
        raise InputError(
            f"By {content.confidence_names[0]!r}, no sample is tracked. If that is no confidence, "
            "give --min-confidence 0."
        )


def loss_notes(content: Content, losses: np.ndarray) -> list[str]:
    """Return notes on the samples that have numbers, and are still taken as missing."""
    causes = {
        Loss.LOW_CONFIDENCE: "have a low confidence (in fields like "
        f"{', '.join(content.confidence_names[:2])}; --min-confidence 0 keeps them)",
        Loss.FROZEN: "repeat a frozen hand",
        Loss.COLLAPSED: "are of a hand that has collapsed into a line or a point",
        Loss.ABSURD: "lie absurdly far from the rest",
    }
    counts = {cause: np.sum(losses == loss) for loss, cause in causes.items()}
    return [f"{n:,} samples {cause}, and count as missing." for cause, n in counts.items() if n]


def confidence_of(content: Content) -> np.ndarray | None:
    """Return the file's (T, P) confidence from 0 to 1. A tracker's states may count 0, 1, 2."""
    values = content.confidence
    if values is None or values.shape != content.joints.shape[:2]:
        return None
    return (values / np.fmax.reduce(values, initial=1)).astype(np.float32)
