"""Which tracklets are one hand: by where it left and came back, and by which side it looks like."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from stgae_jax.video.crops import as_places
from stgae_jax.video.following import SURE, Tracklet
from stgae_jax.video.networks import Sighting, hand_crop

_REACH, _SPEED = 0.5, 2.5  # crop sides that a hand may cover unseen: at once, and in a second
_SURE_AFTER = 0.5  # seconds of a hand that looks like one side
_OTHER_SIDE, _STRANGER = 2.4, 1.6  # the costs of a change of side, and of one hand more
_LINK_FADES = 1.0  # seconds
_HANDOVER = 0.25  # seconds for which a failing tracklet may outlast the start of the next
_MOST_HANDS = 12  # that are told apart in one video
_MOTION_STEP = 0.2  # seconds between the poses that are compared: enough to outgrow the jitter
_JITTER = 0.02  # crop sides by which the joints of a resting hand seem to move in such a step
_ESTABLISHED = 1.0  # seconds of sure sightings, with which a hand is no flicker of the detector


class Choice(NamedTuple):
    """The hands that the user wants, and how many others there were."""

    hands: list[dict[int, Sighting]]  # each one's sightings by frame, in order
    of_other_side: int
    calmer: int  # hands that were left out since they move less


class _Piece(NamedTuple):
    sightings: dict[int, Sighting]  # in order
    start: float
    end: float
    vote: float  # seconds for which it looks like a right hand, less those like a left one
    met: bool  # its tracklet met another hand


def choose_hands(
    tracklets: list[Tracklet], times: np.ndarray, count: int | None = None, side: str | None = None
) -> Choice:
    """Join the tracklets into hands, and keep the `count` of that `side` which move most."""
    everyone = _joined(tracklets, times)
    wanted = [hand for hand in everyone if side in (None, _side_of(hand))]
    hands = [_sightings_of(hand) for hand in (_merged(wanted, count) if count else wanted)]
    calmer = 0
    if count and len(hands) > count:
        seconds, motions = np.transpose([_activity(hand, times) for hand in hands])
        # A false detection jumps about, so it must not beat a real hand that is held still.
        established = seconds >= min(_ESTABLISHED, seconds.max() / 2)
        ranking = np.lexsort((-seconds, -motions, ~established))
        hands = [hands[index] for index in ranking[:count]]
        calmer = int(established[ranking[count:]].sum())
    return Choice(hands, len(everyone) - len(wanted), calmer)


def _joined(tracklets: list[Tracklet], times: np.ndarray) -> list[list[_Piece]]:
    """Group the tracklets' pieces into hands. Long pieces are surest, so they choose first."""
    hands: list[list[_Piece]] = []
    pieces = (piece for tracklet in tracklets for piece in _pieces(tracklet, times))
    for piece in sorted(pieces, key=lambda x: x.start - x.end):
        costs = [_cost(piece, hand) for hand in hands]
        if min(costs, default=np.inf) < (_STRANGER if len(hands) < _MOST_HANDS else np.inf):
            hands[int(np.argmin(costs))].append(piece)
        elif len(hands) < _MOST_HANDS:
            hands.append([piece])
    return hands


def _merged(hands: list[list[_Piece]], count: int) -> list[list[_Piece]]:
    """While there are more hands than the user says, join two that are never seen together."""
    hands = list(hands)
    while len(hands) > count:
        cost, one, other = min(
            (max(_cost(piece, hands[one]) for piece in hands[other]), one, other)
            for one, other in combinations(range(len(hands)), 2)
        )
        if cost == np.inf:
            break
        hands[one] = hands[one] + hands.pop(other)
    return hands


def _side_of(hand: list[_Piece]) -> str:
    return "right" if sum(piece.vote for piece in hand) > 0 else "left"


def _sightings_of(hand: list[_Piece]) -> dict[int, Sighting]:
    """Return a hand's sightings by frame, in order. Where pieces overlap, the first one counts."""
    by_frame = {frame: x for piece in hand[::-1] for frame, x in piece.sightings.items()}
    return dict(sorted(by_frame.items()))


def _activity(hand: dict[int, Sighting], times: np.ndarray) -> tuple[float, float]:
    """Return for how many seconds a hand is surely seen, and how far its joints move meanwhile.

    The distance is in sides of its own crop, so that a hand near the camera has no advantage.
    """
    frames = np.array([frame for frame, x in hand.items() if x.presence > SURE], int)
    steps, firsts = np.unique(times[frames] // _MOTION_STEP, return_index=True)
    poses = [hand[frame].image for frame in frames[firsts]]
    motion = 0.0
    for index in np.flatnonzero(np.diff(steps) == 1):
        before, after = poses[index : index + 2]
        move = np.abs(as_places(after - before)).mean() / abs(hand_crop(before).across)
        motion += max(0, move - _JITTER)
    return len(steps) * _MOTION_STEP, motion


def _pieces(tracklet: Tracklet, times: np.ndarray) -> list[_Piece]:
    frames, pieces = np.array(sorted(tracklet.sightings)), []
    for run in np.split(frames, np.searchsorted(frames, sorted(tracklet.meetings))):
        if own := {int(frame): tracklet.sightings[frame] for frame in run}:
            start, end = times[run[[0, -1]]]
            lean = 2 * np.mean([x.right for x in own.values()]) - 1
            pieces.append(
                _Piece(own, start, end, lean * (end - start + 0.05), bool(tracklet.meetings))
            )
    return pieces


def _cost(piece: _Piece, hand: list[_Piece]) -> float:
    before = [
        x for x in hand if x.start < piece.start and x.end < min(piece.start + _HANDOVER, piece.end)
    ]
    after = [
        x for x in hand if piece.start < x.start and piece.end < min(x.start + _HANDOVER, x.end)
    ]
    if len(before) + len(after) < len(hand):
        return np.inf
    links = [(x, piece) for x in sorted(before, key=lambda x: x.end)[-1:]]
    links += [(piece, x) for x in sorted(after, key=lambda x: x.start)[:1]]
    votes = np.tanh(np.array([piece.vote, sum(x.vote for x in hand)]) / _SURE_AFTER)
    cost = _OTHER_SIDE * max(0, -votes.prod())
    for early, late in links:
        left = hand_crop(next(reversed(early.sightings.values())).image)
        back = hand_crop(next(iter(late.sightings.values())).image)
        seconds = max(0, late.start - early.end)
        reach = (_REACH + _SPEED * seconds) * np.sqrt(abs(left.across * back.across))
        distance = min(abs(back.centre - left.centre) / reach, 3)
        if not seconds and distance > 1:
            return np.inf
        # Near speaks for one hand and far against, but neither does for long.
        # Where two hands met, both were near.
        trust = 0.1 if distance < 1 and (early.met or late.met) else 1
        cost += trust * (distance - 1) * np.exp(-seconds / _LINK_FADES)
    return cost
