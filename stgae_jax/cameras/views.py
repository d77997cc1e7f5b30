"""What one camera saw: its hands' landmarks in pixels, which can be sampled at any time."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.recording import Recording, timeline
from stgae_jax.kinematics.anatomy import POINTS, STANDARD
from stgae_jax.motion.image_landmarks import is_in_pixels, is_in_space
from stgae_jax.pipeline.prepare import identify
from stgae_jax.pipeline.recordings import clips_of

_WRIST_SHIFT = np.array([0, 10, 0])  # mm by which trackers put the wrist further down the arm
USUAL_BONES = np.column_stack(
    [np.linalg.norm(STANDARD.knuckles + _WRIST_SHIFT, axis=-1), STANDARD.lengths]
).ravel()
"""The (20,) lengths in mm of the bones that a tracker finds in the standard hand."""

_UNSHORTENED = 0.8  # bones above this quantile of apparent size lie about in the picture's plane
_EDGE = 0.03  # of the picture's side, within which a joint is at its edge
_FEWEST_INSIDE = 17  # joints that a hand at the edge must have in the picture
_LONGEST_STEP = 2.5  # frames: nothing is interpolated between two that are further apart
_REACH = 0.55  # frames, by which a landmark is extrapolated into a gap or beyond an end


@dataclass(frozen=True, eq=False)
class View:
    """The hands that one camera saw.

    Attributes:
        path: the video or file.
        times: (T,) rising seconds since its first frame.
        fps: its usual frames per second.
        landmarks: (T, H, 21, 3) pixels, and NaN where not seen. z is the tracker's guess of the
            depth behind the wrist, or 0.
        labels: (H,) 1 for a hand that our tracker took for a right one, -1 for a left, or 0.
        size: the picture's width and height, if known.
    """

    path: Path
    times: np.ndarray
    fps: float
    landmarks: np.ndarray
    labels: np.ndarray
    size: np.ndarray | None

    @cached_property
    def velocities(self) -> np.ndarray:
        """The landmarks' pixels a second: the mean of the steps before and after each frame."""
        intervals = np.diff(self.times)[:, None, None, None]
        steps = np.diff(self.landmarks, axis=0) / intervals
        steps[intervals.ravel() > _LONGEST_STEP / self.fps] = np.nan
        unknown = np.full_like(self.landmarks[:1], np.nan)
        both = np.stack([np.concatenate([unknown, steps]), np.concatenate([steps, unknown])])
        return np.nansum(both, 0) / np.maximum(np.isfinite(both).sum(0), 1)

    def at(self, times: np.ndarray) -> np.ndarray:
        """Return the (K, H, 21, 3) landmarks at K times, on a cubic through the frames around."""
        after = np.searchsorted(self.times, times).clip(1, len(self.times) - 1)
        since, until = (
            x[:, None, None, None]
            for x in (times - self.times[after - 1], self.times[after] - times)
        )
        start, end = self.landmarks[after - 1], self.landmarks[after]
        onwards = start + since * self.velocities[after - 1]
        backwards = end - until * self.velocities[after]
        # Hermite's cubic, written as a blend of each end with its own tangent.
        s = since / (since + until)
        between = (1 - s) ** 2 * (onwards + 2 * s * start) + s**2 * (backwards + 2 * (1 - s) * end)
        is_inside = (s >= 0) & (s <= 1) & (since + until <= _LONGEST_STEP / self.fps)
        is_near = np.minimum(np.abs(since), np.abs(until)) <= _REACH / self.fps
        beside = np.where(is_near, np.where(s < 0.5, onwards, backwards), np.nan)
        return np.where(is_inside & np.isfinite(between), between, beside)


def view_of(recording: Recording, size: np.ndarray | None) -> View:
    """Return the hands of a recording as a view. `size` is the picture's, if the file lacks it.

    Raises:
        InputError: if it has no hand in a picture's coordinates, or its rate is not known.
    """
    path = recording.origin.path
    parts = [
        part
        for part in recording.parts
        if part.skeleton.parents == POINTS.parents
        and np.isfinite(recording.joints[:, part.points]).any()
    ]
    times = timeline(recording)
    if not parts:
        raise InputError(f"{path} has no hand of 21 points, as MediaPipe and OpenPose give.")
    if times is None or recording.fps is None:
        raise InputError(f"The frame rate of {path} is not known: give --fps.")
    if len(times) < 2:
        raise InputError(f"{path} has only one frame.")
    hands = recording.joints[:, [part.points for part in parts]].astype(float)
    is_3d_file = not (recording.planar or recording.from_video)
    if is_3d_file and (recording.unit or is_in_space(hands[:, 0])):
        raise InputError(f"{path} holds points in space. Give each camera's own landmarks.")
    if recording.picture_size:
        size = np.array(recording.picture_size, float)
    first = hands[:, 0]
    if not is_in_pixels(np.stack([np.fmin.reduce(first, 1), np.fmax.reduce(first, 1)], 1)):
        if size is None:
            raise InputError(
                f"{path} is in shares of the picture's width and height. Give --picture-size."
            )
        hands *= size[[0, 1, 0]]
    if size is not None:
        hands[_mostly_outside(hands[..., :2] / size)] = np.nan
        if np.isnan(hands).all():
            raise InputError(
                f"The hands of {path} lie outside a picture of {size[0]:.0f} by {size[1]:.0f}. "
                "Give the true --picture-size."
            )
    labels = np.array([("right" in x.name) - ("left" in x.name) for x in parts])
    if not recording.identities_known:
        slots, duplicates = identify(hands, clips_of(recording))
        hands[duplicates] = np.nan
        hands = np.take_along_axis(hands, slots[..., None, None], 1)
        labels = 0 * labels  # some programs take the picture for a mirror image
    return View(path, times - times[0], recording.fps, hands, labels, size)


def _mostly_outside(hands: np.ndarray) -> np.ndarray:
    """Mark the (T, H, 21, 2) hands, in shares of the picture, of which its edge cuts off too much.

    A tracker makes up the pose of such a hand, and errs even in the joints that it can see.
    """
    from_edge = np.minimum(hands, 1 - hands).min(-1)
    return (from_edge < _EDGE).any(-1) & ((from_edge > 0).sum(-1) < _FEWEST_INSIDE)


def bone_lengths(hands: np.ndarray) -> np.ndarray:
    """Return the (..., 20) lengths of the bones of (..., 21, 2) or (..., 21, 3) hands."""
    bones = hands[..., 1:, :] - hands[..., POINTS.parents[1:], :]
    return np.sqrt(np.einsum("...i,...i", bones, bones))


def apparent_size(hands: np.ndarray) -> np.ndarray:
    """Return how long a standard hand's millimetre looks in (..., 21, 2) hands, in their unit."""
    return known_quantile(bone_lengths(hands) / USUAL_BONES, _UNSHORTENED)


def known_quantile(values: np.ndarray, share: float = 0.5) -> np.ndarray:
    """Return a quantile along the last axis, leaving out NaN. NumPy's own goes row by row."""
    last = np.maximum(np.sum(~np.isnan(values), -1, keepdims=True) - 1, 0)
    return np.take_along_axis(np.sort(values), np.round(share * last).astype(int), -1)[..., 0]
