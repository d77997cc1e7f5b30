"""`sj.measure`: the size and the speed of each tap, as a table. The command uses the same steps."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from stgae_jax.errors import InputError, check_choice
from stgae_jax.formats.recording import (
    Event,
    Flag,
    Recording,
    in_image_coordinates,
    to_square_pixels,
)
from stgae_jax.kinematics.anatomy import POINTS
from stgae_jax.kinematics.fitting import fit_hand
from stgae_jax.measuring.cycles import Cycle, find_cycles, summary_of
from stgae_jax.measuring.signals import (
    MOVEMENTS,
    Request,
    Signal,
    hand_points,
    seconds_of,
    signals_of,
)
from stgae_jax.methods.depth.placing import checked_hand_length
from stgae_jax.motion.clock import split_clips
from stgae_jax.motion.missing import find_missing
from stgae_jax.pipeline.recordings import denoise_recording

Table = dict[str, np.ndarray]
"""Columns of equal length, by their names."""


class MeasuredHand(NamedTuple):
    """One hand's curve and its cycles."""

    signal: Signal
    tracked: np.ndarray  # (T,) the same curve before cleaning
    cycles: list[Cycle]


class Measured(NamedTuple):
    """All that was measured in one recording."""

    recording: Recording  # clean, and with one unit on all axes
    request: Request
    hands: list[MeasuredHand]

    def cycles(self) -> Table:
        """Return a row for each cycle."""
        rows = [(x.signal, k, cycle) for x in self.hands for k, cycle in enumerate(x.cycles, 1)]
        table = {
            "hand": np.array([signal.hand for signal, *_ in rows], str),
            "cycle": np.array([number for _, number, _ in rows], int),
        }
        for field, kind in Cycle.__annotations__.items():
            table[field] = np.array([getattr(cycle, field) for *_, cycle in rows], kind)
        return table | {"unit": np.array([signal.unit for signal, *_ in rows], str)}

    def summary(self) -> Table:
        """Return a row for each hand."""
        times = seconds_of(self.recording)
        frame_seconds = np.median(np.diff(times)) if len(times) > 1 else 0.0
        rows = [
            {"hand": signal.hand, "signal": signal.name, "unit": signal.unit}
            | summary_of(cycles)
            | {
                "seconds": len(times) * frame_seconds,
                "seconds_seen": np.isfinite(signal.values).sum() * frame_seconds,
                "seconds_in_cycles": float(sum(cycle.end - cycle.start for cycle in cycles)),
            }
            for signal, _, cycles in self.hands
        ]
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def curves(self) -> Table:
        """Return a row for each frame: what was measured, the thumb's distances, and the angles."""
        recording, signals = self.recording, [hand.signal for hand in self.hands]
        hands = [part for part in recording.parts if hand_points(part) is not None]
        for tip in POINTS.names[8::4] if hands else ():
            pinch = Request("tapping", ("thumb_tip", tip), self.request.hand_length)
            signals += signals_of(recording, pinch)
        table = {f"{x.hand}: {x.name} ({x.unit})": x.values for x in signals}
        for part in hands:
            joints = recording.joints[:, part.points]
            if not recording.planar and np.isfinite(joints).any():
                hand = fit_hand(joints, part.skeleton)
                degrees = np.where(hand.seen, np.degrees(hand.angles.T), np.nan)
                names = (f"{part.name}: {angle} (degrees)" for angle in hand.angle_names)
                table |= dict(zip(names, degrees, strict=True))
        return table


def measure(
    recording: Recording,
    movement: Literal["tapping", "opening", "turning"] = "tapping",
    *,
    between: Sequence[str] | None = None,
    hand_length: float | None = None,
    aspect: float | None = None,
    summary: bool = False,
) -> Table:
    """Measure each cycle of a repeated movement, such as finger tapping. This is no medical device.

    Args:
        recording: from `read`, `track` or `triangulate`. It is cleaned first, unless it comes from
            `denoise_recording` or `triangulate`.
        movement: "tapping" follows the distance from the thumb's tip to the index's, "opening"
            that from the wrist to the fingertips, and "turning" the forearm's angle.
        between: the names of two points, to follow their distance.
        hand_length: cm from the wrist to the middle fingertip. It gives a recording with no unit
            its distances in cm. Otherwise they are shares of that length.
        aspect: the picture's width over its height, for MediaPipe's image coordinates.
        summary: return a row for each hand, with the rate, the means, their variation and their
            decrement, and not a row for each cycle.

    Returns:
        Arrays by their column's name: `hand`, `cycle`, `start`, `end` and `peak` in seconds,
        `amplitude`, `opening_speed`, `closing_speed`, the peaks of those speeds, the marks
        `hesitation`, `pause` and `filled`, and `unit`. A resting hand has no rows.

    Raises:
        InputError: if the recording has no hand or not these points, or its rate is not known.

    Examples:
        >>> import numpy as np, stgae_jax as sj
        >>> from tempfile import TemporaryDirectory
        >>> folder = TemporaryDirectory()
        >>> fingers = np.mgrid[-40:41:20, 80:171:30].reshape(2, 20).T  # a flat hand, in mm
        >>> joints = np.pad(fingers, ((1, 0), (0, 1))) + np.full((121, 1, 3), 100.0)
        >>> joints[:, 4, 0] -= 20 * (1 - np.cos(np.arange(121) / 15 * 2 * np.pi))
        >>> np.save(path := f"{folder.name}/taps.npy", joints)
        >>> taps = sj.measure(sj.read(path, skeleton="mediapipe21", fps=30, unit="mm"))
        >>> len(taps["cycle"]), round(taps["amplitude"].mean())
        (8, 40)
        >>> folder.cleanup()
    """
    if not isinstance(recording, Recording):
        raise InputError("measure takes a Recording, as sj.read and sj.track return.")
    result = measured(recording, checked_request(movement, between, hand_length), aspect)
    return result.summary() if summary else result.cycles()


def checked_request(
    movement: str, between: Sequence[str] | None, hand_length: float | None
) -> Request:
    """Check the options that say what to follow, and return them."""
    check_choice("movement", movement, MOVEMENTS)
    if between is not None:
        if isinstance(between, str) or len(between) != 2 or between[0] == between[1]:
            raise InputError("--between takes the names of two different points.")
        if movement != "tapping":
            raise InputError("Give --between or --movement, not both.")
    return Request(movement, between, checked_hand_length(hand_length))


def measured(
    recording: Recording,
    request: Request,
    aspect: float | None = None,
    strength: float = 1.0,
    correct_depth: bool | None = None,
) -> Measured:
    """Clean a recording unless that has been done, and find each hand's cycles.

    The last three arguments are those of `denoise_recording`.
    """
    times = seconds_of(recording)
    if aspect is None and in_image_coordinates(recording):
        raise InputError(
            "These are shares of the picture's width and height, so distances are squeezed. Give "
            "the picture's shape, such as --aspect 16:9."
        )
    square = to_square_pixels(aspect)
    tracked = signals_of(replace(recording, joints=recording.joints * square), request)
    if recording.events is None:
        recording, flags = denoise_recording(
            recording, strength=strength, aspect=aspect, correct_depth=correct_depth
        )
        filled = flags == Flag.FILLED
    else:
        filled = (recording.origin.losses > 0) & ~find_missing(recording.joints)
    assert recording.events is not None
    events = recording.events
    filled |= np.isin(events, (Event.DROPPED, Event.ONE_VIEW))
    recording = replace(recording, joints=recording.joints * square)

    before = {signal.hand: signal.values for signal in tracked}
    hands = []
    for signal in signals_of(recording, request):
        cuts = np.flatnonzero((events[:, signal.points] == Event.CUT).any(1))
        clips = tuple(split_clips(len(times), [*cuts, *(clip.start for clip in recording.clips)]))
        cycles = find_cycles(signal, times, clips, filled[:, signal.points].any(1))
        hands.append(MeasuredHand(signal, before.get(signal.hand, signal.values), cycles))
    return Measured(recording, request, hands)
