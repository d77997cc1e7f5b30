"""Finding and following hands as pictures arrive, from the past alone.

`following` may look back and skip frames. Here each picture gets its answer at once, so the work is
spread out: while a hand is in view, a frame has at most one run of a network beside the hands' own.
"""

from dataclasses import dataclass

import numpy as np

from stgae_jax.video.crops import Crop, extract_crop
from stgae_jax.video.following import PRESENT, SURE, TIME_TOLERANCE, is_on_hand, same_hand, tiles
from stgae_jax.video.frames import Picture
from stgae_jax.video.models import Models, Network
from stgae_jax.video.networks import Detection, detect_landmarks, find_palms, hand_crop, whole_view

_MIN_PALM_SCORE = 0.4
_SEARCH_INTERVAL = 0.2  # seconds between searches for a further hand
_CLOSER_INTERVAL = 0.1  # seconds between searches from closer up, while no hand is in view
_MEMORY = 0.5  # seconds for which a lost hand's track waits for it
_REACH = 1.5  # crop sides from where it was lost, within which a hand takes its track up again
_OTHER_SIDE = 0.75  # a hand whose look differs by this much from that track's is another
_LOOK_RATE = 0.1  # the share of a track's look that each detection makes up
_MOMENTUM = 0.6  # the share of its last velocity at which a crop is moved on
_LONGEST_LEAD = 0.1  # seconds, beyond which that velocity says nothing
# A crop that follows every wobble of the landmarks feeds their jitter back to the network.
_STEADY_CHANGE = 0.1  # of a crop's side: a smaller change is followed only in part
_LEAST_FOLLOWED = 0.3


@dataclass(eq=False)
class LiveTrack:
    """One hand, from when it is found until it has been lost for a while."""

    crop: Crop
    time: float  # at which it was last seen
    look: float  # how much it has lately looked like a right hand, from 0 to 1
    detection: Detection | None = None  # in the latest picture
    velocity: complex = 0  # of the crop's centre, in pixels a second
    is_new: bool = True  # whether the latest detection came from a search

    def update(self, detection: Detection, time: float, is_new: bool) -> None:
        """Take the hand's next detection, and move the crop towards it."""
        wanted = np.array(hand_crop(detection.image))
        change = wanted - self.crop
        shares = np.clip(np.abs(change / wanted[1]) / _STEADY_CHANGE, _LEAST_FOLLOWED, 1)
        crop = Crop(*(wanted if is_new else self.crop + shares * change))
        seconds = time - self.time
        is_recent = not is_new and 0 < seconds < _LONGEST_LEAD
        self.velocity = (crop.centre - self.crop.centre) / seconds if is_recent else 0
        self.look += _LOOK_RATE * (float(detection.right) - self.look)
        self.crop, self.time, self.detection, self.is_new = crop, time, detection, is_new

    def expected_crop(self, time: float) -> Crop:
        """Return the crop in which the hand is expected at a later time."""
        lead = _MOMENTUM * min(time - self.time, _LONGEST_LEAD) * self.velocity
        return Crop(self.crop.centre + lead, self.crop.across)


class LiveFollower:
    """A tracker of up to `max_hands` hands, which answers each picture at once."""

    def __init__(self, models: Models, max_hands: int) -> None:
        self._palm_detector = Network(models["palm_detection_full"])
        self._landmarks = Network(models["hand_landmark_full"])
        self._max_hands = max_hands
        self._tracks = list[LiveTrack]()
        self._candidates = list[Crop]()  # palms that wait to be checked
        self._last_search = self._last_closer_search = -np.inf
        self._searches = 0

    def push(self, picture: Picture) -> list[LiveTrack]:
        """Return the tracks, the oldest first. One that is lost for now has no `detection`."""
        self._tracks = [x for x in self._tracks if x.detection or picture.time - x.time < _MEMORY]
        followed = [track for track in self._tracks if track.detection]
        for track in followed:
            track.detection = None
        for track in followed:
            if found := self._detect(picture, track.expected_crop(picture.time), PRESENT):
                track.update(found, picture.time, is_new=False)
        if not self._seen():
            self._search_now(picture)
        elif len(self._seen()) < self._max_hands:
            self._search_in_steps(picture)
        return self._tracks

    def forget(self) -> None:
        """Drop all tracks, as when the pictures start to show something else."""
        self._tracks, self._candidates = [], []

    def _seen(self) -> list[Detection]:
        return [track.detection for track in self._tracks if track.detection]

    def _search_now(self, picture: Picture) -> None:
        """With no hand in view, search the whole picture, where one was lost, and a closer view."""
        self._candidates = []
        for crop in find_palms(self._palm_detector, picture, whole_view(picture), _MIN_PALM_SCORE):
            self._check(picture, crop, PRESENT)
        if not self._seen() and self._tracks:
            self._check(picture, max(self._tracks, key=lambda x: x.time).crop, SURE)
        is_due = picture.time - self._last_closer_search > TIME_TOLERANCE * _CLOSER_INTERVAL
        if not self._seen() and is_due:
            self._last_closer_search = picture.time
            for crop in find_palms(
                self._palm_detector, picture, self._tile(picture), _MIN_PALM_SCORE
            ):
                self._check(picture, crop, SURE)

    def _search_in_steps(self, picture: Picture) -> None:
        """Take one step of the search for a further hand: find palms, or check one of them."""
        if self._candidates:
            self._check(picture, self._candidates.pop(0), SURE, rounds=1)
        elif picture.time - self._last_search > TIME_TOLERANCE * _SEARCH_INTERVAL:
            # The detector finds a small hand only from closer up, so the two kinds take turns.
            is_whole_turn = self._last_search <= self._last_closer_search
            self._last_search = picture.time
            if not is_whole_turn:
                self._last_closer_search = picture.time
            view = whole_view(picture) if is_whole_turn else self._tile(picture)
            palms = find_palms(self._palm_detector, picture, view, _MIN_PALM_SCORE)
            self._candidates = [x for x in palms if not self._is_followed(x)][: self._max_hands]

    def _tile(self, picture: Picture) -> Crop:
        """Return the next of the closer views that cover the picture."""
        self._searches += 1
        views = tiles(picture)
        return views[self._searches % len(views)]

    def _is_followed(self, crop: Crop) -> bool:
        return any(is_on_hand(crop, x.crop) for x in self._tracks if x.detection)

    def _check(self, picture: Picture, crop: Crop, least_presence: float, rounds: int = 2) -> None:
        """Look for a hand in a rough crop, and give it the lost track near it, or a new one."""
        if len(self._seen()) == self._max_hands or self._is_followed(crop):
            return
        for left in reversed(range(rounds)):
            if not (found := self._detect(picture, crop, PRESENT if left else least_presence)):
                return
            crop = hand_crop(found.image)
        assert found
        lost = [track for track in self._tracks if not track.detection]
        distances = [
            abs((x.crop.centre - crop.centre) / crop.across)
            if abs(x.look - found.right) < _OTHER_SIDE
            else np.inf
            for x in lost
        ]
        if min(distances, default=np.inf) < _REACH:
            track = lost[int(np.argmin(distances))]
        else:
            if len(self._tracks) == self._max_hands:
                self._tracks.remove(min(lost, key=lambda x: x.time))
            self._tracks.append(track := LiveTrack(crop, picture.time, float(found.right)))
        track.update(found, picture.time, is_new=True)

    def _detect(self, picture: Picture, crop: Crop, least_presence: float) -> Detection | None:
        """Return the hand in a crop, or None if there is none, or only one that is followed."""
        square = extract_crop(picture, crop, self._landmarks.side)
        found = detect_landmarks(self._landmarks, square, crop)
        is_taken = any(same_hand(found, other) for other in self._seen())
        return found if found.presence > least_presence and not is_taken else None
