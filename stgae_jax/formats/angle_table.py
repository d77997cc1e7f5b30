"""Physical hands as a table, which people edit: a row for each hand and frame, in degrees."""

import codecs
import csv
from pathlib import Path
from typing import BinaryIO

import numpy as np

from stgae_jax.errors import InputError, check_choice, check_number
from stgae_jax.formats.files import check_size, existing_file
from stgae_jax.formats.fitted_hands import Take
from stgae_jax.formats.naming import as_text_cell
from stgae_jax.formats.numbers import formatter, parse_number
from stgae_jax.formats.text import is_remark, read_text
from stgae_jax.kinematics import rig
from stgae_jax.kinematics.anatomy import ANGLE_NAMES, HIGH, LOW, STANDARD, as_shape, flat_shape
from stgae_jax.kinematics.hand import Hand
from stgae_jax.motion.clock import FPS_RANGE
from stgae_jax.motion.layouts import FINGERS

_PLACE = [f"wrist_{axis}" for axis in "xyz"]
_TURN = [f"wrist_turn_{axis}" for axis in "zxy"]
_SHAPE = [
    *(f"shape_{finger}_{axis}" for finger in FINGERS for axis in "xyz"),
    *(f"shape_{finger}_{bone}" for finger in FINGERS for bone in "123"),
    "shape_thumb_roll",
]
_SHAPE_UNITS = np.append(np.ones(30), np.degrees(1))


def write_table(file: BinaryIO, takes: list[Take], separator: str) -> None:
    """Write a row of angles, the wrist's pose and the hand's shape for each hand and frame."""
    writer = csv.writer(codecs.getwriter("utf-8")(file), delimiter=separator, lineterminator="\n")
    clock = ["frame", "time", "fps"] if takes[0].times is not None else ["frame"]
    writer.writerow(["hand", "side", *clock, "seen", *ANGLE_NAMES, *_PLACE, *_TURN, *_SHAPE])
    for name, hand, frames, times, fps, _ in takes:
        spell = formatter(hand.shape.knuckles, "")
        shape = spell(flat_shape(hand.shape) * _SHAPE_UNITS)
        euler = rig.as_curves("ZXY", hand.rotation)
        for row, frame in enumerate(frames):
            timing = [frame] if times is None else [frame, round(float(times[row]), 6), fps]
            angles, turn = (
                [f"{x:.3f}" for x in y] for y in (np.degrees(hand.angles[row]), euler[row])
            )
            pose = [*angles, *spell(hand.position[row]), *turn, *shape]
            writer.writerow([as_text_cell(name), hand.side, *timing, int(hand.seen[row]), *pose])


def read_table(path: Path, fps: float | None) -> tuple[list[Take], list[str]]:
    """Read such a table, and return its hands and notes for the user.

    Only `frame` and the angles are needed, and rows may come in any order.
    """
    text = read_text(existing_file(path))
    lines = [(number, x) for number, x in enumerate(text.lines, 1) if not is_remark(x)]
    lines = [(number, line) for number, line in lines if line.strip(",;\t ")]
    if len(lines) < 2:
        raise InputError("It has no row of angles.")
    separator = max(",;\t", key=lines[0][1].count)
    header, *rows = csv.reader((line for _, line in lines), delimiter=separator)
    header = [name.strip().lower() for name in header]
    if absent := [name for name in ("frame", *ANGLE_NAMES) if name not in header]:
        raise InputError(f"It has no column {absent[0]}. Start from what stgae keyposes writes.")
    hands: dict[str, _Rows] = {}
    for (number, _), cells in zip(lines[1:], rows, strict=True):
        if any(cells[len(header) :]):
            raise InputError(f"Line {number} has more cells than the header.")
        row = dict(zip(header, [cell.strip() for cell in cells] + [""] * len(header), strict=False))
        name = row.get("hand", "hand")
        name = next((x for x in hands if x.casefold() == name.casefold()), name)
        hands.setdefault(name, _Rows(separator != ",")).rows[number] = row
    notes: list[str] = []
    return [_take(name, rows, fps, notes) for name, rows in hands.items()], notes


class _Rows:
    """One hand's rows of a table, as text."""

    def __init__(self, decimal_comma: bool) -> None:
        self.rows: dict[int, dict[str, str]] = {}  # by line number
        self._decimal_comma = decimal_comma

    def numbers(self, names: list[str], blanks: bool = True) -> np.ndarray:
        """Return these columns as (rows, names) numbers. A blank is NaN if `blanks`, or refused."""

        def number(line: int, name: str, cell: str) -> float:
            value = parse_number(cell, self._decimal_comma and "," in cell)
            if value is None or not (np.isfinite(value) or (blanks and not cell)):
                raise InputError(f"Line {line}: {name} must be a number, not {cell!r}.")
            return value

        rows = self.rows.items()
        return np.array([[number(line, x, row.get(x, "")) for x in names] for line, row in rows])


def _take(name: str, rows: _Rows, fps: float | None, notes: list[str]) -> Take:
    """Return one hand's rows as a take, and add to the notes what had to be corrected."""
    frames = rows.numbers(["frame"], blanks=False)[:, 0]
    order, lines = np.argsort(frames, stable=True), np.array(list(rows.rows))
    frames = frames[order]
    if (wrong := (frames % 1 != 0) | (np.diff(frames, prepend=-np.inf) == 0)).any():
        line = lines[order][wrong.argmax()]
        raise InputError(f"Line {line}: frame must be a whole number that this hand has only once.")
    check_size(frames[-1] - frames[0], 21)

    def filled(names: list[str], default: np.ndarray | float) -> np.ndarray:
        """Return these columns, interpolated where a row that someone added leaves them blank."""
        values = rows.numbers(names)[order]
        known = np.isfinite(values).all(1)
        if not known.any():
            return np.zeros_like(values) + default
        return np.stack([np.interp(frames, frames[known], x[known]) for x in values.T], -1)

    given = np.radians(rows.numbers(list(ANGLE_NAMES), blanks=False))
    if len(beyond := np.argwhere((given < LOW - 1e-4) | (given > HIGH + 1e-4))):
        first = f"line {lines[beyond[0, 0]]}, {ANGLE_NAMES[beyond[0, 1]]}"
        notes.append(f"Angles beyond a limit were set to it: {len(beyond)}, the first in {first}.")
    side = next((row["side"].lower() for row in rows.rows.values() if row.get("side")), "right")
    check_choice("side", side, ("left", "right"))
    shape = as_shape(
        np.median(filled(_SHAPE, flat_shape(STANDARD) * _SHAPE_UNITS), 0) / _SHAPE_UNITS
    )
    if shape.lengths.min() <= 0:
        raise InputError("The bones' lengths, such as shape_index_1, must be above zero.")
    hand = Hand(
        np.clip(given[order], LOW, HIGH).astype(np.float32),
        filled(_PLACE, 0),
        rig.from_degrees("ZXY", filled(_TURN, 0)),
        shape,
        side,
        filled(["seen"], 1)[:, 0] > 0,
    )
    if fps is None and np.isfinite(rates := rows.numbers(["fps"])).any():
        fps = float(np.nanmedian(rates))
    return Take(
        name, hand, frames.astype(int), *_clock(frames, rows.numbers(["time"])[order, 0], fps)
    )


def _clock(
    frames: np.ndarray, times: np.ndarray, fps: float | None
) -> tuple[np.ndarray | None, float | None]:
    """Return the frames' times and their rate, or None for both if the table has no clock.

    A row whose frame was edited keeps its old time, so the frames say when a pose is reached.
    """
    known = np.isfinite(times)
    if fps is None and known.sum() > 1:
        some = np.flatnonzero(known)[:: known.sum() // 200 + 1]
        steps, spans = (x[some] - x[some, None] for x in (frames, times))
        later = (steps > 0) & (spans > 0)
        fps = float(f"{np.median(steps[later] / spans[later]):.5g}") if later.any() else None
    if fps is None:
        return None, None
    fps = check_number("fps", fps, *FPS_RANGE)
    return frames / fps + (np.median((times - frames / fps)[known]) if known.any() else 0), fps
