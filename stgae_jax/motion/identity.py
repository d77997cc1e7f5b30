"""Which detection is which hand: slots that are traded, and a hand that is reported twice."""

from itertools import combinations, pairwise, permutations, product

import numpy as np
import scipy  # which loads each of its parts on first use
from jaxtyping import Bool, Float, Int

from stgae_jax.motion.continuity import LEAP, MEMORY, STRAY, mean_distance, size_of, usual_size
from stgae_jax.motion.losses import runs_of
from stgae_jax.motion.shapes import shape_checked

_MOMENTUM = 0.1  # seconds for which a lost hand is expected to move on
_CLEAR = 0.6  # one reading is believed when its hands move at most this share of another's
_NEWCOMER = 1.5  # hand sizes: a lone hand farther than this from another's last place is itself
_LONE_VOTE = 0.05  # loggers put a lone hand in the first slot, so its label says little
_SAME_PLACE = 0.3  # hand sizes: palms that touch are twice as far apart
_APART = 0.8  # hand sizes: two poses that differ by more are not one hand at nearly one time


class Tracks:
    """Where each hand was last, and how it moved."""

    def __init__(self, count: int) -> None:
        self._count, self._last = count, dict[int, tuple[float, np.ndarray, np.ndarray]]()
        self._slots = np.arange(count)  # each slot's track in the last frame

    def match(self, hands: np.ndarray, now: float, about: np.ndarray) -> tuple[np.ndarray, bool]:
        """Each of the (H, N, 3) slots' track, and whether no other assignment comes close.

        `about` marks the tracks that may appear in another's slot with no past to go by.
        """
        own = np.arange(self._count)
        present = np.isfinite(hands[..., 0]).any(-1)
        known = [track for track, (time, *_) in self._last.items() if 0 <= now - time <= MEMORY]
        if not known or not present.any():
            return own, False
        size = max(size_of(pose) for pose in (*hands[present], *(self._last[k][1] for k in known)))
        leap = np.where(about, LEAP, 1e6)
        costs = np.where(own[:, None] == own, _NEWCOMER, leap) * (size or 1)
        for track in known:
            time, pose, velocity = self._last[track]
            costs[:, track] = mean_distance(hands, pose + velocity * min(now - time, _MOMENTUM))
        costs = np.nan_to_num(costs, nan=_NEWCOMER * size) * present[:, None]
        recent = [track for track in known if now - self._last[track][0] <= _MOMENTUM]
        if len(recent) == len(known) > 1 and costs[present][:, known].min() > _APART * size:
            return self._slots, False  # no hand goes on from any other: this is a cut
        # In a tie, the tracker's label decides.
        tracks = scipy.optimize.linear_sum_assignment(costs - 1e-6 * size * np.eye(self._count))[1]
        chosen, traded = costs[own, tracks], costs[:, tracks]
        rivals = np.outer(*[np.isin(tracks, known)] * 2) & (own[:, None] != own)
        unclear = chosen[:, None] + chosen > _CLEAR * (traded + traded.T)
        return tracks, not (rivals & unclear).any()

    def follow(self, hands: np.ndarray, now: float) -> tuple[np.ndarray, np.ndarray]:
        """Take in a live frame of (H, N, 3) slots, with NaN for what is lost.

        Returns each slot's track, and whether it is a duplicate: it has leapt onto another hand.
        """
        tracks, _ = self.match(hands, now, np.zeros(self._count, bool))
        leaps = [self._leap(*x, now) for x in zip(hands, tracks.tolist(), strict=True)]
        duplicates = np.zeros(self._count, bool)
        for slot, other in permutations(range(self._count), 2):
            size = size_of(hands[other])
            if (leaps[slot], slot) > (leaps[other], other) and leaps[slot] > _APART * size:
                duplicates[slot] |= is_same_hand(hands[slot], hands[other], size)
        self.update(np.where(duplicates[:, None, None], np.nan, hands), tracks, now)
        return tracks, duplicates

    def _leap(self, pose: np.ndarray, track: int, now: float) -> float:
        """Return how far a pose is from its track's last one. A new hand is infinitely far."""
        time, before, _ = self._last.get(track, (-np.inf, pose, 0))
        return float(mean_distance(pose, before)) if now - time <= MEMORY else np.inf

    def update(self, hands: np.ndarray, tracks: np.ndarray, now: float) -> None:
        self._slots = tracks.copy()
        for pose, track in zip(hands, tracks.tolist(), strict=True):
            if np.isfinite(pose[:, 0]).any():
                time, before, velocity = self._last.get(track, (-np.inf, pose, 0))
                steps = (pose - before)[np.isfinite(pose + before).all(-1)]
                recent = 0 < now - time <= _MOMENTUM and len(steps)
                velocity = (velocity + steps.mean(0) / (now - time)) / 2 if recent else np.zeros(3)
                self._last[track] = now, pose, velocity


@shape_checked
def slots_of_hands(hands: Float[np.ndarray, "T H N 3"], fps: float) -> Int[np.ndarray, "T H"]:
    """For hands with NaN: the slot that each hand is in, in each frame.

    Hands are followed from frame to frame. Over each whole stretch in which that is clear, they
    are assigned to the slots that they are in most.
    """
    present, count = np.isfinite(hands[..., 0]).any(-1), hands.shape[1]
    tracks, frames = np.tile(np.arange(count), (len(hands), 1)), np.flatnonzero(present.any(1))
    if present.any(0).sum() < 2:
        return tracks
    steady = np.append(False, (present[1:] == present[:-1]).all(1))
    for slot, other in product(range(count), repeat=2):
        own, crossed = (mean_distance(hands[1:, slot], hands[:-1, x]) for x in (slot, other))
        if slot != other:
            alone = present[1:, slot] & ~present[1:, other]
            steady[1:] &= ~(own >= _CLEAR**2 * crossed) & ~alone
    # Labels that flip just as two hands pass each other make a smooth bounce.
    steady = scipy.ndimage.minimum_filter1d(steady, 5)
    reach = int(min(MEMORY * fps, len(hands)))
    about = scipy.ndimage.maximum_filter1d(present, 2 * reach + 1, axis=0)

    stretches, followed = np.zeros(len(hands), int), Tracks(count)
    for before, frame in pairwise([-1, *frames.tolist()]):
        if steady[frame]:
            tracks[frame], clear = tracks[before], True
        else:
            near = about[frame] & about[frame].all() & (frame - before <= 2)
            tracks[frame], clear = followed.match(hands[frame], frame / fps, near)
        if not clear:
            tracks[frame], followed = np.arange(count), Tracks(count)
        stretches[frame] = stretches[before] + (not clear)
        if not steady[frame + 1 : frame + 5].all():
            followed.update(hands[frame], tracks[frame], frame / fps)

    weights = present * np.where(present.sum(1, keepdims=True) > 1, 1, _LONE_VOTE)
    for rows in np.split(frames, np.flatnonzero(np.diff(stretches[frames])) + 1):
        votes = 1e-6 * np.eye(count)
        np.add.at(votes, (tracks[rows], np.arange(count)), weights[rows])
        tracks[rows] = scipy.optimize.linear_sum_assignment(votes, True)[1][tracks[rows]]
    return np.argsort(tracks, 1)


def is_same_hand(a: np.ndarray, b: np.ndarray, size: float) -> np.ndarray:
    """Tell whether two (..., N, 3) detections coincide, as no two real hands do."""
    return mean_distance(a, b) < _SAME_PLACE * size


@shape_checked
def find_duplicates(hands: Float[np.ndarray, "T H N 3"]) -> Bool[np.ndarray, "T H"]:
    """Mark the sightings in which a slot shows another slot's hand.

    Of two slots that coincide for a while, the duplicate is the one that appears or leaps there.
    """
    duplicates = np.zeros(hands.shape[:2], bool)
    for pair in map(list, combinations(range(hands.shape[1]), 2)):
        one, other = hands[:, pair[0]], hands[:, pair[1]]
        size = usual_size(one) or usual_size(other)
        distances = mean_distance(one, other)
        for start, stop in runs_of(distances < _APART * size):
            if np.median(distances[start:stop]) < _SAME_PLACE * size:
                edges = np.array([x for x in (start, stop) if 0 < x < len(hands)], int)
                steps = mean_distance(hands[edges][:, pair], hands[edges - 1][:, pair])
                leaps = np.nan_to_num(steps, nan=STRAY * size).sum(0)
                duplicates[start:stop, pair[leaps.argmax()]] |= np.ptp(leaps) > _APART * size
    return duplicates
