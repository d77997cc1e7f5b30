"""`Tracker`, which turns a camera's pictures into hands as they arrive.

This module loads without the `video` extra, so that it can tell the user to install that.
"""

from collections import deque
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import numpy as np

from stgae_jax.errors import InputError, check_number
from stgae_jax.formats.files import MAX_PIXELS
from stgae_jax.kinematics.anatomy import HAND_LENGTH, RELAXED
from stgae_jax.kinematics.forward import forward_kinematics
from stgae_jax.methods.depth.placing import checked_placing
from stgae_jax.models.weights import open_model
from stgae_jax.motion.clock import FPS_RANGE, USUAL_FPS
from stgae_jax.system import PathLike
from stgae_jax.video.api import check_extra, checked_hand_count
from stgae_jax.video.camera import Camera

if TYPE_CHECKING:
    from stgae_jax.tracker.estimating import Estimator, Person, TrackedHand
    from stgae_jax.video.frames import Picture
    from stgae_jax.video.live import LiveTrack

_SETTLING_SECONDS = 0.8  # of being seen, after which a hand's side and shape stay
_BRIDGED_SECONDS = 0.2  # for which a lost hand is still shown
_SUREST_LOOK = 0.98  # the most that one picture can say of a hand's side
_RETURNING_ODDS = 2.0  # the log-odds that a new hand is the one that is away, and not another
_RATE_FRAMES = 9  # over which the frame rate is the median
_NOT_SECONDS = 4.0  # a step in time this long, three times in a row, is in another unit
_SMALLEST_SIDE = 16  # pixels


@dataclass(eq=False)
class _Followed:
    """What the tracker holds for one track."""

    estimator: "Estimator"
    right_odds: float  # the log-odds of a right hand
    person: "Person | None" = None
    seconds_seen: float = 0.0


class Tracker:
    """Track the hands in a camera's pictures as they arrive, from the past alone.

    It finds and follows the hands, corrects their depth, cleans their motion and fits the physical
    hand. A hand's side and size settle within a second. Making a tracker takes some seconds, and no
    `push` waits for that. Use it from one thread at a time. It needs the `video` extra.

    Args:
        hands: the most hands to follow at once.
        fov: the camera's view across the picture's longer side, in degrees. None takes 65.
        hand_length: from the wrist to the middle fingertip, in cm. None takes an adult's 18.5.
        mirrored: the pictures are mirror images. They are flipped back first, and all results
            refer to the flipped picture.
        models: for a machine that is offline, as in `track`.

    Raises:
        InputError: if an option is out of range, or MediaPipe's models cannot be had.

    Examples:
        >>> import stgae_jax as sj
        >>> tracker = sj.Tracker(hands=2)  # doctest: +SKIP
        >>> for hand in tracker.push(picture, seconds):  # doctest: +SKIP
        ...     print(hand.side, hand.joints[8], hand.angles)
    """

    def __init__(
        self,
        hands: int = 2,
        fov: float | None = None,
        hand_length: float | None = None,
        mirrored: bool = False,
        *,
        models: PathLike | None = None,
    ) -> None:
        count = checked_hand_count(0 if hands is None else hands)
        placing = checked_placing(fov, hand_length, correct_depth=True, model="depth")
        check_extra()
        from stgae_jax.video.live import LiveFollower
        from stgae_jax.video.models import find_models

        assert count
        self._follower = LiveFollower(find_models(models), count)
        self._fov, self._mirrored = placing.fov, bool(mirrored)
        self._length = placing.hand_length or HAND_LENGTH / 10
        prior = open_model("depth")
        self._prior = prior._replace(variables=jax.device_put(prior.variables))
        self._followed: dict[LiveTrack, _Followed] = {}
        self._people: dict[str, Person] = {}
        self._seconds_seen: dict[str, float] = {}  # by name
        self._last_places: dict[str, complex] = {}  # likewise, in pixels
        self._time: float | None = None
        self._steps = deque[float](maxlen=_RATE_FRAMES)
        self._size = np.zeros(2)
        self._compile()

    def push(self, picture: np.ndarray, seconds: float) -> "list[TrackedHand]":
        """Take in one picture, and return the hands in it, the left ones first.

        Args:
            picture: (height, width, 3) uint8 RGB. OpenCV's cameras give BGR: pass `x[..., ::-1]`.
            seconds: when it was taken, on any clock. Frames may be uneven, or dropped.

        Returns:
            For each hand its `name`, its `side`, its (21, 3) `landmarks` in pixels, its (21, 3)
            `joints` in cm about the camera, which looks along -Z with Y up, its (21,) `angles` in
            radians as those of a `Hand`, and whether it is `filled` in during a brief loss.

        Raises:
            InputError: if the picture's type or shape is wrong, or the time goes backwards. The
                picture is left out, and the tracker goes on.
        """
        frame = self._checked_picture(picture, seconds)
        step = self._advance_clock(frame.time)
        fps = float(np.clip(1 / np.median(self._steps), *FPS_RANGE)) if self._steps else USUAL_FPS
        if not np.array_equal(frame.size, self._size):
            self._size = frame.size
            self._follower.forget()
        tracks = self._follower.push(frame)
        self._followed = {x: self._followed[x] for x in tracks if x in self._followed}
        for track in tracks:
            if track not in self._followed:
                self._followed[track] = self._start(fps)
        camera = Camera.of_picture(frame.size, self._fov)
        # Those in view come first, since one of them may turn out to be a hand that was lost.
        tracks = sorted(tracks, key=lambda track: not track.detection)
        hands = [self._estimate(x, camera, frame.time, step or 1 / fps, fps) for x in tracks]
        return sorted(filter(None, hands), key=lambda hand: hand.name)

    def _checked_picture(self, picture: np.ndarray, seconds: float) -> "Picture":
        """Check a user's picture and time, and return them in the form that tracking takes."""
        from stgae_jax.video.frames import Picture

        wanted = "A picture must be a (height, width, 3) array of uint8 RGB"
        if not isinstance(picture, np.ndarray):
            raise InputError(f"{wanted}, not {type(picture).__name__}.")
        if picture.dtype != np.uint8 or picture.ndim != 3 or picture.shape[2] != 3:
            raise InputError(f"{wanted}, not {picture.shape} of {picture.dtype}.")
        height, width, _ = picture.shape
        if min(height, width) < _SMALLEST_SIDE or height * width > MAX_PIXELS:
            raise InputError(
                f"A picture of {width:,} by {height:,} pixels is too small or too large."
            )
        to_pixels = np.array([[-1.0, 0, width], [0, 1, 0]]) if self._mirrored else np.eye(2, 3)
        time = check_number("seconds", seconds, -np.inf)
        return Picture(
            np.ascontiguousarray(picture), np.array([width, height], float), to_pixels, time
        )

    def _advance_clock(self, time: float) -> float:
        """Move the clock on, and return the seconds since the picture before, or 0."""
        step = 0.0 if self._time is None else time - self._time
        if step < 0:
            raise InputError(
                f"The time goes backwards, from {self._time:.3f} to {time:.3f} seconds. Use "
                "time.monotonic(), or a new Tracker for another video."
            )
        last_three = [*self._steps, step][-3:]
        if len(last_three) == 3 and min(last_three) >= _NOT_SECONDS:
            self._time = time  # so that a true pace is taken again, if these were only pauses
            raise InputError(f"The time rises in steps of {step:.3g}. It must be in seconds.")
        if step > 0:
            self._steps.append(step)
        self._time = time
        return step

    def _start(self, fps: float) -> _Followed:
        """Begin a track. It is likelier to be a hand that is away than one never seen before."""
        from stgae_jax.tracker.estimating import Estimator

        away = {person.side for person in self._free_people(None)}
        return _Followed(Estimator(fps), _RETURNING_ODDS * (("right" in away) - ("left" in away)))

    def _free_people(self, own: _Followed | None) -> "list[Person]":
        """Return the known hands that no track in view has, other than `own`."""
        in_view = (x for track, x in self._followed.items() if track.detection and x is not own)
        taken = {x.person.name for x in in_view if x.person}
        return [person for name, person in self._people.items() if name not in taken]

    def _identify(self, followed: _Followed, place: complex) -> "Person":
        """Return the free hand of the track's side that was lost nearest to it, or a new hand."""
        from stgae_jax.tracker.estimating import Person

        side = "right" if followed.right_odds > 0 else "left"
        if followed.person and followed.person.side == side:
            return followed.person
        if followed.person and self._seconds_seen[followed.person.name] < _SETTLING_SECONDS:
            del self._people[followed.person.name]  # it was a mistake, and no hand of its own
        if free := [person for person in self._free_people(followed) if person.side == side]:
            person = min(free, key=lambda person: abs(self._last_places[person.name] - place))
            for other in self._followed.values():
                if other.person is person:  # the hand was lost there, and has turned up here
                    other.person, other.seconds_seen = None, 0
            return person
        names = (f"{side} hand" + f" {k}" * (k > 1) for k in range(1, len(self._people) + 2))
        name = next(name for name in names if name not in self._people)
        self._people[name], self._seconds_seen[name] = Person.unknown(name, side, self._prior), 0
        self._last_places[name] = place
        return self._people[name]

    def _estimate(
        self, track: "LiveTrack", camera: Camera, time: float, step: float, fps: float
    ) -> "TrackedHand | None":
        """Take one track through the next picture, and return its hand unless that is not shown."""
        from stgae_jax.tracker.estimating import TrackedHand

        followed, detection = self._followed[track], track.detection
        if detection and followed.seconds_seen < _SETTLING_SECONDS:
            look = np.clip(detection.right, 1 - _SUREST_LOOK, _SUREST_LOOK)
            followed.right_odds += np.log(look / (1 - look))
            followed.person = self._identify(followed, track.crop.centre)
        if not (person := followed.person):
            return None
        landmarks = followed.estimator.clean(
            person, detection.image if detection else None, time, fps, track.is_new
        )
        if landmarks is None or time - track.time > _BRIDGED_SECONDS:
            return None
        learn = bool(detection) and self._seconds_seen[person.name] < _SETTLING_SECONDS
        joints, angles = followed.estimator.placed(person, landmarks, camera, self._length, learn)
        if detection:
            seen = min(max(step, 1 / FPS_RANGE[1]), 1 / fps)
            followed.seconds_seen += seen
            self._seconds_seen[person.name] += seen
            self._last_places[person.name] = track.crop.centre
        landmarks = landmarks.astype(np.float32)
        return TrackedHand(person.name, person.side, landmarks, joints, angles, not detection)

    def _compile(self) -> None:
        """Take a made-up hand through every program, so that no real frame waits for one."""
        from stgae_jax.tracker.estimating import Estimator, Person

        camera = Camera.of_picture(np.array([640.0, 480]), None)
        detected = (forward_kinematics(RELAXED).points + np.append(camera.size / 2, 0)).astype(
            np.float32
        )
        estimator, person = Estimator(USUAL_FPS), Person.unknown("", "left", self._prior)
        for frame in range(2):
            landmarks = estimator.clean(person, detected, frame / USUAL_FPS, USUAL_FPS, not frame)
            assert landmarks is not None
            estimator.placed(person, landmarks, camera, self._length, learn=True)
