"""The one detector: from any container's columns to a file's motion.

It trusts first what the file states and the known programs' signatures, then names, then numbers:

1. `signatures` and `as_table` make a table of arrays, and `slots` and `stacked` tidy its shape.
2. `vectors` groups its columns, and `kinds` says what each group holds.
3. `roles` and `records` sort its rows into frames, and `scores` finds the confidence.
4. `geometry` checks the points against their own motion, and `settings` names them.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.columns import Arrays, Table, last_name, title
from stgae_jax.formats.detection import geometry, stacked
from stgae_jax.formats.detection.as_table import as_table
from stgae_jax.formats.detection.kinds import (
    ROTATIONS,
    Evidence,
    Kind,
    Vector,
    check_has_motion,
    judged,
    owners_of,
)
from stgae_jax.formats.detection.records import Frames, mean_places, sort_rows
from stgae_jax.formats.detection.roles import Roles, as_stamps, find_roles, read_stamps
from stgae_jax.formats.detection.scores import find_scores
from stgae_jax.formats.detection.settings import add_settings, point_names
from stgae_jax.formats.detection.signatures import check_not_angle_table, with_known_arrays
from stgae_jax.formats.detection.slots import with_slots_named
from stgae_jax.formats.detection.vectors import find_vectors
from stgae_jax.formats.detection.write_back import StoredRotations, WriteBack
from stgae_jax.formats.files import check_size
from stgae_jax.formats.naming import unique_names
from stgae_jax.formats.recording import Content, Hints, Rotations
from stgae_jax.kinematics.rotation_forms import as_matrices
from stgae_jax.motion.missing import by_blocks

_MOST_NAMED = 6  # in a note


def detect(source: Table | Arrays, hints: Hints) -> Content:
    """Find the motion in what a codec has read.

    Raises:
        InputError: if there is none, or it can be read in several ways. The message then gives
            the option for each.
    """
    table = source if isinstance(source, Table) else as_table(with_known_arrays(source, hints))
    del source
    if hints.columns is None:
        check_not_angle_table(table)
        table = stacked.with_second_hand_named(table)
    table = stacked.with_axes_side_by_side(with_slots_named(table))
    table, vectors = find_vectors(table, hints)
    vectors = judged(table, vectors, hints.rotations)
    check_has_motion(vectors, hints.rotations)
    wanted = [vector for vector in vectors if vector.kind in (Kind.POSITION, *ROTATIONS)]
    table = stacked.without_other_rows(table, wanted)
    points = [vector for vector in vectors if vector.kind is Kind.POSITION]
    stacked.check_no_series_in_cells(table, points)
    if len(points) == 1 and not hints.rotations:
        table = stacked.with_points_numbered(table, points[0], hints.joints)
    return assembled(table, vectors)


def assembled(table: Table, vectors: list[Vector]) -> Content:
    """Gather the motion of a table whose vectors are known."""
    points = [vector for vector in vectors if vector.kind is Kind.POSITION]
    rotations = [vector for vector in vectors if vector.kind in ROTATIONS]
    _check_numbers(table, points + rotations)
    taken = {column for x in vectors for column in (*x.columns, *x.twin, x.score)}
    free = [column for column in range(len(table.labels)) if column not in taken]
    roles = find_roles(table, free, [vector.stem for vector in points or rotations])
    frames = _frames(table, roles, points or rotations)
    check_size(len(frames.rows), len(frames.tracks) * len(points))

    notes = list(table.notes)
    if frames.relabelled:
        notes.append(f"In {frames.relabelled:,} frames two hands have one label, which is kept.")
    points, joints, how = _positions(table, frames, points, notes)
    scores = find_scores(table, points, free)
    confidence = None if scores.values is None else _per_track(scores.values, frames)
    names = point_names([x.stem for x in points], frames.tracks, table) if points else []
    sources = np.arange(joints.shape[1])
    is_stated = all(point.evidence is Evidence.STATED for point in points)
    if not is_stated and len(points[0].columns) == 3:
        were_searched = all(point.evidence is Evidence.SEARCHED for point in points)
        found = geometry.true_points(
            joints, names or [f"point_{x}" for x in sources], were_searched
        )
        kept = np.unique(found.sources[found.sources >= 0])
        if len(kept) < len(sources):
            sources = np.where(found.sources < 0, -1, np.searchsorted(kept, found.sources))
            joints, names = joints[:, kept], names and [found.names[point] for point in kept]
            confidence = None if confidence is None else confidence[:, kept]
        notes += found.notes

    notes += _notes_on_the_rest(table, vectors, set(free) - roles.columns() - scores.columns)
    stored = _stored_rotations(table, frames, rotations)
    empty = np.empty((len(table.values), 0))
    bare = replace(table, values=empty, wordy=empty)
    content = Content(
        table.kind or ("long table" if len(frames.tracks) > 1 else "wide table"),
        joints,
        WriteBack(bare, frames, roles, free, points, sources, scores.own, stored).rewrite,
        names and unique_names(names),
        unit=points[0].unit if points else None,
        confidence=confidence,
        confidence_names=scores.names,
        arrangement="; ".join(how),
        all_positions=is_stated,
        planar=bool(points) and len(points[0].columns) == 2,
        notes=notes + scores.notes,
    )
    if rotations:
        tracks = np.arange(len(frames.tracks))[:, None]
        owners = np.array(owners_of(rotations, points))
        owners = np.where(owners < 0, -1, owners + len(points) * tracks).ravel()
        content.rotations = Rotations(_in_one_form(stored), np.append(sources, -1)[owners])
        content.rotation_forms = " and ".join(dict.fromkeys(x.kind.value for x in rotations))
        content.rotation_names = [
            title((a, *x.stem, b)) for a, b in frames.tracks for x in rotations
        ]
    _add_clock(content, table, roles, frames.first_rows)
    add_settings(content, table)
    return content


def _check_numbers(table: Table, vectors: list[Vector]) -> None:
    """Refuse text among the coordinates. A logger may write "No hand" in place of them all."""
    columns = [column for vector in vectors for column in vector.columns]
    if not table.has_text()[columns].any():
        return
    wordy = table.wordy[:, columns]
    remarks = (wordy.sum(1) == 1) & np.isnan(table.values[:, columns]).all(1)
    for row, place in np.argwhere(wordy & ~remarks[:, None])[:1]:
        label = table.labels[column := columns[place]]
        own = next(vector.columns for vector in vectors if column in vector.columns)
        if isinstance(label[-1], int) and len(own) <= 3:
            label = (*label[:-1], "xyz"[own.index(column)])
        raise InputError(
            f"In {table.place(row)}, {title(label)!r} is "
            f"{table.text(column)[row][:40]!r}, which is no number. Correct it, or "
            f"{'make it null' if table.nested else 'empty the cell'} to have it filled."
        )


def _frames(table: Table, roles: Roles, vectors: list[Vector]) -> Frames:
    """Sort the rows into frames and tracks, by their clock, their labels and where they lie."""
    counter = None if roles.time is None else read_stamps(table, roles.time)[0]
    counter = counter if roles.frame is None else as_stamps(table, roles.frame)
    if not (table.typed or table.nested or roles.owners or roles.joints or counter is not None):
        rows = np.arange(len(table.values))  # an array's rows are its frames, however they lie
        return Frames(rows[:, None], [("", "")], rows, 0)
    columns = np.array([vector.columns[:3] for vector in vectors])
    places = by_blocks(lambda rows: mean_places(rows.T[columns].transpose(2, 0, 1)), table.values)
    return sort_rows(table, roles, counter, places)


def _per_track(
    values: np.ndarray, frames: Frames, columns: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """Gather the rows' (V, ...) columns as (T, tracks times V, ...), NaN where a row is absent."""
    rows = frames.rows
    gathered = by_blocks(lambda some: values[some][:, columns], rows.ravel())
    gathered[rows.ravel() < 0] = np.nan
    return gathered.reshape(len(rows), rows.shape[1] * gathered.shape[1], *gathered.shape[2:])


def _positions(
    table: Table, frames: Frames, points: list[Vector], notes: list[str]
) -> tuple[list[Vector], np.ndarray, list[str]]:
    """Return the points, their (T, P, 3) positions, and their arrangement in words.

    Of three numbers without names, the first may turn out to be an index, or the last a score.
    """
    how = list(table.arrangement)
    columns = np.array([point.columns for point in points] or np.zeros((0, 3)), int)
    joints = _per_track(table.values, frames, columns)
    unnamed = all(
        x.evidence in (Evidence.LISTED, Evidence.SEARCHED) and x.score is None for x in points
    )
    fields = geometry.unnamed_fields(joints) if unnamed and columns.shape[1] == 3 else "xyz"
    if fields == "ixy":
        points, joints = [x._replace(columns=x.columns[1:]) for x in points], joints[..., 1:]
        how = [step.replace("x, y, z", "index, x, y") for step in how]
    elif fields == "xyc":
        points = [x._replace(columns=x.columns[:2], score=x.columns[2]) for x in points]
        joints, how = joints[..., :2], [step.replace("y, z", "y, confidence") for step in how]
        notes.append(
            "The third number of each point is taken as a confidence. If it is z, give "
            "--columns :xyz."
        )
    return points, np.pad(joints, ((0, 0), (0, 0), (0, 1))) if joints.shape[2] == 2 else joints, how


def _stored_rotations(
    table: Table, frames: Frames, rotations: list[Vector]
) -> list[StoredRotations]:
    """Gather the rotations of each form that the file has."""
    stored, firsts = [], len(rotations) * np.arange(len(frames.tracks))[:, None]
    for kind in ROTATIONS:
        if own := [place for place, vector in enumerate(rotations) if vector.kind is kind]:
            columns = np.array([rotations[place].columns for place in own])
            values = _per_track(table.values, frames, columns)
            values = values.reshape(*values.shape[:2], 3, 3) if kind is Kind.MATRIX else values
            stored.append(StoredRotations((firsts + own).ravel(), columns, values))
    return stored


def _in_one_form(stored: list[StoredRotations]) -> np.ndarray:
    """Return all rotations as one array: as they are, or as matrices if their forms differ."""
    if len(stored) == 1:
        return stored[0].values.copy()
    order = np.argsort(np.concatenate([group.places for group in stored]))
    return np.concatenate([as_matrices(group.values) for group in stored], 1)[:, order]


def _add_clock(content: Content, table: Table, roles: Roles, rows: np.ndarray) -> None:
    """Add the times, numbers and clips of the frames that start at these rows."""
    if roles.time is not None:
        stamps, content.stamp_unit = read_stamps(table, roles.time)
        content.stamps = stamps[rows]
    if roles.frame is not None:
        content.frame_numbers = as_stamps(table, roles.frame)[rows]
    if roles.rate is not None and 0 < table.values[0, roles.rate] == table.values[-1, roles.rate]:
        content.fps = float(table.values[0, roles.rate])
    for column in roles.clips:
        labels = np.array(table.text(column))[rows]
        starts = np.flatnonzero(labels[1:] != labels[:-1]) + 1
        # A "sequence" that changes in every row counts frames.
        if len(starts) < len(labels) / 3:
            content.clip_starts = sorted({*content.clip_starts, *starts.tolist()})


def _notes_on_the_rest(table: Table, vectors: list[Vector], unused: set[int]) -> list[str]:
    """Name the numbers that are not cleaned, by what they hold."""
    of_points = {step for x in vectors if x.kind is Kind.POSITION for step in x.stem}
    left: dict[Kind, dict[str, None]] = defaultdict(dict)
    for vector in vectors:
        if vector.kind not in (Kind.POSITION, *ROTATIONS):
            own = tuple(step for step in vector.stem if step not in of_points)
            left[vector.kind][last_name(own) or last_name(vector.stem) or "a list"] = None
    holders = {last_name(vector.stem) for vector in vectors}
    for column in sorted(unused):
        label, values = table.labels[column], table.sample(column)
        name = last_name(label) or f"column {column + 1}"
        # The constants of a 4 x 4 matrix, and fields that are never set, are not worth a word.
        if np.isfinite(values).any() and {*values[np.isfinite(values)]} not in ({0}, {1}):
            is_part = isinstance(label[-1], int) and name in holders
            left[Kind.OTHER][f"the rest of {name}" if is_part else name] = None
    notes = []
    for kind, names in sorted(left.items(), key=lambda item: item[0] is Kind.OTHER):
        some = ", ".join([*names][:_MOST_NAMED])
        more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
        notes.append(f"Left as they are ({kind.value}): {some}{more}.")
    return notes
