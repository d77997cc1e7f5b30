"""Deciding which of the first pass's tracklets are the same hand, and which hands to keep.

A tracklet is first cut into segments wherever it met another hand, since the two may have been
swapped there. Segments are then grouped into hands, by where a hand left and came back and by
which side it looks like. `measuring` takes the chosen hands. Distances are in crop sides, about
two palm lengths.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from stgae_jax.video.crops import as_complex
from stgae_jax.video.following import SURE, Tracklet
from stgae_jax.video.networks import Detection, hand_crop

_MAX_HANDS = 12  # that are told apart in one video

# Joining segments into hands.
_NEW_HAND_COST = 1.6  # a segment that costs this much to join to any hand becomes a new one
_OTHER_SIDE_COST = 2.4  # of joining what surely is a left hand to what surely is a right one
_SURE_SIDE_SECONDS = 0.5  # of looking like one side, after which that side is fairly sure
_VOTE_PADDING = 0.05  # seconds added to a segment's length, so that a single frame votes too
_INSTANT_REACH = 0.5  # crop sides that a hand may jump from one segment to the next
_UNSEEN_SPEED = 2.5  # crop sides a second by which that reach grows while the hand is unseen
_MAX_DISTANCE = 3  # reaches: a longer jump costs no more
_LINK_DECAY_SECONDS = 1.0  # unseen, in which the weight of a jump's length falls to 1 / e
_WEIGHT_AFTER_MEETING = 0.1  # of a short jump, since both hands that met were near
_MAX_OVERLAP_SECONDS = 0.25  # for which a failing tracklet may outlast the start of the next

# Choosing the hands that move most.
_MOTION_STEP = 0.2  # seconds between the poses that are compared: enough to outgrow the jitter
_JITTER = 0.02  # crop sides by which the joints of a resting hand seem to move in such a step
_ESTABLISHED_SECONDS = 1.0  # of sure detections, with which a hand is no flicker of the detector


class Choice(NamedTuple):
    """The hands that the user wants, and how many others there were."""

    hands: list[dict[int, Detection]]  # each one's detections by frame, in order
    of_other_side: int  # hands that were left out for their side
    calmer: int  # hands that were left out since they move less


class _Segment(NamedTuple):
    """A part of a tracklet with no meeting inside it, which therefore shows one hand."""

    detections: dict[int, Detection]  # by frame, in order
    start: float  # seconds
    end: float
    right_vote: float  # seconds for which it looks like a right hand, less those like a left one
    met_another: bool  # whether its tracklet ever met another hand


def choose_hands(
    tracklets: list[Tracklet], times: np.ndarray, count: int | None = None, side: str | None = None
) -> Choice:
    """Join the tracklets into hands, and keep the `count` of that `side` which move most.

    `times` has the seconds of every frame. A `count` or a `side` of None sets no limit.
    """
    all_hands = _group_into_hands(tracklets, times)
    wanted = [hand for hand in all_hands if side in (None, _side_of(hand))]
    merged = _merge_down_to(wanted, count) if count else wanted
    hands = [_detections_of(hand) for hand in merged]
    calmer = 0
    if count and len(hands) > count:
        seconds, motions = np.transpose([_activity(hand, times) for hand in hands])
        # A false detection jumps about, so it must not beat a real hand that is held still.
        established = seconds >= min(_ESTABLISHED_SECONDS, seconds.max() / 2)
        ranking = np.lexsort((-seconds, -motions, ~established))  # the last key counts most
        hands = [hands[index] for index in ranking[:count]]
        calmer = int(established[ranking[count:]].sum())
    return Choice(hands, len(all_hands) - len(wanted), calmer)


def _group_into_hands(tracklets: list[Tracklet], times: np.ndarray) -> list[list[_Segment]]:
    """Give each of the tracklets' segments to the hand that it fits best, or to a new hand.

    Long segments are surest, so they choose first. Once there is no room for a new hand, a segment
    joins any that it can, or is dropped.
    """
    hands: list[list[_Segment]] = []
    segments = (x for tracklet in tracklets for x in _split_at_meetings(tracklet, times))
    for segment in sorted(segments, key=lambda x: x.end - x.start, reverse=True):
        costs = [_joining_cost(segment, hand) for hand in hands]
        has_room = len(hands) < _MAX_HANDS
        if min(costs, default=np.inf) < (_NEW_HAND_COST if has_room else np.inf):
            hands[int(np.argmin(costs))].append(segment)
        elif has_room:
            hands.append([segment])
    return hands


def _merge_down_to(hands: list[list[_Segment]], count: int) -> list[list[_Segment]]:
    """Merge the cheapest pairs of hands until `count` are left, or no two can be the same hand."""
    hands = list(hands)
    while len(hands) > count:
        cost, one, other = min(
            (max(_joining_cost(segment, hands[one]) for segment in hands[other]), one, other)
            for one, other in combinations(range(len(hands)), 2)
        )
        if cost == np.inf:
            break
        hands[one] = hands[one] + hands.pop(other)
    return hands


def _side_of(hand: list[_Segment]) -> str:
    """Return "left" or "right", whichever the hand looks like for longer."""
    return "right" if sum(segment.right_vote for segment in hand) > 0 else "left"


def _detections_of(hand: list[_Segment]) -> dict[int, Detection]:
    """Return a hand's detections by frame, in order. Where segments overlap, the first counts."""
    by_frame = {frame: x for segment in hand[::-1] for frame, x in segment.detections.items()}
    return dict(sorted(by_frame.items()))


def _activity(hand: dict[int, Detection], times: np.ndarray) -> tuple[float, float]:
    """Return for how many seconds a hand is surely seen, and how far its joints move meanwhile.

    The distance is in sides of its own crop, so that a hand near the camera has no advantage.
    """
    frames = np.array([frame for frame, x in hand.items() if x.presence > SURE], int)
    steps, first_in_step = np.unique(times[frames] // _MOTION_STEP, return_index=True)
    poses = [hand[frame].image for frame in frames[first_in_step]]
    motion = 0.0
    for index in np.flatnonzero(np.diff(steps) == 1):
        before, after = poses[index : index + 2]
        move = np.abs(as_complex(after - before)).mean() / abs(hand_crop(before).across)
        motion += max(0, move - _JITTER)
    return len(steps) * _MOTION_STEP, motion


def _split_at_meetings(tracklet: Tracklet, times: np.ndarray) -> list[_Segment]:
    """Cut a tracklet into segments, with a new one from each frame in which it met another hand."""
    frames = np.array(sorted(tracklet.detections))
    segments = []
    for run in np.split(frames, np.searchsorted(frames, sorted(tracklet.meetings))):
        if detections := {int(frame): tracklet.detections[frame] for frame in run}:
            start, end = times[run[[0, -1]]]
            rightness = 2 * np.mean([x.right for x in detections.values()]) - 1  # from -1 to 1
            vote = rightness * (end - start + _VOTE_PADDING)
            segments.append(_Segment(detections, start, end, vote, bool(tracklet.meetings)))
    return segments


def _joining_cost(segment: _Segment, hand: list[_Segment]) -> float:
    """Return the cost of taking a segment for a part of a hand. Below 0 speaks for it.

    It adds a cost for looking like opposite sides to the costs of the jumps from the hand's
    segment before and to the one after. It is infinite if both are seen at the same time.
    """
    before = [x for x in hand if _precedes(x, segment)]
    after = [x for x in hand if _precedes(segment, x)]
    if len(before) + len(after) < len(hand):
        return np.inf
    votes = np.array([segment.right_vote, sum(x.right_vote for x in hand)])
    sides = np.tanh(votes / _SURE_SIDE_SECONDS)  # -1 is surely left, and 1 surely right
    cost = _OTHER_SIDE_COST * max(0, -sides.prod())
    if before:
        cost += _jump_cost(sorted(before, key=lambda x: x.end)[-1], segment)
    if after:
        cost += _jump_cost(segment, min(after, key=lambda x: x.start))
    return cost


def _precedes(early: _Segment, late: _Segment) -> bool:
    """Tell whether one segment starts and ends before another, with at most a brief overlap."""
    return early.start < late.start and early.end < min(late.start + _MAX_OVERLAP_SECONDS, late.end)


def _jump_cost(early: _Segment, late: _Segment) -> float:
    """Return the cost of one hand's getting from the end of a segment to the start of a later one.

    It is negative within the hand's reach and positive beyond, and fades with the time between
    them. It is infinite for a jump beyond the reach that takes no time.
    """
    last_crop = hand_crop(next(reversed(early.detections.values())).image)
    next_crop = hand_crop(next(iter(late.detections.values())).image)
    seconds = max(0, late.start - early.end)
    crop_side = np.sqrt(abs(last_crop.across * next_crop.across))
    reach = (_INSTANT_REACH + _UNSEEN_SPEED * seconds) * crop_side
    distance = min(abs(next_crop.centre - last_crop.centre) / reach, _MAX_DISTANCE)
    if not seconds and distance > 1:
        return np.inf
    met = early.met_another or late.met_another
    weight = _WEIGHT_AFTER_MEETING if distance < 1 and met else 1
    return weight * (distance - 1) * np.exp(-seconds / _LINK_DECAY_SECONDS)
