"""Cutting a curve into cycles, and measuring each. The definitions are VisionMD's.

A cycle is an opening and the closing after it, each bounded where the velocity is zero. A "closure"
is the valley between two cycles. Limits on sizes are shares of the hand's length.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.signal import find_peaks

from stgae_jax.measuring.signals import Signal
from stgae_jax.motion.losses import runs_of

# At 6 taps a second and 30 fps, the frames alone would miss up to a fifth of a tap's height.
_FINE_RATE = 480  # samples a second of the spline through them
_SPLINE_DEGREE = 3
_FEWEST_FRAMES = 5
_LONGEST_STEP = 3.5  # usual intervals between two frames, beyond which the clock has a gap

_SMALLEST = 0.025  # a lower peak is never a cycle
_SHARE_OF_TYPICAL = 0.2  # of the take's typical height, below which a peak must keep the rhythm
_TYPICAL_QUANTILE = 0.75
# A tracker lets a resting hand wander, so a take of peaks lower than this must show a rhythm.
_SURELY_MOVING = 0.12
_FEWEST_IN_RHYTHM = 5
_MOST_VARIATION_IN_RHYTHM = 0.3
_SLOWEST_RHYTHM = 1.5  # seconds from peak to peak

_AT_REST = 0.02  # of a stroke's top speed, below which its velocity counts as zero
_STROKE_END = 0.15  # of its height: only so near its ends can a rest bound a stroke
_CLOSED = 0.25  # of a cycle's height, within which a valley at a gap must lie of the other one
_BRIEF_REST = 0.5  # of the usual cycle's duration. A longer rest belongs to neither neighbour.

_HESITATION_SPEED = 0.25  # of the take's top opening speed
_SMALLEST_BURST = 0.08  # of a cycle's height. A burst of that speed that moves less is jitter.
_PAUSE = 2  # times the mean duration


class Cycle(NamedTuple):
    """One cycle. Times are seconds, and speeds are in the curve's unit a second."""

    start: float
    end: float
    peak: float  # the time at which it is widest
    amplitude: float
    opening_speed: float
    closing_speed: float
    peak_opening_speed: float
    peak_closing_speed: float
    hesitation: bool = False
    pause: bool = False  # it is very long, or comes after a long rest
    filled: bool = False  # a sample in it was not measured


class _Stretch(NamedTuple):
    """A finely sampled piece of the curve, with no gap in it."""

    time: np.ndarray
    value: np.ndarray
    velocity: np.ndarray


def find_cycles(
    signal: Signal, times: np.ndarray, clips: tuple[slice, ...], filled: np.ndarray
) -> list[Cycle]:
    """Return a curve's cycles. None spans a gap or a cut. `filled` marks its estimated frames."""
    stretches = _stretches(signal.values, times, clips)
    found = [find_peaks(x.value, prominence=_SMALLEST * signal.scale) for x in stretches]
    heights = np.concatenate([[], *(properties["prominences"] for _, properties in found)])
    if not len(heights):
        return []
    typical = np.quantile(heights, _TYPICAL_QUANTILE)
    peaks = [at[own["prominences"] >= _SHARE_OF_TYPICAL * typical] for at, own in found]
    intervals = np.concatenate(
        [np.diff(x.time[at]) for x, at in zip(stretches, peaks, strict=True)]
    )
    if typical < _SURELY_MOVING * signal.scale and not _is_rhythm(intervals):
        return []
    if len(intervals):
        # Taps that fade or freeze are what a clinician looks for, and they stay on the beat.
        beat = np.median(intervals)
        peaks = [
            np.union1d(large, at[_on_the_beat(x.time[at], beat)])
            for x, large, (at, _) in zip(stretches, peaks, found, strict=True)
        ]

    groups = [_cycles_of(*pair) for pair in zip(stretches, peaks, strict=True)]
    if not any(groups):
        return []
    usual = np.median([cycle.end - cycle.start for group in groups for cycle in group])
    groups = [_joined(group, _BRIEF_REST * usual) for group in groups]
    mean = np.mean([cycle.end - cycle.start for group in groups for cycle in group])
    top_speed = max(cycle.peak_opening_speed for group in groups for cycle in group)
    cycles = []
    for stretch, group in zip(stretches, groups, strict=True):
        is_quick = np.abs(stretch.velocity) > _HESITATION_SPEED * top_speed
        for index, cycle in enumerate(group):
            own = slice(*np.searchsorted(stretch.time, [cycle.start, cycle.end]))
            rest = cycle.start - group[index - 1].end if index else 0
            first, last = np.interp([cycle.start, cycle.end], times, range(len(times))).round()
            cycles.append(
                cycle._replace(
                    hesitation=_hesitates(stretch.value[own], is_quick[own], cycle.amplitude),
                    pause=bool(max(cycle.end - cycle.start, rest) > _PAUSE * mean),
                    filled=bool(filled[int(first) : int(last) + 1].any()),
                )
            )
    return cycles


def _hesitates(value: np.ndarray, is_quick: np.ndarray, amplitude: float) -> bool:
    """Tell whether a cycle has more bursts of speed than its one opening and its one closing."""
    moves = [np.ptp(value[start:stop]) for start, stop in runs_of(is_quick)]
    return sum(move > _SMALLEST_BURST * amplitude for move in moves) > 2


def _stretches(values: np.ndarray, times: np.ndarray, clips: tuple[slice, ...]) -> list[_Stretch]:
    """Split a curve at its gaps and cuts, and sample a spline through each piece."""
    if len(times) < _FEWEST_FRAMES:
        return []
    steps = np.diff(times)
    breaks = {clip.start for clip in clips} | {
        *np.flatnonzero(steps > _LONGEST_STEP * np.median(steps)) + 1
    }
    stretches = []
    for start, stop in runs_of(np.isfinite(values)):
        for first, last in pairwise([start, *sorted(x for x in breaks if start < x < stop), stop]):
            # Frames that arrive in a burst share a stamp, and a spline through them would swing.
            frames = np.arange(first, last)
            frames = frames[np.diff(times[frames], prepend=-np.inf) > np.median(steps) / 4]
            if len(frames) >= _FEWEST_FRAMES:
                own = times[frames] - times[first]
                spline = make_interp_spline(own, values[frames], _SPLINE_DEGREE)
                fine = np.linspace(0, own[-1], max(len(own), round(own[-1] * _FINE_RATE) + 1))
                stretches.append(_Stretch(times[first] + fine, spline(fine), spline(fine, 1)))
    return stretches


def _is_rhythm(intervals: np.ndarray) -> bool:
    """Tell whether peaks that are so many seconds apart come quickly and evenly."""
    if len(intervals) < _FEWEST_IN_RHYTHM - 1 or np.median(intervals) > _SLOWEST_RHYTHM:
        return False
    deviations = np.abs(intervals / np.median(intervals) - 1)
    return bool(np.quantile(deviations, _TYPICAL_QUANTILE) < _MOST_VARIATION_IN_RHYTHM)


def _on_the_beat(times: np.ndarray, beat: float) -> np.ndarray:
    """Mark the peaks at these times whose nearest neighbour is about `beat` seconds away."""
    gaps = np.diff(times, prepend=-np.inf, append=np.inf)
    return np.abs(np.minimum(gaps[:-1], gaps[1:]) / beat - 1) < _MOST_VARIATION_IN_RHYTHM


def _cycles_of(stretch: _Stretch, peaks: np.ndarray) -> list[Cycle]:
    """Measure the cycle around each of a stretch's peaks, but not one that its ends cut short."""
    time, value, velocity = stretch
    bounds = [0, *peaks, len(value)]
    valleys = [start + value[start:stop].argmin() for start, stop in pairwise(bounds)]
    cycles = []
    for peak, (before, after) in zip(peaks, pairwise(valleys), strict=True):
        depths = value[peak] - value[[before, after]]
        is_cut = np.array([before == 0, after == len(value) - 1])
        if (is_cut & (depths < (1 - _CLOSED) * depths.max())).any():
            continue
        start, opened = before + _stroke(value[before : peak + 1], velocity[before : peak + 1])
        closing, end = peak + _stroke(-value[peak : after + 1], -velocity[peak : after + 1])
        amplitude = value[peak] - np.interp(time[peak], time[[start, end]], value[[start, end]])
        cycles.append(
            Cycle(
                start=time[start],
                end=time[end],
                peak=time[peak],
                amplitude=amplitude,
                opening_speed=amplitude / (time[opened] - time[start]),
                closing_speed=amplitude / (time[end] - time[closing]),
                peak_opening_speed=velocity[start : opened + 1].max(),
                peak_closing_speed=-velocity[closing : end + 1].min(),
            )
        )
    return cycles


def _stroke(value: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """Return the two indices between which a curve rises, without the rests at its ends."""
    share = (value - value[0]) / (value[-1] - value[0])
    rests = velocity <= _AT_REST * velocity.max()
    high = np.argmax(share > 1 - _STROKE_END)
    low = np.flatnonzero(share[:high] < _STROKE_END)[-1]
    start = np.flatnonzero(rests[: low + 1]).max(initial=0)
    return np.array([start, high + np.flatnonzero(rests[high:]).min(initial=len(value) - 1 - high)])


def _joined(cycles: list[Cycle], longest_rest: float) -> list[Cycle]:
    """Let neighbouring cycles meet in the middle of the closure, unless the rest there is long."""
    cycles = list(cycles)
    for index in range(len(cycles) - 1):
        before, after = cycles[index : index + 2]
        if after.start - before.end <= longest_rest:
            middle = (before.end + after.start) / 2
            cycles[index : index + 2] = before._replace(end=middle), after._replace(start=middle)
    return cycles


def summary_of(cycles: list[Cycle]) -> dict[str, float]:
    """Sum up one hand's cycles. What they are too few for is NaN.

    A variation is the standard deviation over the mean. A decrement is the mean of the first third
    of the cycles over that of the last third, so above 1 they have shrunk.
    """
    columns = dict(
        zip(Cycle._fields, np.array(cycles, float).reshape(-1, len(Cycle._fields)).T, strict=True)
    )
    columns["duration"] = columns["end"] - columns["start"]
    columns["rate"] = 1 / columns["duration"]
    count, third = len(cycles), len(cycles) // 3
    summary = {"cycles": count, "rate": 1 / columns["duration"].mean() if count else np.nan}
    sizes = ["amplitude", "opening_speed", "closing_speed"]
    for name in [*sizes, "peak_opening_speed", "peak_closing_speed"]:
        summary[name] = columns[name].mean() if count else np.nan
    for name in [*sizes, "duration"]:
        x = columns[name]
        summary[f"{name}_variation"] = x.std() / x.mean() if count > 1 else np.nan
    for name in [*sizes, "rate"]:
        x = columns[name]
        summary[f"{name}_decrement"] = x[:third].mean() / x[-third:].mean() if third else np.nan
    counted = {"hesitations": "hesitation", "pauses": "pause", "filled_cycles": "filled"}
    return summary | {name: int(columns[field].sum()) for name, field in counted.items()}
