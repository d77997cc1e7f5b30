"""The page of `stgae measure --report`: each hand's curve with its cycles marked, and the tables.

It is plain HTML and SVG with no script, so it can be printed, or kept with a patient's file.
"""

from html import escape
from importlib.resources import files

import numpy as np

from stgae_jax.formats.files import written_whole
from stgae_jax.measuring.api import Measured, MeasuredHand, Table
from stgae_jax.measuring.cycles import Cycle
from stgae_jax.measuring.signals import seconds_of
from stgae_jax.motion.losses import runs_of
from stgae_jax.system import PathLike

_ROW_SECONDS = 10  # of the curve in each row
_MOST_ROWS = 60
# The drawing's own units.
_WIDTH, _HEIGHT = 1000, 150
_LEFT, _TOP, _BOTTOM = 52, 16, 20  # margins


def write_page(path: PathLike, title: str, measured: Measured) -> None:
    """Write the page for one measured recording."""
    times, summary, cycles = seconds_of(measured.recording), measured.summary(), measured.cycles()
    del cycles["unit"]  # the headings have it
    body = []
    for hand in measured.hands:
        signal = hand.signal
        body.append(f"<h2>{escape(f'{signal.hand}: {signal.name}, in {signal.unit}')}</h2>")
        body += _rows(hand, times)
    by_measure = {"": np.char.replace(list(summary)[1:], "_", " ")} | {
        hand: np.array([_text(column[row]) for column in list(summary.values())[1:]])
        for row, hand in enumerate(summary["hand"])
    }
    notes = "".join(f"<li>{escape(note)}</li>" for note in measured.recording.notes)
    body += [
        "<h2>Summary</h2>",
        _table(by_measure),
        "<h2>Cycles</h2>",
        _table(cycles),
        f"<ul>{notes}</ul>",
    ]
    page = (files("stgae_jax.report") / "assets" / "cycles.html").read_text("utf-8")
    page = page.replace("<!--title-->", escape(title)).replace("<!--body-->", "\n".join(body))
    with written_whole(path) as file:
        file.write(page.encode(errors="replace"))


def _rows(hand: MeasuredHand, times: np.ndarray) -> list[str]:
    """Draw a hand's curve, as a picture for every few seconds in which it is seen."""
    values = hand.signal.values
    if np.isnan(values).all():
        return ["<p>These points are never seen.</p>"]
    low, high = np.nanmin(values), np.nanmax(values)
    # A resting hand's wander must not fill the picture as taps would.
    margin = max(0.08 * (high - low), (0.2 * hand.signal.scale - (high - low)) / 2)
    span = min(_ROW_SECONDS, max(times[-1] - times[0], 1e-3))
    since = np.minimum(times[np.isfinite(values)], times[-1] - 1e-6) - times[0]
    starts = times[0] + span * np.unique(since.clip(0) // span)
    rows = [
        _row(hand, times, (x, x + span), (low - margin, high + margin)) for x in starts[:_MOST_ROWS]
    ]
    if len(starts) > _MOST_ROWS:
        rows.append(
            f"<p>The curve is drawn up to {starts[_MOST_ROWS]:.0f} s. The tables cover all.</p>"
        )
    return rows


def _row(
    hand: MeasuredHand,
    times: np.ndarray,
    seconds: tuple[float, float],
    heights: tuple[float, float],
) -> str:
    """Draw the stretch between two times, with the cycles as bands behind it."""

    def across(time: np.ndarray | float) -> np.ndarray:
        return np.asarray(np.interp(time, seconds, (_LEFT, _WIDTH)))

    def down(value: np.ndarray | float) -> np.ndarray:
        return np.asarray(np.interp(value, heights, (_HEIGHT - _BOTTOM, _TOP)))

    shapes = []
    for number, cycle in enumerate(hand.cycles, 1):
        left, right = across(np.array([cycle.start, cycle.end]))
        if right > left:
            shapes.append(
                f'<rect class="cycle {_kind(cycle, number)}" x="{left:.1f}" y="{_TOP}" '
                f'width="{right - left:.1f}" height="{_HEIGHT - _TOP - _BOTTOM}">'
                f"<title>cycle {number}: {cycle.amplitude:.3g}</title></rect>"
            )
        if seconds[0] <= cycle.peak < seconds[1]:
            shapes.append(f'<text x="{across(cycle.peak):.1f}" y="{_TOP - 4}">{number}</text>')
    shown = (times >= seconds[0]) & (times <= seconds[1])
    for name, values in (("before", hand.tracked), ("after", hand.signal.values)):
        for start, stop in runs_of(shown & np.isfinite(values)):
            points = zip(across(times[start:stop]), down(values[start:stop]), strict=True)
            path = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
            shapes.append(f'<polyline class="{name}" points="{path}"/>')
    for tick in range(int(np.ceil(seconds[0])), int(np.ceil(seconds[1]))):
        shapes.append(f'<text x="{across(tick):.1f}" y="{_HEIGHT - 5}">{tick} s</text>')
    for value in (np.nanmin(hand.signal.values), np.nanmax(hand.signal.values)):
        shapes.append(f'<text x="{_LEFT / 2 - 6}" y="{down(value) + 4:.1f}">{value:.3g}</text>')
    return f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img">{"".join(shapes)}</svg>'


def _kind(cycle: Cycle, number: int) -> str:
    """Return the class that gives a cycle's band its colour."""
    marks = {"filled": cycle.filled, "hesitation": cycle.hesitation, "pause": cycle.pause}
    return next((name for name, holds in marks.items() if holds), "odd" if number % 2 else "even")


def _table(table: Table) -> str:
    """Return columns as an HTML table."""
    head = "".join(f"<th>{escape(name.replace('_', ' '))}</th>" for name in table)
    rows = (
        "<tr>" + "".join(f"<td>{escape(_text(cell))}</td>" for cell in row) + "</tr>"
        for row in zip(*table.values(), strict=True)
    )
    return f'<div class="scrolls"><table><tr>{head}</tr>{"".join(rows)}</table></div>'


def _text(cell: np.generic) -> str:
    """Spell a cell for reading: a number to three places, and a mark as a word."""
    if isinstance(cell, np.bool_):
        return "yes" if cell else ""
    if isinstance(cell, np.floating):
        return "" if np.isnan(cell) else f"{cell:.3f}"
    return str(cell)
