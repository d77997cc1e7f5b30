"""A recording's rate, times and cuts, from whatever its file gives."""

from typing import NamedTuple

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.recording import Content
from stgae_jax.motion.clock import FPS_RANGE, rate_of, split_clips

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ticks": 1e-7}
_DOT_NET_DATES = (6.2e17, 6.7e17)  # this era, in ticks of 100 ns
_METRIC = ("s", "ms", "us", "ns")
# These units are 1000 apart, so a rate in this range is no possible rate in another of them.
_USUAL_RATES = (4.5, 999.0)
_AGREEMENT = 1.25
_CAMERA_RATES = (15, 24, 25, 30, 50, 60, 72, 90, 120)


class Clock(NamedTuple):
    """When a recording's frames are, and how that is known (`source`)."""

    fps: float | None
    time: np.ndarray | None
    clips: tuple[slice, ...]
    source: str
    notes: list[str]


def find_clock(content: Content, fps: float | None, time_unit: str | None) -> Clock:
    """Find a file's rate, times and clips. The user's `fps` and `time_unit` overrule the file."""
    notes: list[str] = []
    stamps, numbers = _whole(content.stamps, "time stamps", notes), content.frame_numbers
    numbers, unit = _whole(numbers, "frame numbers", notes), time_unit or content.stamp_unit
    if numbers is not None and not np.ptp(numbers):
        numbers = None
    source = "as given" if fps else "from the file's header"
    fps, time = fps or content.fps, None
    if stamps is not None and len(stamps) > 1:
        if np.mean(np.diff(stamps) == 0) > 0.8:
            notes.append("The time stamps are too coarse to tell frames apart.")
            stamps = None
        elif unit is None and np.median(np.diff(stamps)) == 1 and not (stamps % 1).any():
            notes.append("The time column counts frames. If it is time, give --time-unit.")
            stamps, numbers = None, stamps
    if stamps is not None and (ticks := rate_of(stamps)):
        dated = _DOT_NET_DATES[0] < stamps[0] < _DOT_NET_DATES[1]
        unit = unit or ("ticks" if dated else _likely_unit(ticks, fps))
        rate = round(ticks / SECONDS[unit], 9)
        if fps and not 1 / _AGREEMENT < rate / fps < _AGREEMENT:
            notes.append(
                f"The time stamps show {rate:.4g} fps and are not used: it is {fps:g} {source}."
            )
        elif not FPS_RANGE[0] <= rate <= FPS_RANGE[1]:
            raise InputError(
                f"In {unit}, its time stamps show {rate:.3g} frames per second. "
                "Give --time-unit, or --fps."
            )
        else:
            time = stamps * SECONDS[unit]
            if fps is None:
                fps, source = float(f"{rate:.6g}"), f"from the time stamps, in {unit}"
    if time is None and numbers is not None and fps:
        time = numbers / fps

    clips = split_clips(len(content.joints), content.clip_starts, (stamps, numbers))
    return Clock(fps, time, tuple(clips), source if fps else "not in the file: give --fps", notes)


def _whole(values: np.ndarray | None, what: str, notes: list[str]) -> np.ndarray | None:
    """Return stamps or frame numbers with their holes bridged, or None if they are mostly holes."""
    if values is None or (known := np.isfinite(values)).all():
        return values
    if known.sum() < max(2, len(values) / 2):
        notes.append(f"The {what} cannot be read, and are not used.")
        return None
    notes.append(f"{np.sum(~known):,} of the {what} cannot be read; their neighbours stand in.")
    frames, seen = np.arange(len(values)), np.flatnonzero(known)
    pace = np.median(np.diff(values[seen]) / np.diff(seen))
    return np.interp(frames, seen, values[seen] - pace * seen) + pace * frames


def _likely_unit(ticks: float, fps: float | None) -> str:
    """Return the unit of time in which so many frames for each tick are a likely rate."""
    if fps:
        return min(SECONDS, key=lambda unit: abs(np.log(ticks / SECONDS[unit] / fps)))
    for unit in _METRIC:
        if _USUAL_RATES[0] <= ticks / SECONDS[unit] <= _USUAL_RATES[1]:
            return unit
    # Kinect counts in 100 ns.
    if np.isclose(ticks / SECONDS["ticks"], _CAMERA_RATES, rtol=0.02).any():
        return "ticks"
    readings = [
        f"--time-unit {unit} for {ticks / length:.4g} fps"
        for unit, length in SECONDS.items()
        if FPS_RANGE[0] <= round(ticks / length, 6) <= FPS_RANGE[1]
    ]
    raise InputError(
        f"Its time stamps are {1 / ticks:.4g} apart, which is no usual frame rate in "
        f"{', '.join(_METRIC)}. Give {' or '.join(readings) or '--time-unit, or --fps'}."
    )
