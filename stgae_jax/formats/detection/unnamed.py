"""Rows of numbers without names: which columns are the points' coordinates.

Every arrangement that the row's width allows is tried against the data. One wins if it alone makes
hands or bodies, or if neighbouring points lie and move much more alike in it than in any other.
"""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from fnmatch import fnmatchcase
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.detection.kinds import have_length_one
from stgae_jax.formats.detection.parts.by_shape import cost_as, medians, shape_cost
from stgae_jax.formats.recording import Columns, Hints
from stgae_jax.kinematics.rotation_forms import are_rotations
from stgae_jax.motion.skeleton import Skeleton

# What each point's numbers may be: c a confidence, q part of a quaternion, i its index, 0 and 1
# those constants of a 4 x 4 matrix, r part of its rotation, and - anything.
_PLAIN = "xyz"
_MATRIX_FIELDS = ("rrrxrrryrrrz0001", "rrr0rrr0rrr0xyz1")
_FIELDS = (
    _PLAIN, "xyzc", "xy", "ixyz", "ixy", "xyzcc", "xyzqqqq", "qqqqxyz", "xyzqqqqc", "xyzcqqqq",
    *_MATRIX_FIELDS, "xyz-", "xyz---", "xyz----", "xyz------",
)  # fmt: skip
_WORDS = {"c": "confidence", "q": "quaternion", "i": "index", "-": "other"}
# MediaPipe Holistic, flattened with or without the face, starts with 33 x (x, y, z, visibility).
_HOLISTIC_WIDTHS, _HOLISTIC_POSE = (258, 1662), 132
_MOST_LEADING, _MOST_TRAILING, _MOST_HANDS = 6, 3, 4
_FEWEST_ROWS, _ROWS = 5, 100
_CLEAR = 1.3  # how many times better a reading must be than a rival
_TIE = 1.1
_DECISIVE = 2.0  # the same, where no hand or body shows


class Reading(NamedTuple):
    """One way to take a flat row as points. `fields` has a letter for each number of a point."""

    axes: np.ndarray  # (P, 2 or 3) columns
    confidence: np.ndarray | None  # (P,) columns
    fields: str
    by_axis: bool = False

    def __str__(self) -> str:
        first, last = self.span()
        return f"{self.in_words()}, in columns {first}-{last}"

    def rotations(self) -> np.ndarray:
        """Return the (P, 0, 4 or 9) columns of each point's rotation, if it has one."""
        places = np.array([place for place, field in enumerate(self.fields) if field in "qr"], int)
        if self.fields == _MATRIX_FIELDS[1]:  # stored by columns
            places = places.reshape(3, 3).T.ravel()
        return self.axes[:, :1] + places - self.fields.index("x")

    def option(self) -> str:
        """Return the options that ask for this reading."""
        first, last = self.span()
        fields = re.sub("[^xyzc]", "-", self.fields)
        return f"--columns {first}-{last}:{fields}" + " --order axes" * self.by_axis

    def span(self) -> tuple[int, int]:
        """Return its first and last column, counted from 1."""
        before, after = self.fields.index("x"), len(re.split("[xyz]", self.fields)[-1])
        return self.axes.min() - before + 1, self.axes.max() + after + 1

    def in_words(self) -> str:
        """Describe this reading for people."""
        if self.by_axis:
            return ", then ".join(f"all {axis}" for axis in self.fields)
        if self.fields in _MATRIX_FIELDS:
            return "a 4 x 4 matrix for each point"
        return f"{', '.join(dict.fromkeys(_WORDS.get(x, x) for x in self.fields))} for each point"


def find_reading(values: np.ndarray, hints: Hints, numeric: np.ndarray | None = None) -> Reading:
    """Find the points in (rows, columns), or among the `numeric` ones of those columns."""
    numeric = np.arange(values.shape[1]) if numeric is None else numeric
    if len(numeric) in _HOLISTIC_WIDTHS and not hints.order:
        pose, rest = numeric[:_HOLISTIC_POSE].reshape(-1, 4), numeric[_HOLISTIC_POSE:]
        if _could_be_confidence(values[:, pose[:, 3]]):
            return Reading(np.concatenate([pose[:, :3], rest.reshape(-1, 3)]), None, _PLAIN)
    rows = np.flatnonzero((np.isfinite(values) & (values != 0)).any(1))
    sample = values[rows[:: len(rows) // _ROWS + 1]] if len(rows) else values[:1]
    sample = np.where(np.isfinite(sample), sample, np.nan).astype(float)
    with warnings.catch_warnings(action="ignore"):
        if hints.order != "axes" and (hands := _only_hands(sample, numeric)):
            return hands
        rivals: dict[bytes, Reading] = {}
        for reading in _readings(sample, numeric, hints.order):
            rivals.setdefault(reading.axes[:, :2].tobytes(), reading)
        readings = list(rivals.values())
        sized = [r for r in readings if hints.joints and len(r.axes) % hints.joints == 0]
        return _winner(sample, sized or readings, numeric)


def _only_hands(sample: np.ndarray, numeric: np.ndarray) -> Reading | None:
    """Return x, y, z for each point, if a row is just one or two MediaPipe hands in that form.

    Most data sets of short clips are so, and no rival could win, so the search is spared.
    """
    hand = Skeleton.named("mediapipe21")
    if len(numeric) not in (3 * len(hand), 6 * len(hand)):
        return None
    reading = in_fields(numeric, _PLAIN)
    hands = np.split(_points(sample, reading), len(reading.axes) // len(hand), 1)
    costs = [cost for points in hands if not np.isnan(cost := cost_as(hand, points))]
    is_sound = costs and max(costs) < np.inf and _of_one_kind(sample, _odd(sample), reading)
    return reading if is_sound else None


def fields_of_points(points: np.ndarray, has_point_axis: bool) -> str:
    """Return a letter for each number of (rows, P, numbers) points, or "" if none fits.

    An example is "xyzc", from `_FIELDS`. `has_point_axis` says that the file's array has an axis of
    points, so an unexplained fourth number is allowed.
    """
    size, values = points.shape[2], points.reshape(len(points), -1)
    if size in (2, 3):
        return _PLAIN[:size]
    # Four numbers alone may be a box or a colour.
    known = ["ixyz", *(x for x in _FIELDS if "-" not in x), *["xyz-"] * has_point_axis]
    with warnings.catch_warnings(action="ignore"):
        return next((x for x in known if len(x) == size and _holds(x, values)), "")


def rotations_in(values: np.ndarray, expected: bool) -> np.ndarray | None:
    """Return the (J, 3, 4 or 9) columns of a row of rotations, after any clocks, or None.

    Quaternions and matrices show in their numbers. Triples are taken only if they are `expected`.
    """
    sample, width = values[:: len(values) // _ROWS + 1].astype(float), values.shape[1]
    with warnings.catch_warnings(action="ignore"):
        spare = _spare(sample)
    leads = [n for n in range(min(_MOST_LEADING, width - 2)) if spare[:n].all()]
    for lead, size in product(leads, (9, 4)):
        if (width - lead) % size or not are_rotations(rows := sample[:, lead:].reshape(-1, size)):
            continue
        # Beside a score, a point in an image may be about 1 long by chance.
        if expected or (have_length_one(rows) if size == 4 else len(sample) > 1):
            return np.arange(lead, width).reshape(-1, size)
    fitting = [lead for lead in leads if (width - lead) % 3 == 0]
    return np.arange(fitting[0], width).reshape(-1, 3) if expected and fitting else None


def chosen_columns(columns: Columns, names: Sequence[str]) -> tuple[np.ndarray, str]:
    """Return the columns that the user names, and the fields of each point if they are given."""
    fields = ""
    if isinstance(columns, str):
        if given := re.fullmatch(r"(.*):([xyzc-]+)", columns):
            columns, fields = given.groups()
        items: Sequence[str | int] = [item.strip() for item in (columns or "*").split(",")]
    else:
        items = list(columns) if isinstance(columns, Sequence | np.ndarray) else []
    chosen: list[int] = []
    for item in items:
        if isinstance(item, int | np.integer):
            found: Sequence[int] = [int(item)]
        elif span := re.fullmatch(r"(\d{1,9})(-(\d{0,9}))?", str(item)):
            found = range(int(span[1]) - 1, int(span[3] or len(names) if span[2] else span[1]))
        else:
            wanted = str(item).lower()
            found = [
                column
                for column, name in enumerate(map(str.lower, names))
                if name == wanted or fnmatchcase(name, wanted)
            ]
        if not found or found[0] < 0 or found[-1] >= len(names):
            raise InputError(
                f"--columns names {item!r}, which is none of its {len(names)} columns."
            )
        chosen += found
    axes = "".join(sorted(re.sub("[c-]", "", fields)))
    if not chosen or len(set(chosen)) < len(chosen) or (fields and axes not in ("xy", "xyz")):
        raise InputError(
            "--columns must name each column once, as in 2-64, 2-64:xyc or wrist_*,index_*. After "
            "a colon come a point's numbers: x, y, z, c for a confidence, and - for any other."
        )
    return np.array(chosen), fields


def in_fields(columns: np.ndarray, fields: str) -> Reading:
    """Take columns as points in turn, each with the numbers that `fields` spells, as in "xyc"."""
    if len(columns) % len(fields):
        raise InputError(
            f"--columns names {len(columns)} columns, which are not {len(fields)} ({fields}) for "
            "each point."
        )
    points = columns.reshape(-1, len(fields))
    axes = points[:, [fields.index(axis) for axis in "xyz" if axis in fields]]
    return Reading(axes, points[:, fields.index("c")] if "c" in fields else None, fields)


def by_axis(reading: Reading) -> Iterator[Reading]:
    """Yield a reading's columns as all x, then all y, then all z: of the row, or of each hand."""
    count, axes = reading.axes.shape
    for hands in range(1, _MOST_HANDS + 1):
        if count % hands == 0 and count // hands >= (2 if hands == 1 else 14):
            columns = reading.axes.reshape(hands, axes, -1).swapaxes(1, 2).reshape(-1, axes)
            yield reading._replace(axes=columns, by_axis=True)


def in_order(reading: Reading, values: np.ndarray, hints: Hints) -> Reading:
    """Take a reading's columns axis by axis, if the user says that they lie so."""
    sample = values[:: len(values) // _ROWS + 1]
    others = by_axis(reading) if hints.order == "axes" else ()
    return min(others, key=lambda other: shape_cost(_points(sample, other)), default=reading)


def _readings(sample: np.ndarray, numeric: np.ndarray, order: str | None) -> Iterator[Reading]:
    """Yield the readings that the numbers allow. Of two alike, the likelier comes first."""
    odd = _odd(sample)
    # Each of a matrix's numbers is accounted for, so it has no rival.
    for fields in _MATRIX_FIELDS:
        if len(numeric) % 16 == 0 and _holds(fields, sample[:, numeric]):
            yield in_fields(numeric, fields)
            return
    for columns, fields in product(_spans(sample, numeric), _FIELDS):
        if len(columns) % len(fields) == 0 and _holds(fields, sample[:, columns]):
            reading = in_fields(columns, fields)
            found = [reading] if order != "axes" else []
            if order != "points" and fields in (_PLAIN, "xy"):
                found += by_axis(reading)
            yield from (x for x in found if _of_one_kind(sample, odd, x))


def _spans(sample: np.ndarray, numeric: np.ndarray) -> list[np.ndarray]:
    """Return the runs of columns that are left without clocks, counters and flags."""
    whole, spare = _whole(sample)[numeric], _spare(sample)[numeric]
    # Empty columns at the end may be stray separators, or joints that are never seen.
    used = np.flatnonzero(np.isfinite(sample[:, numeric]).any(0)).max(initial=0) + 1
    stops = [len(numeric), used + 1]
    trailing = _MOST_TRAILING if len(sample) >= _FEWEST_ROWS else 0
    stops += [used - n for n in range(trailing + 1) if spare[used - n : used].all()]
    starts = [n for n in range(_MOST_LEADING + 1) if spare[:n].all()]
    spans = [numeric[start:stop] for start, stop in product(starts, dict.fromkeys(stops))]
    return [span for span in (*spans, numeric[~whole], numeric[~spare]) if len(span)]


def _whole(sample: np.ndarray) -> np.ndarray:
    """Mark the columns of whole numbers, but not those of a point that is always 0 or unseen."""
    return ~(sample % 1 > 0).any(0) & (np.abs(sample) > 0).any(0)


def _spare(sample: np.ndarray) -> np.ndarray:
    """Mark what need not be coordinates: clocks, counters, flags, and scores beside pixels."""
    steps = np.diff(sample, axis=0)
    rising = (np.mean(~(steps < 0), 0) >= 0.9) & (np.mean(steps > 0, 0) >= 0.2)
    constant = np.fmin.reduce(sample) == np.fmax.reduce(sample)
    whole = ~(sample % 1 > 0).any(0)
    return (
        (whole & (len(sample) >= _FEWEST_ROWS or not whole.all()))
        | rising
        | _scores(sample)
        | constant
    )


def _scores(sample: np.ndarray) -> np.ndarray:
    """Mark the columns that run from 0 to 1, where most others are pixels."""
    low, high = np.fmin.reduce(sample), np.fmax.reduce(sample)
    return (low >= 0) & (high > 0.5) & (high <= 1) & (np.nanquantile(np.abs(high), 0.75) > 10)


def _odd(sample: np.ndarray) -> np.ndarray:
    """Mark the columns that are not measured as most are: counters, flags, exact clocks, scores."""
    # A lost point is written as one number on all its axes.
    same = (sample[:, 1:] == sample[:, :-1]) | np.isnan(sample[:, 1:] + sample[:, :-1])
    repeats = np.convolve(same.all(0), [1, 1]) > 0 if same.size else False
    steps = np.diff(sample, axis=0) if len(sample) > 8 else np.zeros_like(sample)
    exact = (np.abs(steps - medians(steps)) < 0.01 * medians(steps)).all(0)
    # Scaling by the largest coordinate leaves that one at 1.
    largest = np.fmax.reduce(np.abs(sample))
    scaled = (largest == 1) & (np.nanquantile(largest, 0.9) <= 1)
    marks = _whole(sample) & ~repeats & ~scaled, exact
    # A wrist that rests at the origin has small numbers too, on all its axes.
    small = ~(np.abs(sample) > 3).any(0)
    alone = np.convolve(small, [1, 1, 1])[1:-1] == 1
    return np.any([_scores(sample) & alone, *(x & (x.mean() < 0.6) for x in marks)], 0)


def _of_one_kind(sample: np.ndarray, odd: np.ndarray, reading: Reading) -> bool:
    """Tell whether a reading has no odd column among its axes, which would be out of step."""
    if any(_counts_up(sample[:, axis]) for axis in reading.axes.T):
        return False
    odd, third = odd[reading.axes], np.abs(sample[:, reading.axes[:, 2:]])
    # Beside pixels, the third number may be a score or in another unit throughout.
    return not odd[:, :2].any() and not (odd.any() and (third > 3).any())


def _holds(fields: str, values: np.ndarray) -> bool:
    """Tell whether the numbers that are no coordinates are what `fields` says."""
    points = values.reshape(len(values), -1, len(fields))
    seen = (np.isfinite(points) & (points != 0)).any(-1)

    def field(letter: str) -> np.ndarray:
        return points[..., [letter == other for other in fields]]

    def mostly(values: np.ndarray, usual: float) -> bool:
        known = values[seen & np.isfinite(values)]
        return bool(len(known) and np.mean(np.abs(known - usual) < 0.02) > 0.8)

    checks = {
        "c": lambda x: np.isfinite(x).any() and _could_be_confidence(x),
        "q": lambda x: mostly(np.linalg.norm(x, axis=-1), 1),
        "i": lambda x: _counts_up(x[..., 0]),
        "0": lambda x: mostly(np.abs(x).max(-1), 0),
        "1": lambda x: mostly(x[..., 0], 1),
    }
    return all(check(field(letter)) for letter, check in checks.items() if letter in fields)


def _counts_up(values: np.ndarray) -> bool:
    """Tell whether (rows, P) values are the points' indices."""
    steps = np.diff(values, axis=1)
    return bool(values.shape[1] > 4 and np.mean(steps[np.isfinite(steps)] == 1) > 0.9)


def _could_be_confidence(values: np.ndarray) -> bool:
    """Tell whether values run from 0 to about 1, or are a tracker's few states."""
    known = values[np.isfinite(values)]
    states = not (known % 1).any() and known.max(initial=0) <= 3
    return bool(known.min(initial=0) >= -1 * states and (states or known.max(initial=0) <= 1.5))


def _winner(sample: np.ndarray, readings: list[Reading], numeric: np.ndarray) -> Reading:
    """Return the reading that is clearly best, or raise an error that lists the rivals."""
    gaps = np.array([_neighbour_gap(_points(sample, reading)) for reading in readings])
    explained = np.array(["-" not in reading.fields for reading in readings], bool)
    least = np.min(gaps[explained], initial=np.inf)
    # To leave out numbers that nothing explains, a reading must be far better than the others.
    near = ~(gaps > np.where(explained, least * _DECISIVE, least / _CLEAR))
    costs = np.array(
        [_skeleton_cost(sample, r) if x else np.inf for r, x in zip(readings, near, strict=True)]
    )
    if np.isfinite(costs).any():
        # Numbers that prove to be quaternions or the like leave nothing to doubt.
        proven = [bool(set(reading.fields) & set("qi")) for reading in readings] & np.isfinite(
            costs
        )
        costs = np.where(proven | ~proven.any(), costs, np.inf)
        scores = costs * np.where(np.isfinite(gaps), gaps + 1e-300, 1)
        best = [readings[i] for i in np.argsort(scores) if scores[i] < _CLEAR * scores.min()]
        # With and without the columns of a hand that is never seen, it is the same reading.
        seen = (x.axes[np.isfinite(_points(sample, x)).any((0, 2))] for x in best)
        if len({axes.tobytes() for axes in seen}) > 1:
            raise _unclear(best, len(numeric))
        return max(best, key=lambda reading: len(reading.axes))

    fitting = [i for i in np.argsort(gaps) if explained[i]]
    ranked = [readings[i] for i in fitting]
    # The usual arrangement stands unless the data speaks against it. With the fewest clocks, a
    # point that moves steadily is not taken for three.
    plain = [i for i in fitting if readings[i].fields == _PLAIN and not readings[i].by_axis]
    usual = max(plain, key=lambda i: len(readings[i].axes), default=None)
    if hands := _hands_within(sample, numeric):
        # The hands may be followed by further points, or by numbers such as their angles.
        wider = [readings[i] for i in plain if _nearly_same(readings[i], hands)]
        return max(wider, key=lambda reading: len(reading.axes), default=hands)
    _refuse_hands_cut_short(sample, numeric)
    if usual is not None and not gaps[usual] > _TIE * gaps[fitting[0]]:
        return readings[usual]
    if fitting and len(sample) >= _FEWEST_ROWS:
        first = ranked[0]
        others = [i for i in fitting if not _nearly_same(readings[i], first)]
        if not others or gaps[others[0]] > _DECISIVE * gaps[fitting[0]]:
            return max((r for r in ranked if _nearly_same(r, first)), key=lambda r: len(r.axes))
    raise _unclear(ranked, len(numeric))


def _hands_within(sample: np.ndarray, numeric: np.ndarray) -> Reading | None:
    """Return the MediaPipe hands that a row starts with, after any clocks."""
    hand, spare = Skeleton.named("mediapipe21"), _spare(sample)[numeric]
    found: dict[tuple[int, str], tuple[float, Reading]] = {}
    for start, fields in product(range(_MOST_LEADING + 1), (_PLAIN, "xyzc", "xy")):
        size = len(hand) * len(fields)
        # What stands before the hands must be explained, unless they end the row, as after a box.
        if not (spare[:start].all() or len(numeric) - start in (size, 2 * size)):
            continue
        for stop in range(start + size, len(numeric) + 1, size)[:2]:
            last = numeric[stop - size : stop]
            cost = _skeleton_cost(sample, in_fields(last, fields), partial(cost_as, hand))
            reading = in_fields(numeric[start:stop], fields)
            is_sound = _holds(fields, sample[:, last]) and _of_one_kind(
                sample, _odd(sample), reading
            )
            if not (cost < np.inf and is_sound):
                break
            found[start, fields] = found.get((start, fields), (cost,))[0], reading
    return min(found.values(), key=lambda entry: entry[0])[1] if found else None


def _refuse_hands_cut_short(sample: np.ndarray, numeric: np.ndarray) -> None:
    """Raise an error if a row is MediaPipe hands, but for an axis or two of the very last point.

    The other columns would otherwise be read out of step.
    """
    lacking = -len(numeric) % len(_PLAIN)
    padded = np.pad(sample[:, numeric], ((0, 0), (0, lacking)), constant_values=np.nan)
    if lacking and _only_hands(padded, np.arange(padded.shape[1])):
        raise InputError(
            f"Its {len(numeric)} columns of numbers are hands, but the last point lacks "
            f"{' and '.join(_PLAIN[-lacking:])} in every row. Export the file again, with all "
            "its columns."
        )


def _nearly_same(one: Reading, other: Reading) -> bool:
    """Tell whether the points of one reading are all among those of the other."""
    mine, theirs = ({tuple(point) for point in r.axes.tolist()} for r in (one, other))
    return mine <= theirs or theirs <= mine


def _points(sample: np.ndarray, reading: Reading) -> np.ndarray:
    """Return a reading's (rows, P, axes) points, with NaN where all axes have one number."""
    points = sample[:, reading.axes]
    lost = (points == points[..., :1]).all(-1, keepdims=True)
    return np.where(lost, np.nan, points)


def _skeleton_cost(
    sample: np.ndarray, reading: Reading, cost: Callable[[np.ndarray], float] = shape_cost
) -> float:
    """Rate how well a reading's points form hands or bodies. Lower is better."""
    points = _points(sample, reading)
    # A third number may be a score, which `geometry` finds out later.
    scored = reading.fields == _PLAIN and _could_be_confidence(points[..., 2])
    return min(cost(points), _CLEAR * cost(points[..., :2]) if scored else np.inf)


def _neighbour_gap(points: np.ndarray) -> float:
    """Rate how far each point is from the next, and how differently it moves."""
    steps = np.diff(points, axis=1)
    usual = medians(steps)
    apart, unlike = np.abs(usual), medians(np.abs(steps - usual))
    if points.shape[2] == 3 and _could_be_confidence(points[..., 2]) and np.nanmean(apart) > 3:
        apart, unlike = apart[:, :2], unlike[:, :2]
    # In logarithms, since the steps from a fingertip back to a knuckle would drown the others.
    floor = np.nanmean(unlike) + 0.01 * np.nanmean(apart)
    return float(np.sqrt(np.nanmean(apart) * np.exp(np.nanmean(np.log(unlike + 0.02 * floor)))))


def _unclear(readings: list[Reading], width: int) -> InputError:
    """Return the error for a row that can be read in several ways, with the option for each."""
    start = f"It is not clear which of its {width} columns of numbers are the coordinates."
    if not readings:
        return InputError(
            f"{start} Give them, as in --columns 2-64 for x, y, z or --columns 2-43:xy, or add a "
            "header such as time,wrist_x,wrist_y,…"
        )
    distinct = [*{reading.option(): reading for reading in readings}.values()]
    choices = "; or ".join(f"{reading} ({reading.option()})" for reading in distinct[:3])
    return InputError(f"{start} They may be {choices}. Give one of these options.")
