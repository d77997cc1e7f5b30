"""Deciding which detection is which hand, when a tracker swaps hands or reports one twice.

A tracker gives H hands in each frame, as an (H, N, 3) array with NaN for what is lost. A "slot" is
one place in that array, and a "track" is one real hand, followed through time. Trackers do not
always keep a hand in one slot.

`pipeline/prepare.py` calls `find_duplicates` and `slots_of_hands` on whole recordings, and a live
stream calls `Tracks.follow` on each frame. Distances are in hand sizes, as in `continuity.py`.
"""

from itertools import combinations, pairwise, permutations
from typing import NamedTuple

import numpy as np
import scipy  # which loads each of its parts on first use
from jaxtyping import Bool, Float, Int

from stgae_jax.motion.continuity import LEAP, MEMORY, STRAY, mean_distance, size_of, usual_size
from stgae_jax.motion.losses import runs_of
from stgae_jax.motion.shapes import shape_checked

_MOMENTUM = 0.1  # seconds for which a lost hand is expected to move on
_CLEAR = 0.6  # an assignment is believed when its hands move at most this share of a rival's
_NEWCOMER = 1.5  # hand sizes: a lone hand farther than this from another's last place is itself
_FORBIDDEN = 1e6  # hand sizes: the cost of an assignment that must not be chosen
_TIE_BREAK = 1e-6  # the bonus that lets the tracker's own order decide a tie
_LONE_VOTE = 0.05  # loggers put a lone hand in the first slot, so its label says little
_SAME_PLACE = 0.3  # hand sizes: palms that touch are twice as far apart
_APART = 0.8  # hand sizes: two poses that differ by more are not one hand at nearly one time
_STEADY_FRAMES = 5  # a frame needs no matching if all in a window of so many around it are steady


class _LastSeen(NamedTuple):
    """A track's latest detection."""

    time: float  # seconds
    pose: np.ndarray  # (N, 3)
    velocity: np.ndarray  # (3,) of the whole hand, per second


class Tracks:
    """Follows `count` hands from frame to frame, by where each was last and how it moved."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._last: dict[int, _LastSeen] = {}
        self._previous = np.arange(count)  # each slot's track in the last frame

    def match(
        self, hands: np.ndarray, now: float, may_enter: np.ndarray
    ) -> tuple[np.ndarray, bool]:
        """Assign one frame's slots to tracks, so that the hands move as little as possible.

        The frame is not remembered. `update` does that.

        Args:
            hands: (H, N, 3) poses, one for each slot.
            now: the frame's time in seconds.
            may_enter: (H,) true for a track that, with no recent pose to go by, may still appear
                in a slot other than its own.

        Returns:
            The (H,) track of each slot, and whether that is clear: whether exchanging any two known
            tracks would fit much worse.
        """
        slots = np.arange(self._count)
        present = np.isfinite(hands[..., 0]).any(-1)
        known = [track for track, last in self._last.items() if 0 <= now - last.time <= MEMORY]
        if not known or not present.any():
            return slots, False
        known_poses = [self._last[track].pose for track in known]
        size = max(size_of(pose) for pose in (*hands[present], *known_poses))

        # costs[slot, track] is the distance from where a known track is expected, or else fixed.
        cost_in_other_slot = np.where(may_enter, LEAP, _FORBIDDEN)
        costs = np.where(slots[:, None] == slots, _NEWCOMER, cost_in_other_slot) * (size or 1)
        for track in known:
            last = self._last[track]
            expected = last.pose + last.velocity * min(now - last.time, _MOMENTUM)
            costs[:, track] = mean_distance(hands, expected)
        costs = np.nan_to_num(costs, nan=_NEWCOMER * size) * present[:, None]

        all_recent = all(now - self._last[track].time <= _MOMENTUM for track in known)
        if all_recent and len(known) > 1 and costs[present][:, known].min() > _APART * size:
            return self._previous, False  # no hand goes on from any other: this is a cut

        bonus = _TIE_BREAK * size * np.eye(self._count)
        _, tracks = scipy.optimize.linear_sum_assignment(costs - bonus)
        chosen = costs[slots, tracks]
        exchanged = costs[:, tracks]
        is_known = np.isin(tracks, known)
        rivals = np.outer(is_known, is_known) & (slots[:, None] != slots)
        unclear = chosen[:, None] + chosen > _CLEAR * (exchanged + exchanged.T)
        return tracks, not (rivals & unclear).any()

    def follow(self, hands: np.ndarray, now: float) -> tuple[np.ndarray, np.ndarray]:
        """Assign a live frame's (H, N, 3) slots to tracks, and remember them for the next frame.

        Returns:
            The (H,) track of each slot, and (H,) booleans for the duplicates. Of two slots that
            coincide, the duplicate is the one that has leapt there. It is not remembered.
        """
        tracks, _ = self.match(hands, now, may_enter=np.zeros(self._count, bool))
        leaps = [
            self._leap(pose, track, now) for pose, track in zip(hands, tracks.tolist(), strict=True)
        ]
        duplicates = np.zeros(self._count, bool)
        for slot, other in permutations(range(self._count), 2):
            size = size_of(hands[other])
            leapt_farther = (leaps[slot], slot) > (leaps[other], other)  # or, in a tie, comes later
            if leapt_farther and leaps[slot] > _APART * size:
                duplicates[slot] |= is_same_hand(hands[slot], hands[other], size)
        self.update(np.where(duplicates[:, None, None], np.nan, hands), tracks, now)
        return tracks, duplicates

    def _leap(self, pose: np.ndarray, track: int, now: float) -> float:
        """Return how far a pose is from its track's last one, or infinity if that is forgotten."""
        last = self._last.get(track)
        if last is not None and now - last.time <= MEMORY:
            return float(mean_distance(pose, last.pose))
        return np.inf

    def update(self, hands: np.ndarray, tracks: np.ndarray, now: float) -> None:
        """Remember each seen slot of the (H, N, 3) hands as the latest pose of its track."""
        self._previous = tracks.copy()
        for pose, track in zip(hands, tracks.tolist(), strict=True):
            if np.isfinite(pose[:, 0]).any():
                self._last[track] = _LastSeen(now, pose, self._velocity(pose, track, now))

    def _velocity(self, pose: np.ndarray, track: int, now: float) -> np.ndarray:
        """Average a track's last velocity with that of its step to this pose. A pause resets it."""
        last = self._last.get(track)
        if last is None or not 0 < now - last.time <= _MOMENTUM:
            return np.zeros(3)
        steps = (pose - last.pose)[np.isfinite(pose + last.pose).all(-1)]
        if not len(steps):
            return np.zeros(3)
        return (last.velocity + steps.mean(0) / (now - last.time)) / 2


@shape_checked
def slots_of_hands(hands: Float[np.ndarray, "T H N 3"], fps: float) -> Int[np.ndarray, "T H"]:
    """Return, for each frame and hand, the slot in which the tracker has put that hand.

    Hands are followed from frame to frame. Over each whole stretch in which that is clear, a hand
    gets the number of the slot that it is in most. So `np.take_along_axis` with the result, along
    the axis H, undoes the tracker's swaps.
    """
    count = hands.shape[1]
    present = np.isfinite(hands[..., 0]).any(-1)
    tracks = np.tile(np.arange(count), (len(hands), 1))
    if present.any(0).sum() < 2:
        return tracks
    frames = np.flatnonzero(present.any(1))
    steady = _steady_frames(hands, present)
    reach = int(min(MEMORY * fps, len(hands)))
    present_nearby = scipy.ndimage.maximum_filter1d(present, 2 * reach + 1, axis=0)

    stretches = np.zeros(len(hands), int)  # the number of the stretch that each frame is in
    followed = Tracks(count)
    for before, frame in pairwise([-1, *frames.tolist()]):
        if steady[frame]:
            tracks[frame] = tracks[before]
            clear = True
        else:
            # A new hand may take another's slot only if all hands are about, and with no long gap.
            may_enter = present_nearby[frame] & present_nearby[frame].all() & (frame - before <= 2)
            tracks[frame], clear = followed.match(hands[frame], frame / fps, may_enter)
        if not clear:
            tracks[frame] = np.arange(count)
            followed = Tracks(count)
        stretches[frame] = stretches[before] + (not clear)
        # Poses and velocities are needed only shortly before a frame that must be matched.
        if not steady[frame + 1 : frame + _STEADY_FRAMES].all():
            followed.update(hands[frame], tracks[frame], frame / fps)

    # In each stretch, the frames vote on which slot each track belongs in.
    weights = present * np.where(present.sum(1, keepdims=True) > 1, 1, _LONE_VOTE)
    for stretch in np.split(frames, np.flatnonzero(np.diff(stretches[frames])) + 1):
        votes = _TIE_BREAK * np.eye(count)
        np.add.at(votes, (tracks[stretch], np.arange(count)), weights[stretch])
        _, hand_of_track = scipy.optimize.linear_sum_assignment(votes, maximize=True)
        tracks[stretch] = hand_of_track[tracks[stretch]]
    return np.argsort(tracks, 1)


def _steady_frames(hands: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Mark the frames in which every slot plainly shows the same hand as in the frame before.

    That is so where all slots stay filled, and each is much nearer to its own last pose than to
    any other slot's. `hands` is (T, H, N, 3), and `present` (T, H) booleans.
    """
    steady = np.append(False, (present[1:] == present[:-1]).all(1))
    for slot, other in permutations(range(hands.shape[1]), 2):
        from_own = mean_distance(hands[1:, slot], hands[:-1, slot])
        from_other = mean_distance(hands[1:, slot], hands[:-1, other])
        alone = present[1:, slot] & ~present[1:, other]
        steady[1:] &= ~(from_own >= _CLEAR**2 * from_other) & ~alone
    # Labels that flip just as two hands pass each other make a smooth bounce, so the frames around
    # an unsteady one are matched too.
    return scipy.ndimage.minimum_filter1d(steady, _STEADY_FRAMES)


def is_same_hand(a: np.ndarray, b: np.ndarray, size: float) -> np.ndarray:
    """Tell whether two (..., N, 3) detections coincide, as no two real hands of this size do."""
    return mean_distance(a, b) < _SAME_PLACE * size


@shape_checked
def find_duplicates(hands: Float[np.ndarray, "T H N 3"]) -> Bool[np.ndarray, "T H"]:
    """Mark the frames in which a slot only shows another slot's hand again.

    Of two slots that coincide for a while, the duplicate is the one that appears or leaps there,
    and vanishes or leaps away afterwards. If both come and go alike, neither is marked.
    """
    duplicates = np.zeros(hands.shape[:2], bool)
    for pair in map(list, combinations(range(hands.shape[1]), 2)):
        one, other = hands[:, pair[0]], hands[:, pair[1]]
        size = usual_size(one) or usual_size(other)
        distances = mean_distance(one, other)
        for start, stop in runs_of(distances < _APART * size):
            if np.median(distances[start:stop]) < _SAME_PLACE * size:
                edges = np.array([frame for frame in (start, stop) if 0 < frame < len(hands)], int)
                steps = mean_distance(hands[edges][:, pair], hands[edges - 1][:, pair])
                # Appearing or vanishing counts as a very long leap.
                leaps = np.nan_to_num(steps, nan=STRAY * size).sum(0)
                if np.ptp(leaps) > _APART * size:
                    duplicates[start:stop, pair[leaps.argmax()]] = True
    return duplicates
