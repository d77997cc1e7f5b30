"""The last step of tracking: fuse one hand's `HandMeasurements` into a single track.

The disagreement of the two landmark networks estimates their noise. Where they agree, they are
believed. Where they do not, optical flow says how far a joint moved in the picture, and a joint
that rests in the picture is taken to rest in depth too. Each joint's path x is the least-squares
fit to measured values and measured steps, which minimises

    Σ (x[t] - value[t])² / variance[t] + Σ (x[t] - x[t - 1] - step[t])² / step_variance[t].

S is the number of frames in which the hand is seen. 2D positions are complex numbers, as in
`crops`. The constants were chosen on films with known joints.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from stgae_jax.motion.paths import most_likely_path
from stgae_jax.video.crops import as_complex, as_points
from stgae_jax.video.following import PRESENT
from stgae_jax.video.measuring import HandMeasurements


class _LandmarkNoise(NamedTuple):
    """The independent parts of a landmark's standard deviation."""

    floor: float  # crop sides
    share_of_disagreement: float


class _FlowNoise(NamedTuple):
    """The independent parts of the standard deviation of a step that flow measured."""

    floor: float  # crop sides a second
    share_of_round_trip_error: float
    share_of_flow: float
    share_of_missed_move: float


_POSITION_NOISE = _LandmarkNoise(floor=0.003, share_of_disagreement=0.8)
_DEPTH_NOISE = _LandmarkNoise(floor=0.006, share_of_disagreement=0.7)
_FLOW_NOISE = _FlowNoise(
    floor=0.02, share_of_round_trip_error=0.35, share_of_flow=0.4, share_of_missed_move=0.4
)
_DEPTH_SPEED_AT_REST = 0.03  # crop sides a second by which a resting joint's depth may change
_DEPTH_SPEED_SHARE = 0.5  # of its speed in the picture, by which a moving joint's may

_LITE_WEIGHT = 0.25  # more would help in good light, but the lite network's depth fails in poor
_OTHER_POSE_DISTANCE = 0.15  # crop sides between the networks at which that weight is halved
_WORLD_DEPTH_WEIGHT = 0.45  # of the world landmarks, in quick changes of depth

# Standard deviations of blurs over time.
_SHORT_SECONDS = 0.05
_MEDIUM_SECONDS = 0.15
_LONG_SECONDS = 1.0

# The disagreement has done most of its work in the fit, so it lowers the confidence only a little.
_MAX_CONFIDENCE_LOSS = 0.4
_HALF_LOSS_DISAGREEMENT = 0.02  # crop sides


class Track(NamedTuple):
    """The N landmarks of one hand or body in all T frames, with NaN where they are not seen."""

    image: np.ndarray  # (T, N, 3) pixels
    world: np.ndarray  # (T, N, 3) metres
    confidence: np.ndarray  # (T, N) from 0 to 1


class _SeenFrames(NamedTuple):
    """The S frames in which a hand is seen, and filters over time for arrays of those frames."""

    numbers: np.ndarray  # (S,) in the video
    intervals: np.ndarray  # (S, 1) seconds since the frame before, or NaN if that is not seen
    crop_side: np.ndarray  # (S, 1) pixels
    fps: float

    def blur(self, x: np.ndarray, seconds: float) -> np.ndarray:
        """Blur x over time with a Gaussian, each stretch between long gaps by itself."""
        long_gaps = np.diff(self.numbers) > _MEDIUM_SECONDS * self.fps + 1
        stretches = np.split(x, np.flatnonzero(long_gaps) + 1)
        return np.concatenate(
            [gaussian_filter1d(y, seconds * self.fps, 0, mode="nearest") for y in stretches]
        )

    def high_pass(self, x: np.ndarray) -> np.ndarray:
        """Remove from x what lasts for a second or more, such as a network's steady bias."""
        return x - self.blur(x, _LONG_SECONDS)

    def mean_square(self, pixels: np.ndarray, seconds: float) -> np.ndarray:
        """Return the running mean square of (S, 21) pixels, in squared crop sides.

        Half of each joint's result is its own, and half is the whole hand's.
        """
        of_joint = self.blur(np.abs(pixels / self.crop_side) ** 2, seconds)
        return (of_joint + of_joint.mean(1, keepdims=True)) / 2


def fuse(hand: HandMeasurements, times: np.ndarray, fps: float) -> Track:
    """Combine a hand's landmarks from both networks and its optical flow into one track.

    `times` has the seconds of all frames. The track is NaN where the full network saw no hand.
    """
    frames = np.flatnonzero(hand.full.presence > PRESENT)
    # Nothing links the two sides of a gap.
    follows_directly = np.diff(frames, prepend=-2) == 1
    intervals = np.where(follows_directly, np.diff(times[frames], prepend=0), np.nan)
    seen = _SeenFrames(frames, intervals[:, None], np.abs(hand.crops[frames, 1:]), fps)

    # Move the full network's landmarks a part of the way to the lite one's, unless that has
    # settled on another pose.
    image, world = hand.full.image[frames], hand.full.world[frames]
    image_difference = _fill_skipped(hand.lite.image[frames] - image, times[frames])
    world_difference = _fill_skipped(hand.lite.world[frames] - world, times[frames])
    distance = np.abs(as_complex(image_difference) / seen.crop_side).mean(1)[:, None, None]
    lite_weight = _LITE_WEIGHT / (1 + (distance / _OTHER_POSE_DISTANCE) ** 2)
    image = image + seen.blur(lite_weight * image_difference, _MEDIUM_SECONDS)
    world = world + seen.blur(lite_weight * world_difference, _MEDIUM_SECONDS)

    variance = seen.mean_square(seen.high_pass(as_complex(image_difference)), _MEDIUM_SECONDS)
    positions = _fuse_positions(
        seen, as_complex(image), variance, hand.flow[frames], hand.flow_error[frames]
    )
    depth = _fuse_depth(seen, image, world, image_difference[..., 2], positions)

    agreement_bonus = _MAX_CONFIDENCE_LOSS / (1 + variance / _HALF_LOSS_DISAGREEMENT**2)
    confidence = hand.full.presence[frames, None] * (1 - _MAX_CONFIDENCE_LOSS + agreement_bonus)

    def in_all_frames(values: np.ndarray) -> np.ndarray:
        result = np.full((len(times), *values.shape[1:]), np.nan, np.float32)
        result[frames] = values
        return result

    return Track(*map(in_all_frames, (as_points(positions, depth), world, confidence)))


def _fuse_positions(
    seen: _SeenFrames,
    landmarks: np.ndarray,
    variance: np.ndarray,
    flow: np.ndarray,
    flow_error: np.ndarray,
) -> np.ndarray:
    """Return the (S, 21) complex positions that best fit the landmarks and the flow between them.

    `variance` is the networks' squared disagreement in crop sides. All else is in pixels.
    """
    side = seen.crop_side
    # Jitter cancels over a few frames. What is left, beside the networks' own disagreement, is a
    # move that flow has missed, as it does when a finger passes quickly over clutter.
    nan_after_gaps = 0 * seen.intervals
    unexplained = np.diff(landmarks, axis=0, prepend=0) - flow + nan_after_gaps
    lasting = np.abs(seen.blur(np.nan_to_num(unexplained), _SHORT_SECONDS))
    missed_move = lasting**2 / side / np.sqrt(variance + 1e-5)

    landmark_variance = _sum_of_squares(
        _POSITION_NOISE.floor * side,
        _POSITION_NOISE.share_of_disagreement * (side * np.sqrt(variance)),
    )
    flow_variance = _sum_of_squares(
        _FLOW_NOISE.floor * (side * seen.intervals),
        _FLOW_NOISE.share_of_round_trip_error * flow_error,
        _FLOW_NOISE.share_of_flow * flow,
        _FLOW_NOISE.share_of_missed_move * missed_move,
    )
    return most_likely_path(landmarks, landmark_variance, flow, flow_variance)


def _fuse_depth(
    seen: _SeenFrames,
    image: np.ndarray,
    world: np.ndarray,
    depth_difference: np.ndarray,
    positions: np.ndarray,
) -> np.ndarray:
    """Return (S, 21) pixels of depth, which change slowly while a joint rests in the picture.

    Args:
        seen: the frames.
        image: (S, 21, 3) image landmarks in pixels, whose depth is the main measurement.
        world: (S, 21, 3) world landmarks in metres, whose quick changes of depth are mixed in.
        depth_difference: (S, 21) pixels: the lite network's depth, less the full one's.
        positions: (S, 21) complex pixels: the fused positions in the picture.
    """
    side = seen.crop_side
    world_depth = _pixels_per_metre(seen, image, world)[:, None] * (world[..., 2] - world[:, :1, 2])
    to_world_depth = seen.high_pass(world_depth - image[..., 2])
    between_networks = seen.mean_square(seen.high_pass(depth_difference), _MEDIUM_SECONDS)
    disagreement = np.sqrt(between_networks + seen.mean_square(to_world_depth, _MEDIUM_SECONDS))
    depth_variance = _sum_of_squares(
        _DEPTH_NOISE.floor * side, _DEPTH_NOISE.share_of_disagreement * (side * disagreement)
    )

    from_wrist = positions - positions[:, :1]
    moves = np.isfinite(seen.intervals) * np.diff(from_wrist, axis=0, prepend=0)
    step_variance = _sum_of_squares(
        _DEPTH_SPEED_AT_REST * (side * seen.intervals),
        _DEPTH_SPEED_SHARE * (side * np.sqrt(seen.mean_square(moves, _SHORT_SECONDS))),
    )
    depth = image[..., 2] + _WORLD_DEPTH_WEIGHT * to_world_depth
    return most_likely_path(depth, depth_variance, np.zeros(moves.shape), step_variance)


def _pixels_per_metre(seen: _SeenFrames, image: np.ndarray, world: np.ndarray) -> np.ndarray:
    """Return the (S,) scale that best lays the world landmarks' x and y on the image landmarks'.

    It is a least-squares fit over each frame and its neighbours.
    """
    pixels, metres = (as_complex(x - x.mean(1, keepdims=True)) for x in (image, world))
    products = (metres.conj() * pixels).real.sum(1)
    squares = (np.abs(metres) ** 2).sum(1)
    return seen.blur(products, _MEDIUM_SECONDS) / seen.blur(squares, _MEDIUM_SECONDS)


def _sum_of_squares(*deviations: np.ndarray) -> np.ndarray:
    """Return the variance of a sum of independent errors, from their real or complex sizes."""
    return np.add.reduce(np.broadcast_arrays(*(np.abs(x) ** 2 for x in deviations)))


def _fill_skipped(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Interpolate (S, 21, 3) values in the NaN frames, which the first pass skipped.

    If every frame is NaN, the result is zeros.
    """
    known = np.isfinite(values[:, 0, 0])
    if not known.any():
        return np.zeros_like(values)
    return np.apply_along_axis(lambda x: np.interp(times, times[known], x[known]), 0, values)
