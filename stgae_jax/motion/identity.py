"""Which detection is which hand: slots that are traded, and detections of no hand at all."""

from itertools import pairwise, product

import numpy as np
import scipy  # which loads each of its parts on first use
from jaxtyping import Bool, Float, Int

from stgae_jax.motion.shapes import NumpyMotion, shape_checked

_MEMORY = 2.0  # seconds for which a lost hand is expected where it was
_MOMENTUM = 0.1  # seconds for which it is expected to move on
_CLEAR = 0.6  # one reading is believed when its hands move at most this share of another's
_NEWCOMER = 1.5  # hand sizes: a lone hand farther than this from another's last place is itself
_LEAP = 2.0  # hand sizes: what jumps farther at once is another hand, if one is about
_LONE_VOTE = 0.05  # loggers put a lone hand in the first slot, so its label says little
_LONGEST_GHOST = 0.4  # seconds
_DRIFT = 2.0  # hand sizes a second, which a hand at rest may cover unseen


class Tracks:
    """Where each hand was last, and how it moved."""

    def __init__(self, count: int) -> None:
        self._count, self._last = count, dict[int, tuple[float, np.ndarray, np.ndarray]]()

    def match(self, hands: np.ndarray, now: float, about: np.ndarray) -> tuple[np.ndarray, bool]:
        """Each of the (H, N, 3) slots' track, and whether no other assignment comes close.

        `about` marks the tracks that may appear in another's slot with no past to go by.
        """
        own = np.arange(self._count)
        present = np.isfinite(hands[..., 0]).any(-1)
        known = [track for track, (time, *_) in self._last.items() if 0 <= now - time <= _MEMORY]
        if not known or not present.any():
            return own, False
        size = max(size_of(pose) for pose in (*hands[present], *(self._last[k][1] for k in known)))
        leap = np.where(about, _LEAP, 1e6)
        costs = np.where(own[:, None] == own, _NEWCOMER, leap) * (size or 1)
        for track in known:
            time, pose, velocity = self._last[track]
            costs[:, track] = _distance(hands, pose + velocity * min(now - time, _MOMENTUM))
        costs = np.nan_to_num(costs, nan=_NEWCOMER * size) * present[:, None]
        # In a tie, the tracker's label decides.
        tracks = scipy.optimize.linear_sum_assignment(costs - 1e-6 * size * np.eye(self._count))[1]
        chosen, traded = costs[own, tracks], costs[:, tracks]
        rivals = np.outer(*[np.isin(tracks, known)] * 2) & (own[:, None] != own)
        unclear = chosen[:, None] + chosen > _CLEAR * (traded + traded.T)
        return tracks, not (rivals & unclear).any()

    def update(self, hands: np.ndarray, tracks: np.ndarray, now: float) -> None:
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
        own, crossed = (_distance(hands[1:, slot], hands[:-1, x]) for x in (slot, other))
        if slot != other:
            alone = present[1:, slot] & ~present[1:, other]
            steady[1:] &= ~(own >= _CLEAR**2 * crossed) & ~alone
    # Labels that flip just as two hands pass each other make a smooth bounce.
    steady = scipy.ndimage.minimum_filter1d(steady, 5)
    reach = int(min(_MEMORY * fps, len(hands)))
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


@shape_checked
def ghost_frames(joints: NumpyMotion, fps: float) -> Bool[np.ndarray, " T"]:
    """Brief detections beside a loss, which are too far from the hand's way to be the hand."""
    seen = np.isfinite(joints[..., 0])
    frames, ghosts = np.flatnonzero(seen.any(1)), np.zeros(len(joints), bool)
    if joints.shape[1] < 5 or len(frames) in (0, len(joints)):
        return ghosts
    size = np.median([size_of(joints[t]) for t in frames[:: len(frames) // 50 + 1]])
    steps = np.nan_to_num(_distance(joints[frames[1:]], joints[frames[:-1]]))
    breaks = (np.diff(frames) > 1) | (steps > 2 * _LEAP * size)
    runs = np.split(frames, np.flatnonzero(breaks) + 1)
    speeds = np.zeros(len(joints))
    speeds[frames[1:]] = steps * ~breaks * fps
    lasting = [run for run in runs if len(run) > _LONGEST_GHOST * fps]
    starts, recent = [run[0] for run in lasting], max(2, round(0.15 * fps))

    def centre(frames: np.ndarray) -> np.ndarray:
        return np.nanmean(joints[frames], (0, 1))

    for run in runs if lasting and size else ():
        beside_loss = not seen[max(run[0] - 1, 0) : run[-1] + 2].any(1).all()
        if len(run) > _LONGEST_GHOST * fps or not beside_loss:
            continue
        place = int(np.searchsorted(starts, run[0]))
        edges = [x[-recent:] for x in lasting[max(place - 1, 0) : place]]
        edges += [x[recent - 1 :: -1] for x in lasting[place : place + 1]]
        first, last = centre(edges[0][-1:]), centre(edges[-1][-1:])
        way, offset = last - first, centre(run) - first
        detour = np.linalg.norm(offset - way * np.clip(offset @ way / (way @ way or 1), 0, 1))
        seconds = min(np.abs(run - edge[-1]).min() for edge in edges) / fps
        speed = max(_DRIFT * size, *(np.median(speeds[edge]) for edge in edges))
        ghosts[run] = detour > _LEAP * size + speed * seconds
    return ghosts


def size_of(pose: np.ndarray) -> float:
    """The mean distance from their centre of the (N, 3) joints that are seen."""
    seen = pose[np.isfinite(pose).all(-1)]
    return float(np.linalg.norm(seen - seen.mean(0), axis=-1).mean()) if len(seen) else 0.0


def _distance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The mean over the joints that both have; NaN if there are none."""
    with np.errstate(invalid="ignore", over="ignore"):
        lengths = np.linalg.norm(a - b, axis=-1)
    counts = np.isfinite(lengths).sum(-1)
    return np.where(np.isfinite(lengths), lengths, 0).sum(-1) / np.where(counts, counts, np.nan)
