"""The first pass: find hands, and follow each forwards and backwards with the small network."""

from collections import deque
from dataclasses import dataclass, field
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from stgae_jax.video.crops import Crop, as_places, cut
from stgae_jax.video.frames import Picture
from stgae_jax.video.models import Models, Network
from stgae_jax.video.networks import Sighting, find_palms, hand_crop, see_hand, whole_view

PRESENT = 0.5
SURE = 0.8  # a presence that false detections seldom reach
_LEAST_PALM = 0.4  # below MediaPipe's 0.5, since a whole track is judged later
_SEARCH_EVERY = 0.1, 0.6  # seconds: while a hand is missed, and while none is
_MISSED_FOR = 1.0  # seconds
_LOOK_EVERY = 0.09  # seconds, at the longest
_CALM = 0.05  # of a crop's side: hands that have moved less need no new look
_REMEMBERED = 48  # pictures
_SAME_HAND = 0.13  # of a crop's side: the mean distance of two sightings of one hand
_SAME_PALM = 0.25  # the same, of their crops' centres
_MOMENTUM = 0.6
_ZOOM = 2.5


@dataclass(eq=False)
class Tracklet:
    """One hand, for as long as it was found in every picture that was looked at."""

    sightings: dict[int, Sighting] = field(default_factory=dict)
    # The frames in which it met another hand, and may have become that one.
    meetings: list[int] = field(default_factory=list)


class _Lead(NamedTuple):
    """The end of a tracklet that is being followed."""

    tracklet: Tracklet
    sighting: Sighting
    crop: Crop
    time: float
    velocity: complex
    speed: float  # of the joints, in crop sides a second

    def crop_at(self, time: float) -> Crop:
        return Crop(
            self.crop.centre + _MOMENTUM * (time - self.time) * self.velocity, self.crop.across
        )

    def on_to(self, sighting: Sighting, time: float) -> "_Lead":
        crop, seconds = hand_crop(sighting.image), time - self.time
        velocity = (crop.centre - self.crop.centre) / seconds
        speed = _apart(sighting, self.sighting) / abs(seconds)
        return _Lead(self.tracklet, sighting, crop, time, velocity, speed)


class Follower:
    def __init__(self, models: Models, most: int) -> None:
        names = "palm_detection_full", "hand_landmark_lite", "hand_landmark_full"
        self._palms, self._small, self._large = (Network(models[name]) for name in names)
        self._most, self._searched, self._searches = most, -np.inf, 0
        self._past = deque[tuple[int, Picture]](maxlen=_REMEMBERED)
        self._leads, self._missed = list[_Lead](), list[_Lead]()
        self.tracklets = list[Tracklet]()

    def push(self, frame: int, picture: Picture, hints: list[Crop], last: bool) -> None:
        """`hints` are views in which a hand is likely."""
        now = picture.time
        waited = now - self._past[-1][1].time if self._past else np.inf
        calm = all(lead.speed * waited < _CALM for lead in self._leads)
        if waited < _LOOK_EVERY and calm and not last:
            return
        self._past.append((frame, picture))
        self._missed = [x for x in self._missed if now - x.time < _MISSED_FOR]
        self._follow(frame, picture)
        pause = _SEARCH_EVERY[bool(self._leads and not self._missed)]
        if last or now - self._searched > 0.99 * pause:
            self._searched = now
            for view in self._views(picture, hints, thorough=last or not frame):
                if len(self._leads) < self._most:
                    for crop in find_palms(self._palms, picture, view, _LEAST_PALM):
                        self._start(frame, picture, crop)

    def _views(self, picture: Picture, hints: list[Crop], thorough: bool) -> list[Crop]:
        """The detector sees 192 pixels a side, so it finds a small hand only from closer up."""
        near = [Crop(x.crop.centre, _ZOOM * abs(x.crop.across)) for x in self._missed[-1:]]
        tiles, self._searches = _tiles(picture), self._searches + 1
        next_tile = tiles[self._searches % len(tiles)]
        return [whole_view(picture), *(hints + tiles if thorough else hints or near or [next_tile])]

    def _follow(self, frame: int, picture: Picture) -> None:
        found = {x.tracklet: self._look(picture, x.crop_at(picture.time)) for x in self._leads}
        for older, newer in combinations(found, 2):
            if _same(found[older], found[newer]):
                older.meetings.append(frame)
                found[newer] = None
        leads, self._leads = self._leads, []
        for lead in leads:
            if sighting := found[lead.tracklet]:
                lead.tracklet.sightings[frame] = sighting
                self._leads.append(lead.on_to(sighting, picture.time))
            else:
                self._missed.append(lead)

    def _start(self, frame: int, picture: Picture, crop: Crop) -> None:
        known = (
            abs(x.crop.centre - crop.centre) < _SAME_PALM * abs(x.crop.across) for x in self._leads
        )
        if len(self._leads) == self._most or any(known):
            return
        # A palm's crop is rough. A real hand is still there in the crop that it asks for.
        rough = self._look(picture, crop)
        found = self._look(picture, hand_crop(rough.image)) if rough else None
        if not found or any(_same(found, x.sighting) for x in self._leads):
            return
        lead = _Lead(
            Tracklet({frame: found}), found, hand_crop(found.image), picture.time, 0, np.inf
        )
        self._follow_back(lead)
        self._leads.append(lead)
        self.tracklets.append(lead.tracklet)
        self._missed = self._missed[:-1]

    def _follow_back(self, lead: _Lead) -> None:
        for frame, picture in list(self._past)[-2::-1]:
            others = [x for x in self.tracklets if frame in x.sightings]
            found = len(others) < self._most and self._look(picture, lead.crop_at(picture.time))
            if not found:
                return
            for other in others:
                if _same(found, other.sightings[frame]):
                    other.meetings.append(frame + 1)
                    return
            lead.tracklet.sightings[frame], lead = found, lead.on_to(found, picture.time)

    def _look(self, picture: Picture, crop: Crop) -> Sighting | None:
        square = cut(picture, crop, self._small.side)
        sightings = (see_hand(network, square, crop) for network in (self._small, self._large))
        return next((x for x in sightings if x.presence > PRESENT), None)


def _apart(one: Sighting, other: Sighting) -> float:
    side = max(abs(hand_crop(x.image).across) for x in (one, other))
    return float(np.abs(as_places(one.image - other.image)).mean() / side)


def _same(one: Sighting | None, other: Sighting | None) -> bool:
    return one is not None and other is not None and _apart(one, other) < _SAME_HAND


def _tiles(picture: Picture) -> list[Crop]:
    """Squares that overlap by a third or more."""
    side = min(picture.size.min(), 0.6 * picture.size.max())
    counts = 1 + np.ceil(1.5 * (picture.size / side - 1) - 0.01).astype(int)
    lines = (
        np.linspace(side / 2, x - side / 2, n) for x, n in zip(picture.size, counts, strict=True)
    )
    return [Crop(complex(*centre), side) for centre in product(*lines)]
