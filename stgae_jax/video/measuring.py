"""The second pass over a video: measure each chosen hand's landmarks and optical flow.

The first pass tells roughly where each hand is. Its crops are smoothed over time, the full landmark
network runs on them in every frame, and optical flow measures each joint's move from one crop to
the next. `fusion` combines the results. 2D positions are complex numbers, as in `crops`.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from queue import SimpleQueue
from typing import NamedTuple

import cv2
import numpy as np
from scipy.ndimage import gaussian_filter1d

from stgae_jax.video.crops import Crop, as_complex, extract_crop
from stgae_jax.video.frames import Picture
from stgae_jax.video.models import Models, Network
from stgae_jax.video.networks import Detection, detect_landmarks, hand_crop


class _Smoothing(NamedTuple):
    """How strongly one property of the crops is smoothed over time."""

    seconds: float  # the Gaussian's standard deviation
    leeway: float  # how far the result may stray from the hand's own crop, in crop sides


_CENTRE_SMOOTHING = _Smoothing(seconds=0.12, leeway=0.06)
_SIZE_AND_ANGLE_SMOOTHING = _Smoothing(seconds=0.3, leeway=0.15)
_LIGHT_BLUR_RATIO = 6  # the leeway counts from a blur that is this many times shorter

_MARGIN_SECONDS = 0.1  # before and after a hand's detections, which the first pass may have skipped
_MAX_GAP_SECONDS = 1.0  # a hand is still measured through a gap in its detections this long
_MAX_GAP_FRAMES = 1.5  # so that at a very low rate, successive frames are no gap

_FLOW_SIDE = 112  # pixels of the grey crops on which flow is measured
_FLOW_WINDOW = 21  # pixels a side of the patch that is matched around each joint
_FLOW_MIN_TEXTURE = 1e-5  # OpenCV's least eigenvalue of a patch's gradients, to match it at all


class HandMeasurements(NamedTuple):
    """All that was measured of one hand in each of T frames, and NaN where nothing was."""

    lite: Detection  # from the first pass, which mostly runs the lite network
    full: Detection  # from the full network, on the smoothed crops
    crops: np.ndarray  # (T, 2) complex: the `centre` and `across` of each smoothed `Crop`
    flow: np.ndarray  # (T, 21) complex pixels: each joint's move since the frame before
    flow_error: np.ndarray  # (T, 21) pixels by which flow forwards and back misses its start


def measure(
    pictures: Iterable[Picture],
    hands: list[dict[int, Detection]],
    times: np.ndarray,
    fps: float,
    models: Models,
    cores: int,
) -> list[HandMeasurements]:
    """Measure each hand with the full network and optical flow, in every frame near its detections.

    Args:
        pictures: all frames of the video, in order. They are read once.
        hands: each hand's detections from the first pass, by frame and in order.
        times: (T,) seconds of all frames.
        fps: frames per second.
        models: MediaPipe's model files.
        cores: how many threads run the network.
    """
    results = [_plan_measurements(hand, times, fps) for hand in hands]
    # A network is not thread-safe, so each job borrows one.
    networks = [Network(models["hand_landmark_full"]) for _ in range(cores)]
    idle_networks = SimpleQueue[Network]()
    for network in networks:
        idle_networks.put(network)
    side = networks[0].side

    def detect(
        hand: HandMeasurements, frame: int, square: np.ndarray
    ) -> tuple[HandMeasurements, int, np.ndarray]:
        """Store the landmarks in one crop, and pass on a small grey copy of it for the flow."""
        network = idle_networks.get()
        _store(hand.full, frame, detect_landmarks(network, square, Crop(*hand.crops[frame])))
        idle_networks.put(network)
        grey = cv2.cvtColor(square, cv2.COLOR_RGB2GRAY)
        return hand, frame, cv2.resize(grey, (_FLOW_SIDE,) * 2, interpolation=cv2.INTER_AREA)

    with ThreadPoolExecutor(cores) as pool:
        jobs = (
            pool.submit(detect, hand, frame, extract_crop(picture, Crop(*hand.crops[frame]), side))
            for frame, picture in enumerate(pictures)
            for hand in results
            if np.isfinite(hand.crops[frame, 0])
        )
        previous_grey: dict[int, np.ndarray] = {}  # by the hand's id
        for hand, frame, grey in _results_in_order(jobs, ahead=2 * cores):
            if frame and np.isfinite(hand.crops[frame - 1, 0]):
                _store_flow(hand, frame, previous_grey[id(hand)], grey)
            previous_grey[id(hand)] = grey
    return results


def _results_in_order(jobs: Iterator[Future], ahead: int) -> Iterator:
    """Yield the jobs' results in order, and start at most `ahead` further jobs meanwhile.

    Unlike `Executor.map`, this does not read the whole video into memory first.
    """
    waiting = deque[Future]()
    for job in jobs:
        waiting.append(job)
        if len(waiting) > ahead:
            yield waiting.popleft().result()
    yield from (job.result() for job in waiting)


def _plan_measurements(
    detections: dict[int, Detection], times: np.ndarray, fps: float
) -> HandMeasurements:
    """Return a hand's measurements with only the first pass's detections and the crops filled in.

    The crops reach through short gaps in the detections, and a little beyond their ends.
    """

    def empty(*shape: int, dtype: type = np.float32) -> np.ndarray:
        return np.full((len(times), *shape), np.nan, dtype)

    lite, full = (Detection(empty(21, 3), empty(21, 3), empty(), empty()) for _ in range(2))
    for frame, detection in detections.items():
        _store(lite, frame, detection)

    crops = empty(2, dtype=complex)
    frames = np.array(list(detections))
    long_gaps = np.diff(times[frames]) > max(_MAX_GAP_SECONDS, _MAX_GAP_FRAMES / fps)
    for run in np.split(frames, np.flatnonzero(long_gaps) + 1):
        start_and_end = times[run[[0, -1]]] + [-_MARGIN_SECONDS, _MARGIN_SECONDS]
        span = slice(*np.searchsorted(times, start_and_end))
        rough_crops = np.array([hand_crop(lite.image[frame]) for frame in run])
        crops[span] = _smooth_crops(rough_crops, times[run], times[span], fps)
    return HandMeasurements(lite, full, crops, empty(21, dtype=np.complex64), empty(21))


def _smooth_crops(
    crops: np.ndarray, times: np.ndarray, new_times: np.ndarray, fps: float
) -> np.ndarray:
    """Interpolate (K, 2) crops from their `times` to `new_times`, and smooth them.

    MediaPipe crops around its own last answer, and so feeds its jitter back to the network. Smooth
    crops break that loop.
    """
    centre, across = crops.T
    # As a logarithm, size and angle blur apart, and a half turn does not shrink the crop.
    log_across = np.log(np.abs(across)) + 1j * np.unwrap(np.angle(across))
    centre, log_across = (np.interp(new_times, times, x) for x in (centre, log_across))

    def blur_within(x: np.ndarray, seconds: float, leeway: np.ndarray | float) -> np.ndarray:
        """Blur x, but stay within `leeway` of a light blur, so that a quick hand stays in view."""
        light = gaussian_filter1d(x, seconds / _LIGHT_BLUR_RATIO * fps, mode="nearest")
        to_heavy = gaussian_filter1d(x, seconds * fps, mode="nearest") - light
        return light + to_heavy / np.hypot(1, np.abs(to_heavy) / leeway)

    across = np.exp(blur_within(log_across, *_SIZE_AND_ANGLE_SMOOTHING))
    leeway_pixels = _CENTRE_SMOOTHING.leeway * np.abs(across)
    return np.c_[blur_within(centre, _CENTRE_SMOOTHING.seconds, leeway_pixels), across]


def _store(all_frames: Detection, frame: int, detection: Detection) -> None:
    """Write one frame's detection into the arrays that hold those of all frames."""
    for array, value in zip(all_frames, detection, strict=True):
        array[frame] = value


def _store_flow(
    hand: HandMeasurements, frame: int, previous_grey: np.ndarray, grey: np.ndarray
) -> None:
    """Measure each joint's move between the grey crops of two frames, and store it in `hand`.

    Each joint is followed forwards into `frame` and back again. How far that misses its start is
    stored as the flow's error.
    """
    previous_crop, crop = Crop(*hand.crops[frame - 1]), Crop(*hand.crops[frame])
    start = _to_flow_pixels(previous_crop, as_complex(hand.full.image[frame - 1]))
    landmarks = _to_flow_pixels(crop, as_complex(hand.full.image[frame]))
    mean_shift = (landmarks - start).mean()
    end = _lucas_kanade(previous_grey, grey, start, mean_shift)
    back = _lucas_kanade(grey, previous_grey, end, -mean_shift)
    # Counting from between `start` and `back` averages the forward and the backward flow.
    origin = _from_flow_pixels(previous_crop, (start + back) / 2)
    hand.flow[frame] = _from_flow_pixels(crop, end) - origin
    hand.flow_error[frame] = np.abs(back - start) * abs(previous_crop.across) / _FLOW_SIDE


def _to_flow_pixels(crop: Crop, positions: np.ndarray) -> np.ndarray:
    """Convert positions in the picture to pixels of a grey crop, from its first pixel's centre."""
    return (crop.from_picture(positions) + 0.5 + 0.5j) * _FLOW_SIDE - 0.5 - 0.5j


def _from_flow_pixels(crop: Crop, positions: np.ndarray) -> np.ndarray:
    """Convert pixels of a grey crop, from its first pixel's centre, to positions in the picture."""
    return crop.to_picture((positions + 0.5 + 0.5j) / _FLOW_SIDE - 0.5 - 0.5j)


def _lucas_kanade(
    source: np.ndarray, target: np.ndarray, positions: np.ndarray, guessed_shift: complex
) -> np.ndarray:
    """Return where complex positions in one grey picture lie in another, or NaN if not found."""
    start, guess = (
        np.nan_to_num(x).astype(np.complex64).view(np.float32).reshape(-1, 2)
        for x in (positions, positions + guessed_shift)
    )
    end, found, _ = cv2.calcOpticalFlowPyrLK(
        source,
        target,
        start,
        guess,
        winSize=(_FLOW_WINDOW,) * 2,
        maxLevel=1,
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
        minEigThreshold=_FLOW_MIN_TEXTURE,
    )
    return np.where(found[:, 0] & np.isfinite(positions), as_complex(end), np.nan)
