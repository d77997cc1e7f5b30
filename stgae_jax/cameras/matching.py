"""Deciding which hand in one view is which in another, by geometry and not by labels.

A "track" is one of a view's hands. In each frame, tracks whose rays meet in a hand of a likely size
form a "group". Groups are then followed through time, and each series of them is one real hand.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import linear_sum_assignment

from stgae_jax.cameras.triangulation import intersect, misses
from stgae_jax.cameras.views import USUAL_BONES, bone_lengths, known_quantile

MOST_MISS = 14.0
"""Two tracks whose rays typically miss their joints by more mm than this do not show one hand."""

_LIKELY_SIZE = 0.2  # a hand's size may differ from the standard by this logarithm at no cost
_MM_PER_LOG_SIZE = 25  # the cost of differing by more, as a miss
_MEMORY_SECONDS = 1.0  # over which two tracks' agreement is averaged, to settle close calls
_SAME_PLACE = 50  # mm between the middles of two groups that are one hand
_REACH = 200  # mm from its last place, at which a hand is as likely lost as its tracks are changed
_SPEED = 1000  # mm a second by which a hand's possible places spread while it is not triangulated
_UNSTEADY_COST = 4  # of a track that is mostly lost, beside 1 for one at the edge of that reach
_SHORTEST_SECONDS = 0.3  # for which a real hand is seen by two cameras
_MOST_HANDS = 12
_BLOCK = 2048  # frames that are compared at once


class Track(NamedTuple):
    """One hand of one view, on the result's frames."""

    view: int
    slot: int  # which of that view's hands it is
    origin: np.ndarray  # (3,) where the camera stands
    rays: np.ndarray  # (T, 21, 3) towards the joints, or NaN


class Meeting(NamedTuple):
    """How two tracks meet in each of T frames. All is NaN where one of them is not seen."""

    miss: np.ndarray  # (T,) the median distance of the joints from the rays
    size: np.ndarray  # (T,) of the hand that they make, as a multiple of the standard size
    middle: np.ndarray  # (T, 3) of that hand


def meeting_of(one: Track, other: Track) -> Meeting:
    """Triangulate two tracks of different views, as if they showed the same hand."""
    origins, blocks = np.array([one.origin, other.origin]), []
    for start in range(0, len(one.rays), _BLOCK):
        rays = np.array([track.rays[start : start + _BLOCK] for track in (one, other)])
        points = intersect(origins, rays)
        miss = known_quantile(misses(origins, rays, points).max(0))
        size = known_quantile(bone_lengths(points) / USUAL_BONES)
        blocks.append((miss, size, known_quantile(points.mT)))
    return Meeting(*map(np.concatenate, zip(*blocks, strict=True)))


def match_hands(tracks: Sequence[Track], times: np.ndarray, wanted: int | None) -> np.ndarray:
    """Find the real hands, and return (hands, C, T): each one's slot in each view, or -1.

    If there are more than `wanted`, those that move most are kept.
    """
    count, fps = len(tracks), (len(times) - 1) / times[-1]
    costs = np.full((len(times), count, count), np.nan, np.float32)
    middles = {}
    for a, b in combinations(range(count), 2):
        if tracks[a].view != tracks[b].view:
            meeting = meeting_of(tracks[a], tracks[b])
            costs[:, a, b] = costs[:, b, a] = _cost(meeting, fps)
            middles[a, b] = middles[b, a] = meeting.middle.astype(np.float32)

    views = np.array([track.view for track in tracks])
    follower = _Follower(count, len(times), apart_in_time=wanted is None)
    for frame, time in enumerate(times):
        groups = _groups(costs[frame], views, {pair: x[frame] for pair, x in middles.items()})
        follower.push(frame, time, groups)

    least = min(_SHORTEST_SECONDS * fps, len(times) / 2)
    real = [k for k, path in enumerate(follower.paths) if np.isfinite(path[:, 0]).sum() >= least]
    if wanted:
        real = sorted(real, key=lambda k: -_distance_moved(follower.paths[k], fps))[:wanted]
    slots = np.full((len(real), views.max() + 1, len(times)), -1)
    is_free = follower.owners < 0
    for own, hand in zip(slots, real, strict=True):
        for track, owners in zip(tracks, follower.owners, strict=True):
            own[track.view, owners == hand] = track.slot
        _add_lone_tracks(own, hand, follower.paths[hand], tracks, follower.owners, is_free, times)
    return slots


def _cost(meeting: Meeting, fps: float) -> np.ndarray:
    """Return, for each frame, how unlikely it is that two tracks show one hand, as a miss in mm.

    Two hands side by side can fit each other's rays. But then they come out at a wrong distance,
    and so with a wrong size.
    """
    too_odd = np.maximum(np.abs(np.log(meeting.size + 1e-9)) - _LIKELY_SIZE, 0)
    now = np.minimum(meeting.miss + _MM_PER_LOG_SIZE * too_odd, 4 * MOST_MISS)
    frames = max(1, round(_MEMORY_SECONDS * fps))
    total, seen = (
        uniform_filter1d(x, frames) for x in (np.nan_to_num(now), np.isfinite(now) * 1.0)
    )
    lately = np.minimum(total / np.maximum(seen, 1e-6), MOST_MISS)
    return (3 * now + lately) / 4


class _Group(NamedTuple):
    """The tracks that show one hand in one frame, and where that hand is."""

    tracks: list[int]
    middle: np.ndarray


def _groups(
    costs: np.ndarray, views: np.ndarray, middles: dict[tuple[int, int], np.ndarray]
) -> list[_Group]:
    """Join one frame's tracks into groups of at most one for each view, the best pairs first.

    A track joins a group if it agrees with half of it, so a wrong view stays outside.
    """
    first, second = np.nonzero(np.triu(costs < MOST_MISS))
    group_of: dict[int, _Group] = {}
    for pair in np.argsort(costs[first, second]):
        a, b = int(first[pair]), int(second[pair])
        one, other = (group_of.get(k, _Group([k], middles[a, b])) for k in (a, b))
        members = one.tracks + other.tracks
        if len(set(views[members])) < len(members):
            continue
        agreement = np.mean(costs[np.ix_(one.tracks, other.tracks)] < MOST_MISS)
        if agreement >= 0.5:
            larger = max(one, other, key=lambda group: len(group.tracks))
            group_of |= dict.fromkeys(members, _Group(members, larger.middle))

    groups: list[_Group] = []
    distinct = [group for track, group in group_of.items() if track == group.tracks[0]]
    for group in sorted(distinct, key=lambda x: -len(x.tracks)):
        # Two real hands this close would both be in some view.
        if not any(
            np.linalg.norm(group.middle - other.middle) < _SAME_PLACE
            and set(views[group.tracks]).isdisjoint(views[other.tracks])
            for other in groups
        ):
            groups.append(group)
    return groups


class _Follower:
    """Gives each frame's groups to the hands that were near, or that had the same tracks.

    A new hand begins if there are more groups than hands. With `apart_in_time`, so does a group
    whose tracks are all new, as when the left hand leaves and the right one comes.

    Attributes:
        owners: (tracks, T) the hand that each track shows, or -1.
        paths: each hand's (T, 3) middle, with NaN where it has no group.
    """

    def __init__(self, tracks: int, frames: int, apart_in_time: bool) -> None:
        self.owners = np.full((tracks, frames), -1)
        self.paths: list[np.ndarray] = []
        self._apart_in_time = apart_in_time
        self._last_owners = np.full(tracks, -1)
        self._last_seen: dict[int, tuple[float, np.ndarray]] = {}

    def push(self, frame: int, time: float, groups: list[_Group]) -> None:
        """Assign the groups of the next frame."""
        costs = np.zeros((len(groups), len(self.paths)))
        for hand, (then, place) in self._last_seen.items():
            reach = _REACH + _SPEED * (time - then)
            for row, group in enumerate(groups):
                same_tracks = np.mean(self._last_owners[group.tracks] == hand)
                costs[row, hand] = 2 * np.linalg.norm(group.middle - place) / reach - same_tracks
        hands = dict(zip(*linear_sum_assignment(costs), strict=True))
        for row, group in enumerate(groups):
            is_new = self._apart_in_time and (self._last_owners[group.tracks] < 0).all()
            if row not in hands or is_new:
                if len(self.paths) == _MOST_HANDS:
                    continue
                hands[row] = len(self.paths)
                self.paths.append(np.full((self.owners.shape[1], 3), np.nan))
            hand = hands[row]
            self.owners[group.tracks, frame] = self._last_owners[group.tracks] = hand
            self.paths[hand][frame] = group.middle
            self._last_seen[hand] = time, group.middle


def _distance_moved(path: np.ndarray, fps: float) -> float:
    """Return how far a hand's middle travels, in steps that are long enough to outgrow jitter."""
    steps = np.diff(path[:: max(1, round(_SHORTEST_SECONDS * fps))], axis=0)
    return float(np.nansum(np.linalg.norm(steps, axis=1)))


def _add_lone_tracks(
    slots: np.ndarray,
    hand: int,
    path: np.ndarray,
    tracks: Sequence[Track],
    owners: np.ndarray,
    is_free: np.ndarray,
    times: np.ndarray,
) -> None:
    """In the frames in which a hand has no group, give it one track, by changing `slots`.

    That is a track which shows this hand in its nearest frame with a group. Of several, it is the
    one that is seen most steadily and passes nearest to the hand's path, since a tracker errs most
    where it is about to lose a hand. `is_free` marks the (tracks, T) that no hand has.
    """
    grouped = np.isfinite(path[:, 0])
    expected = np.column_stack([np.interp(times, times[grouped], x) for x in path[grouped].T])
    distances = np.full(owners.shape, np.inf)
    around = 1 + round(2 * _MEMORY_SECONDS * len(times) / times[-1])
    for index, track in enumerate(tracks):
        if len(owned := np.flatnonzero(owners[index] >= 0)):
            nearest = owned[np.interp(times, times[owned], range(len(owned))).round().astype(int)]
            rays = track.rays[None]
            miss = known_quantile(misses(track.origin[None], rays, expected[:, None])[0])
            reach = _REACH + _SPEED * np.abs(times - times[nearest])
            fits = ~grouped & is_free[index] & (owners[index, nearest] == hand) & (miss < reach)
            lost = uniform_filter1d(np.isnan(track.rays[..., 0]).mean(1), around)
            distances[index, fits] = (miss / reach + _UNSTEADY_COST * lost)[fits]
    for index, track in enumerate(tracks):
        chosen = (distances.argmin(0) == index) & np.isfinite(distances[index])
        slots[track.view, chosen] = track.slot
        is_free[index, chosen] = False
