"""The first pass over a video: find hands, and follow each forwards and backwards in time.

The palm detector finds a hand, and the lite landmark network follows it from picture to picture.
Frames are skipped while the hands hardly move. The result is tracklets, which `identities` joins
into hands. Distances are in crop sides, about two palm lengths, so a hand's size does not matter.
"""

from collections import deque
from dataclasses import dataclass, field
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from stgae_jax.video.crops import Crop, as_complex, extract_crop
from stgae_jax.video.frames import Picture
from stgae_jax.video.models import Models, Network
from stgae_jax.video.networks import Detection, detect_landmarks, find_palms, hand_crop, whole_view

PRESENT = 0.5
"""The presence above which a landmark network is taken to have found something."""

SURE = 0.8
"""A presence that false detections seldom reach."""

TIME_TOLERANCE = 0.99
"""The share of an interval after which it counts as over, since time stamps are rounded."""

_MIN_PALM_SCORE = 0.4  # below MediaPipe's 0.5, since a whole track is judged later
_URGENT_SEARCH_INTERVAL = 0.1  # seconds between palm searches, with no hand or one just lost
_ROUTINE_SEARCH_INTERVAL = 0.6  # seconds between them otherwise
_LOST_SECONDS = 1.0  # for which a lost hand is searched for urgently
_LOST_VIEW_SIDE = 2.5  # crop sides: the view in which it is searched for
_MAX_SKIP_SECONDS = 0.09  # after which a frame is processed, however calm the hands are
_MAX_SKIP_DISTANCE = 0.05  # crop sides that a hand may be expected to move in skipped frames
_HISTORY = 48  # processed pictures that are kept, to follow a new hand backwards
_SAME_HAND_DISTANCE = 0.13  # crop sides between the joints of two detections of one hand
_SAME_PALM_DISTANCE = 0.25  # crop sides between the centres of two crops of one hand
_MOMENTUM = 0.6  # the share of its last velocity at which a crop is moved on

_MAX_TILE_SHARE = 0.6  # of the picture's longer side
_TILES_PER_SIDE = 1.5  # tiles start at most 1 / 1.5 of a side apart, so a third overlaps
_TILE_TOLERANCE = 0.01  # tiles: a picture that needs only this much more gets no further one


@dataclass(eq=False)
class Tracklet:
    """One hand, for as long as it was found in every picture that was processed."""

    detections: dict[int, Detection] = field(default_factory=dict)  # by frame
    # The frames in which it met another hand, and may have become that one.
    meetings: list[int] = field(default_factory=list)


class _TrackState(NamedTuple):
    """The latest detection of a tracklet that is being followed, and how the hand moves there."""

    tracklet: Tracklet
    detection: Detection
    crop: Crop
    time: float  # seconds
    velocity: complex  # of the crop's centre, in pixels a second
    speed: float  # of the joints, in crop sides a second

    def predicted_crop(self, time: float) -> Crop:
        """Return the crop in which the hand is expected at a later or an earlier time."""
        shift = _MOMENTUM * (time - self.time) * self.velocity
        return Crop(self.crop.centre + shift, self.crop.across)

    def updated(self, detection: Detection, time: float) -> "_TrackState":
        """Return the state at a new detection, with the velocity and speed that led to it."""
        crop = hand_crop(detection.image)
        seconds = time - self.time
        velocity = (crop.centre - self.crop.centre) / seconds
        speed = _joint_distance(detection, self.detection) / abs(seconds)
        return _TrackState(self.tracklet, detection, crop, time, velocity, speed)


class HandFollower:
    """A tracker of up to `max_hands` hands at once. `push` each frame, then read `tracklets`."""

    def __init__(self, models: Models, max_hands: int) -> None:
        self._palm_detector = Network(models["palm_detection_full"])
        self._lite = Network(models["hand_landmark_lite"])
        self._full = Network(models["hand_landmark_full"])
        self._max_hands = max_hands
        self._last_search_time = -np.inf
        self._search_count = 0
        self._history = deque[tuple[int, Picture]](maxlen=_HISTORY)
        self._active = list[_TrackState]()
        self._lost = list[_TrackState]()  # the most recently lost is last
        self.tracklets = list[Tracklet]()

    def push(self, frame: int, picture: Picture, hints: list[Crop], last: bool) -> None:
        """Follow the known hands into the next frame, and search for new ones when that is due.

        The frame is skipped if the last processed one is recent and all hands move slowly.

        Args:
            frame: the picture's number in the video.
            picture: the frame itself.
            hints: views in which a hand is likely, such as those around a body's wrists.
            last: whether the video ends here. That frame is never skipped, and always searched.
        """
        now = picture.time
        waited = now - self._history[-1][1].time if self._history else np.inf
        calm = all(state.speed * waited < _MAX_SKIP_DISTANCE for state in self._active)
        if waited < _MAX_SKIP_SECONDS and calm and not last:
            return
        self._history.append((frame, picture))
        self._lost = [state for state in self._lost if now - state.time < _LOST_SECONDS]
        self._follow_forwards(frame, picture)

        urgent = self._lost or not self._active
        interval = _URGENT_SEARCH_INTERVAL if urgent else _ROUTINE_SEARCH_INTERVAL
        if last or now - self._last_search_time > TIME_TOLERANCE * interval:
            self._last_search_time = now
            for view in self._search_views(picture, hints, thorough=last or frame == 0):
                if len(self._active) < self._max_hands:
                    for crop in find_palms(self._palm_detector, picture, view, _MIN_PALM_SCORE):
                        self._start_tracklet(frame, picture, crop)

    def _search_views(self, picture: Picture, hints: list[Crop], thorough: bool) -> list[Crop]:
        """Choose the views in which to search for palms: the whole picture, then closer ones.

        The detector sees 192 pixels a side, so it finds a small hand only from closer up. A
        thorough search takes the hints and every tile. Any other takes the hints, or else the
        place where a hand was last lost, or else the next tile in turn.
        """
        self._search_count += 1
        views = tiles(picture)
        if thorough:
            closer = hints + views
        elif hints:
            closer = hints
        elif self._lost:
            crop = self._lost[-1].crop
            closer = [Crop(crop.centre, _LOST_VIEW_SIDE * abs(crop.across))]
        else:
            closer = [views[self._search_count % len(views)]]
        return [whole_view(picture), *closer]

    def _follow_forwards(self, frame: int, picture: Picture) -> None:
        """Extend each active tracklet to this frame, or mark it as lost.

        If two land on the same hand, the older keeps it and records a meeting. The newer is lost.
        """
        found = {
            state.tracklet: self._detect(picture, state.predicted_crop(picture.time))
            for state in self._active
        }
        for older, newer in combinations(found, 2):
            if same_hand(found[older], found[newer]):
                older.meetings.append(frame)
                found[newer] = None
        still_active = []
        for state in self._active:
            if detection := found[state.tracklet]:
                state.tracklet.detections[frame] = detection
                still_active.append(state.updated(detection, picture.time))
            else:
                self._lost.append(state)
        self._active = still_active

    def _start_tracklet(self, frame: int, picture: Picture, palm_crop: Crop) -> None:
        """Start a tracklet at a detected palm, if it is a real hand that is not followed yet."""
        already_followed = any(is_on_hand(palm_crop, state.crop) for state in self._active)
        if len(self._active) == self._max_hands or already_followed:
            return
        # A palm's crop is rough. A real hand is found again in the crop of its own landmarks.
        rough = self._detect(picture, palm_crop)
        found = self._detect(picture, hand_crop(rough.image)) if rough else None
        if not found or any(same_hand(found, state.detection) for state in self._active):
            return
        tracklet = Tracklet({frame: found})
        # Its speed is not known yet. An infinite one keeps the next frame from being skipped.
        state = _TrackState(
            tracklet, found, hand_crop(found.image), picture.time, velocity=0, speed=np.inf
        )
        self._follow_backwards(state)
        self._active.append(state)
        self.tracklets.append(tracklet)
        self._lost = self._lost[:-1]  # one hand fewer is missing

    def _follow_backwards(self, state: _TrackState) -> None:
        """Extend a new tracklet back through the kept pictures, the latest first.

        It stops where the hand is not found, where a frame has the most hands already, or where
        the hand belongs to another tracklet, which then records a meeting.
        """
        earlier = list(self._history)[:-1]
        for frame, picture in reversed(earlier):
            others = [tracklet for tracklet in self.tracklets if frame in tracklet.detections]
            if len(others) >= self._max_hands:
                return
            found = self._detect(picture, state.predicted_crop(picture.time))
            if not found:
                return
            for other in others:
                if same_hand(found, other.detections[frame]):
                    other.meetings.append(frame + 1)
                    return
            state.tracklet.detections[frame] = found
            state = state.updated(found, picture.time)

    def _detect(self, picture: Picture, crop: Crop) -> Detection | None:
        """Return the hand in a crop, or None. The full network runs only if the lite one fails."""
        square = extract_crop(picture, crop, self._lite.side)
        for network in (self._lite, self._full):
            detection = detect_landmarks(network, square, crop)
            if detection.presence > PRESENT:
                return detection
        return None


def _joint_distance(one: Detection, other: Detection) -> float:
    """Return the mean 2D distance between two hands' joints, in sides of the larger crop."""
    side = max(abs(hand_crop(detection.image).across) for detection in (one, other))
    return float(np.abs(as_complex(one.image - other.image)).mean() / side)


def is_on_hand(palm_crop: Crop, crop: Crop) -> bool:
    """Tell whether a detected palm belongs to the hand that is followed in `crop`."""
    return abs(crop.centre - palm_crop.centre) < _SAME_PALM_DISTANCE * abs(crop.across)


def same_hand(one: Detection | None, other: Detection | None) -> bool:
    """Tell whether both detections exist, and lie so close that they show the same hand."""
    if one is None or other is None:
        return False
    return _joint_distance(one, other) < _SAME_HAND_DISTANCE


def tiles(picture: Picture) -> list[Crop]:
    """Cover a picture with upright squares that overlap by a third or more."""
    side = min(picture.size.min(), _MAX_TILE_SHARE * picture.size.max())
    beyond_first = picture.size / side - 1  # in sides, along x and along y
    counts = 1 + np.ceil(_TILES_PER_SIDE * beyond_first - _TILE_TOLERANCE).astype(int)
    xs, ys = (
        np.linspace(side / 2, length - side / 2, count)
        for length, count in zip(picture.size, counts, strict=True)
    )
    return [Crop(complex(x, y), side) for x, y in product(xs, ys)]
