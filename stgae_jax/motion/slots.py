"""Two hands that trade places in a tracker's output."""

from itertools import pairwise

import numpy as np
import scipy  # which loads each of its parts on first use
from jaxtyping import Bool, Float

from stgae_jax.motion.shapes import shape_checked

_MEMORY = 2.0  # seconds for which a lost hand is expected where it was
_CLEAR = 0.6  # one reading is believed when its hands move at most this share of the other's
_NEWCOMER = 1.5  # hand sizes: a lone hand farther than this from the other's last place is itself
_LEAP = 2.0  # hand sizes: what jumps farther at once is the other hand, if that is about
_LONE_VOTE = 0.05  # loggers put a lone hand in the first slot, so its label says little


@shape_checked
def swapped_frames(hands: Float[np.ndarray, "T 2 N 3"], fps: float) -> Bool[np.ndarray, " T"]:
    """(T,) booleans, for (T, 2, N, 3) hands with NaN: where each is in the other's slot.

    Hands are followed from frame to frame. Within each stretch in which that is clear, most
    frames are taken to be labelled rightly.
    """
    present = np.isfinite(hands[..., 0]).any(-1)
    swapped, frames = np.zeros(len(hands), bool), np.flatnonzero(present.any(1))
    if not present.any(0).all():
        return swapped
    poses = [hands[t, present[t].argmax()] for t in frames[:: len(frames) // 50 + 1]]
    size = np.median([_distance(pose, np.nanmean(pose, 0)) for pose in poses])
    straight, crossed = (_distance(hands[1:], x[:-1]).sum(-1) for x in (hands, hands[:, ::-1]))
    steady = np.append(False, straight < _CLEAR * crossed)

    reach = int(min(_MEMORY * fps, len(hands)))
    expected = scipy.ndimage.maximum_filter1d(present, 2 * reach + 1, axis=0)

    stretches, last = np.zeros(len(hands), int), dict[int, tuple[int, int]]()
    for before, frame in pairwise([-1, *frames.tolist()]):
        if steady[frame]:
            verdict = swapped[before]
        else:
            known = {
                hand: hands[t, slot]
                for hand, (t, slot) in last.items()
                if frame - t <= _MEMORY * fps
            }
            verdict = _judge(
                hands[frame],
                present[frame],
                known,
                size,
                expected[frame].all() and frame - before <= 2,
            )
        swapped[frame] = bool(verdict)
        stretches[frame] = stretches[before] + (verdict is None)
        if verdict is None:
            last = {}
        last |= {
            slot ^ int(swapped[frame]): (frame, slot) for slot in (0, 1) if present[frame, slot]
        }

    votes = np.where(present.all(1), 1, _LONE_VOTE) * present.any(1) * np.where(swapped, 1, -1)
    return present.any(1) & (swapped ^ (np.bincount(stretches, votes) > 0)[stretches])


def _judge(
    pair: np.ndarray, present: np.ndarray, known: dict[int, np.ndarray], size: float, both: bool
) -> bool | None:
    """Whether the slots are crossed against the hands' last poses, or None if that is unclear."""
    slots = np.flatnonzero(present).tolist()
    straight, crossed = (
        [_distance(pair[slot], known[slot ^ flip]) for slot in slots if slot ^ flip in known]
        for flip in (0, 1)
    )
    if not known:
        return None
    if not crossed:
        return bool(both and straight[0] > _LEAP * size)
    if not straight:
        return bool(crossed[0] < _NEWCOMER * size)
    if sum(crossed) < _CLEAR * sum(straight):
        return True
    return False if sum(straight) < _CLEAR * sum(crossed) else None


def _distance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The mean over the joints that both have; NaN if there are none."""
    lengths = np.linalg.norm(a - b, axis=-1)
    counts = np.isfinite(lengths).sum(-1)
    return np.nansum(lengths, -1) / np.where(counts, counts, np.nan)
