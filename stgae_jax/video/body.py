"""Tracking one person's pose in a video, for `track(body=True)` and `stgae lift`.

The pose is followed during the first pass, where its wrists also hint at where to search for hands.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from stgae_jax.errors import InputError
from stgae_jax.formats.recording import Recording
from stgae_jax.video.crops import Crop, as_complex
from stgae_jax.video.following import PRESENT, TIME_TOLERANCE
from stgae_jax.video.frames import Picture
from stgae_jax.video.fusion import Track
from stgae_jax.video.models import Models, Network
from stgae_jax.video.networks import BODY_JOINTS, Detection, find_body, see_body

# Among MediaPipe's pose landmarks, the left one first.
_SHOULDERS = [11, 12]
_WRISTS = [15, 16]

_MIN_VISIBILITY = 0.3  # below which a joint counts as not seen
_MIN_RUN_SECONDS = 0.5  # the detector also takes an arm for a person, but not for this long
_CROP_LAG_SECONDS = 0.1  # the time constant with which the crop follows the person
_SEARCH_INTERVAL = 0.1  # seconds between runs of the detector, while no person is followed
_HAND_VIEW_SIDE = 2.0  # shoulder widths: the view around a wrist in which to search for a hand
_MIN_HAND_VIEW_SIDE = 0.25  # of the body's crop, since shoulders seen from the side have no width
_ON_WRIST_DISTANCE = 0.6  # shoulder widths within which a hand is on a wrist
_MAX_ABSENT_SHARE = 0.2  # of the frames: if the person is missing in more, the user is told


class BodyFollower:
    """A tracker of one person's pose. `push` each frame, then call `track`."""

    def __init__(self, models: Models) -> None:
        self._detector = Network(models["pose_detection"])
        self._landmark_network = Network(models["pose_landmark_full"])
        self._crop: Crop | None = None  # None while no person is followed
        self._last_time = -np.inf
        self._detections = dict[int, Detection]()

    def push(self, frame: int, picture: Picture) -> list[Crop]:
        """Follow the person into the next frame, and return a view around each visible wrist."""
        waited = picture.time - self._last_time
        if self._crop is None and waited < TIME_TOLERANCE * _SEARCH_INTERVAL:
            return []
        crop = self._crop or find_body(self._detector, picture)
        self._last_time = picture.time
        self._crop = None
        if crop is None:
            return []
        detection, presence, next_crop = see_body(self._landmark_network, picture, crop)
        if presence < PRESENT:
            return []
        self._detections[frame] = detection
        gain = 1 - np.exp(-waited / _CROP_LAG_SECONDS)
        self._crop = Crop(
            *(old + gain * (new - old) for old, new in zip(crop, next_crop, strict=True))
        )

        positions = as_complex(detection.image)
        shoulder_width = abs(np.diff(positions[_SHOULDERS])[0])
        side = max(_HAND_VIEW_SIDE * shoulder_width, _MIN_HAND_VIEW_SIDE * abs(crop.across))
        visible_wrists = (x for x in _WRISTS if detection.presence[x] > _MIN_VISIBILITY)
        return [Crop(positions[wrist], side) for wrist in visible_wrists]

    def track(self, frame_count: int, fps: float) -> Track:
        """Return the pose in all frames, with NaN for hidden joints and for brief detections."""
        image = np.full((frame_count, BODY_JOINTS, 3), np.nan, np.float32)
        world = image.copy()
        confidence = np.full((frame_count, BODY_JOINTS), np.nan, np.float32)
        seen = np.fromiter(self._detections, int)
        for run in np.split(seen, np.flatnonzero(np.diff(seen) > 1) + 1):
            if len(run) < min(_MIN_RUN_SECONDS * fps, frame_count / 2):
                continue
            for frame in run:
                detection = self._detections[frame]
                visible = detection.presence > _MIN_VISIBILITY
                image[frame, visible] = detection.image[visible]
                world[frame, visible] = detection.world[visible]
                confidence[frame, visible] = detection.presence[visible]
        return Track(image, world, confidence)


def as_holistic(recording: Recording, body: Track) -> Recording:
    """Arrange a tracked person as MediaPipe Holistic would, which is what `stgae lift` takes.

    Args:
        recording: tracked hands, and the body as its last part.
        body: that body's track.

    Returns:
        The recording with the body in metres, and with only the hands that are on its wrists. Each
        is named for its wrist, whichever side it looks like, and stays in pixels.

    Raises:
        InputError: if no person was seen, or no hand is ever on a wrist.
    """
    if np.isnan(body.confidence).all():
        raise InputError(
            "No person's face and shoulders were found. For hands alone, use stgae fit."
        )
    *hands, pose = recording.parts
    hand_wrists = np.stack([as_complex(recording.joints[:, hand.points[0]]) for hand in hands], 1)
    positions = as_complex(body.image)
    shoulder_width = np.abs(np.diff(positions[:, _SHOULDERS]))[..., None]
    distances = np.abs(hand_wrists[:, None] - positions[:, _WRISTS, None])  # (T, 2, hands)
    frames_on_wrist = (distances < _ON_WRIST_DISTANCE * shoulder_width).sum(0)
    parts = [pose]
    for side, hand in zip(*linear_sum_assignment(frames_on_wrist, maximize=True), strict=True):
        if frames_on_wrist[side, hand]:
            parts.append(replace(hands[hand], name=("left hand", "right hand")[side]))
    if len(parts) == 1:
        raise InputError(
            "No hand was found on the person's wrists. For hands alone, use stgae fit."
        )
    joints = recording.joints.copy()
    joints[:, pose.points] = body.world
    notes = recording.notes[1:]  # the first says that all points are pixels
    if (absent := np.isnan(body.confidence).all(1).mean()) > _MAX_ABSENT_SHARE:
        notes += (f"The arms are guesses in {absent:.0%} of the frames. Is the face in view?",)
    return replace(recording, joints=joints, parts=tuple(parts), notes=notes)
