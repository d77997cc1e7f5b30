"""What a group of columns holds. It counts as a position only on evidence.

The evidence is first its name, then its numbers: directions and quaternions have length 1, and a
point travels with the other points.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from stgae_jax.errors import InputError
from stgae_jax.formats.columns import Label, Table, last_name, title
from stgae_jax.formats.detection.parts.by_shape import medians
from stgae_jax.formats.naming import squashed, words
from stgae_jax.kinematics.rotation_forms import are_rotations


class Kind(Enum):
    """What a `Vector` holds. The values are for people."""

    POSITION = "positions"
    QUATERNION = "quaternions"
    MATRIX = "rotation matrices"
    ROTATION_VECTOR = "rotation vectors"
    ANGLES = "rotations as angles"
    POSE = "a model's pose parameters"
    WEIGHTS = "PCA weights"
    CLASSES = "probabilities of classes"
    DIRECTION = "directions"
    OTHER = "other numbers"


ROTATIONS = (Kind.QUATERNION, Kind.MATRIX, Kind.ROTATION_VECTOR)


class Evidence(Enum):
    """How it is known that a `Vector`'s columns belong together."""

    STATED = "by the format or the user"
    NAMED = "by their axes' names"
    LISTED = "as a short list"
    SEARCHED = "by a search of a long row"


class Vector(NamedTuple):
    """Columns that belong together: a point's coordinates, a rotation's numbers and the like."""

    stem: Label  # its columns' label, without the axis
    columns: tuple[int, ...]
    kind: Kind
    evidence: Evidence
    score: int | None = None  # the column of a confidence that is listed with the coordinates
    unit: str | None = None
    twin: tuple[int, ...] = ()  # columns that repeat these, and must change with them
    lost: float = np.nan  # how the file spells a lost point's coordinates


_ROTATION = re.compile(r"rot|quat|orient|euler|angle|rh$|q$")
_ANGLE = re.compile(
    r"mcp|[pd]?ip|cmc|flex(ion)?|abd(uction)?|spread|splay|bend|curl|yaw|pitch|roll|angle"
)
_EULER = re.compile(r"euler|deg|rpy|flex", re.IGNORECASE)
# As MANO, SMPL-X and their estimators call rotations, and the parameters that show it is they.
_POSE_PARAMETER = re.compile(r"pose|theta", re.IGNORECASE)
_BODY_MODEL = re.compile(r"global_?orient|betas|^Rh$", re.IGNORECASE)
_NO_POSITION = re.compile(
    r"veloc|^vel|vel$|acceler|^acc$|gyro|force|moment|normal$|^normals?$|direction|scales?$|box"
)
_NO_PLACE = {"ori", "color", "colour", "size", "mag"}  # as a name's last word
_NO_LIST_OF_POINTS = re.compile(
    r"resolution|shapes?|connections?|edges|links|parents|rect|roi|colors|betas|expressions?|"
    r"(in|ex)trinsics?|logits|embedding"
)
_DIRECTION = {"forward", "fwd", "up", "dir"}
_PLACE = re.compile(
    r"pos(?!e)|point|landmark|joint(?!.?angle)|marker|coord|vert|trans|^th$|xyz|location|cent(er|re)|"
    r"wrist|palm|thumb|index|middle|ring|pinky|little|tip|elbow|shoulder|head|hand|face|root"
)
_WHAT = re.compile(
    r"(rotation|orientation|quaternion|quat|rot|position|pos|translation)s?|^[qt]|q$"
)
_FEWEST_POINTS = 5  # short lists of one form, which then need no other evidence
_MOST_TRANSLATIONS = 4
_PROBES = 100  # rows
_TRAVELS_WITH = 0.4  # the wander of the offset to a point, as a share of that point's own
# How far from 1 a direction's length may be: as stored, if it also swings widely, and if named.
_EXACT, _ROUNDED, _COARSE = 1e-3, 0.012, 0.1
_WIDE_SWING = 0.15


def kind_by_name(stem: Label, of_model: bool, is_list: bool = False) -> Kind:
    """Return what a name says. If it is `of_model`, a pose is rotations, as in MANO."""
    names = [step for step in stem if isinstance(step, str)]
    pieces = [words(name) or [""] for name in names]
    every = [word for own in pieces for word in own]
    if is_list and "pca" in every:
        return Kind.WEIGHTS
    if any(map(_ROTATION.match, every)):
        return Kind.ANGLES
    if of_model and is_list and _POSE_PARAMETER.search(last_name(stem)):
        return Kind.POSE
    is_other = any(map(_NO_POSITION.search, every)) or any(x[-1] in _NO_PLACE for x in pieces)
    if is_other or (is_list and pieces and any(map(_NO_LIST_OF_POINTS.fullmatch, pieces[-1]))):
        return Kind.OTHER
    return Kind.POSITION


def names_a_model(names: Iterable[str]) -> bool:
    """Tell whether any of these names is a parameter that only a body model has."""
    return any(map(_BODY_MODEL.search, set(names)))


def names_a_place(stem: Label) -> bool:
    """Tell whether a name speaks of points, or of a part of the body."""
    return any(map(_PLACE.search, words(last_name(stem))))


def names_an_angle(name: str) -> bool:
    """Tell whether a single column of this name holds an angle, as "index_pip" does."""
    return bool(_ANGLE.fullmatch((words(name) or [""])[-1]))


def have_length_one(values: np.ndarray, tolerance: float = _ROUNDED) -> bool:
    """Tell whether nearly all rows are unit vectors. Rows of zeros or NaN are gaps."""
    lengths = np.linalg.norm(values.astype(float).clip(-9, 9), axis=-1)
    return bool(
        (lengths > 0).any() and np.mean(np.abs(lengths[lengths > 0] - 1) < tolerance) > 0.95
    )


def add_up_to_one(values: np.ndarray) -> bool:
    """Tell whether each of many (rows, numbers) is a set of probabilities."""
    sums = values[np.isfinite(values).all(1) & values.any(1)].sum(1)
    return len(sums) >= 10 and not (values < 0).any() and bool(np.all(np.abs(sums - 1) < _EXACT))


def judged(table: Table, vectors: list[Vector], only_rotations: bool) -> list[Vector]:
    """Correct each vector's kind by its numbers, and merge those that repeat another."""
    sample = table.sample(slice(None))
    vectors = [_by_length(vector, sample[:, vector.columns]) for vector in vectors]
    vectors = _by_company(vectors, sample[:: len(sample) // _PROBES + 1])
    if only_rotations:
        vectors = _for_rotations(vectors, sample)
    positions = [x for x in vectors if x.kind is Kind.POSITION]
    valued = [x for x in positions if np.isfinite(sample[:, x.columns]).any()] or positions
    # Of points in space and their images, the former are cleaned.
    axes = max((len(vector.columns) for vector in valued), default=3)

    places = {*map(_bare, positions)}

    def is_left(vector: Vector) -> bool:
        is_flatter = vector.kind is Kind.POSITION and len(vector.columns) != axes
        # A matrix that belongs to no point may be a camera's.
        is_stray = vector.kind is Kind.MATRIX and _bare(vector) not in places and not only_rotations
        return (
            is_flatter
            or (is_stray and bool(places))
            or (vector.kind in ROTATIONS and axes == 2 and not only_rotations)
        )

    return _with_twins_merged(
        [x._replace(kind=Kind.OTHER) if is_left(x) else x for x in vectors], sample
    )


def _by_length(vector: Vector, values: np.ndarray) -> Vector:
    """Correct a vector's kind by whether its (rows, numbers) values have length 1."""
    if vector.kind in (Kind.QUATERNION, Kind.MATRIX):
        is_false = (np.abs(values) > 0).any() and not are_rotations(values)
        return vector._replace(kind=Kind.OTHER) if is_false else vector
    if (
        vector.kind is not Kind.POSITION
        or values.shape[1] != 3
        or vector.evidence is Evidence.STATED
    ):
        return vector
    if (values == 1).all():  # a transform's scale
        return vector._replace(kind=Kind.OTHER)
    values = values[np.isfinite(values).all(1) & (values != values[:, :1]).any(1)]
    # Only the numbers can tell: `Hand_up` is also a marker's name.
    if (words(last_name(vector.stem)) or [""])[-1] in _DIRECTION:
        is_direction = not len(values) or have_length_one(values, _COARSE)
    else:
        swings = len(values) and values.clip(-9, 9).std(0).max() > _WIDE_SWING
        is_direction = len(values) >= 10 and have_length_one(values, _ROUNDED if swings else _EXACT)
    return vector._replace(kind=Kind.DIRECTION) if is_direction else vector


def _by_company(vectors: list[Vector], sample: np.ndarray) -> list[Vector]:
    """Judge the doubtful by whether they travel with a sure point.

    A marker may be called Box1 or Rotator, and a lone list of three numbers may be anything.
    """
    listed = [x for x in vectors if x.kind is Kind.POSITION and x.evidence is Evidence.LISTED]
    company = Counter((len(x.stem), len(x.columns)) for x in listed)

    def is_doubtful(vector: Vector) -> bool:
        if vector.evidence is Evidence.NAMED:
            return vector.kind in (Kind.ANGLES, Kind.OTHER) and len(vector.columns) == 3
        is_lone = company[len(vector.stem), len(vector.columns)] < _FEWEST_POINTS
        is_listed = vector.kind is Kind.POSITION and vector.evidence is Evidence.LISTED
        return is_listed and is_lone and not names_a_place(vector.stem)

    def tracks_of(chosen: Sequence[Vector]) -> np.ndarray:
        tracks = sample[:, np.array([vector.columns for vector in chosen], int).reshape(-1, 3)]
        return np.where(tracks.any(-1, keepdims=True) & np.isfinite(tracks), tracks, np.nan)

    def travel(tracks: np.ndarray) -> np.ndarray:
        return medians(np.linalg.norm(tracks - medians(tracks), axis=-1))

    doubts = [*map(is_doubtful, vectors)]
    sure = [
        x for x, doubt in zip(vectors, doubts, strict=True) if x.kind is Kind.POSITION and not doubt
    ]
    if not any(doubts) or not (
        sure or any(x.kind not in (Kind.POSITION, Kind.OTHER) for x in vectors)
    ):
        return vectors
    known = tracks_of([vector for vector in sure if len(vector.columns) == 3][:_PROBES])
    reach, result = travel(known), list(vectors)
    for place in np.flatnonzero(doubts):
        vector = vectors[place]
        comparable = len(vector.columns) == 3 and len(sample) >= 10
        if comparable and (travel(known - tracks_of([vector])) < _TRAVELS_WITH * reach).any():
            result[place] = vector._replace(kind=Kind.POSITION)
        elif vector.kind is Kind.POSITION:
            result[place] = vector._replace(kind=Kind.OTHER)
    return result


def _for_rotations(vectors: list[Vector], sample: np.ndarray) -> list[Vector]:
    """Judge a file that the user says holds rotations. Of its positions, only the root's stay."""

    def are_radians(vector: Vector) -> bool:
        lengths = np.linalg.norm(sample[:, vector.columns], axis=-1)
        return len(vector.columns) == 3 and not np.mean(lengths > 4 * np.pi) > 0.1

    def as_rotation_vectors(kind: Kind) -> list[Vector]:
        # Some joints' degrees are small enough for radians, so all under one name go together.
        own = [x for x in vectors if x.kind is kind]
        in_degrees = not all(map(are_radians, (x for x in own if len(x.columns) == 3)))
        return [
            x
            if x.kind is not kind or len(x.columns) != 3
            else x._replace(
                kind=Kind.ANGLES
                if in_degrees or _EULER.search(title(x.stem))
                else Kind.ROTATION_VECTOR
            )
            for x in vectors
        ]

    vectors = as_rotation_vectors(Kind.ANGLES)
    if all(x.kind in (Kind.POSITION, Kind.OTHER, Kind.DIRECTION) for x in vectors):
        vectors = as_rotation_vectors(Kind.POSITION)
    company = Counter(x.stem[:-1] for x in vectors if x.kind is Kind.POSITION)
    roots = [
        x for x in vectors if x.kind is Kind.POSITION and company[x.stem[:-1]] < _FEWEST_POINTS
    ]
    roots = roots if len(roots) <= _MOST_TRANSLATIONS else []
    return [
        x._replace(kind=Kind.OTHER) if x.kind is Kind.POSITION and x not in roots else x
        for x in vectors
    ]


def _with_twins_merged(vectors: list[Vector], sample: np.ndarray) -> list[Vector]:
    """Merge a position with one that repeats it, as WebXR's matrix repeats its position.

    Two joints of a hand may coincide too, so twins are sought only where a holder has just two.
    """
    holders: dict[Label, list[Vector]] = defaultdict(list)
    positions = [vector for vector in vectors if vector.kind is Kind.POSITION]
    for vector in positions:
        holders[vector.stem[:-1] if len(positions) > 2 else ()].append(vector)
    twins: dict[Vector, Vector | None] = {}
    for first, second in (pair for pair in holders.values() if len(pair) == 2):
        one, other = sample[:, first.columns], sample[:, second.columns]
        if (np.abs(one) > 0).any() and np.allclose(one, other, 1e-6, 0, equal_nan=True):
            twins |= {first: first._replace(twin=second.columns), second: None}
    return [merged for vector in vectors if (merged := twins.get(vector, vector))]


def _bare(vector: Vector) -> tuple[str, ...]:
    """Return whose a vector is: its label, without words for what it holds."""
    return tuple(filter(None, (_WHAT.sub("", squashed(str(step))) for step in vector.stem)))


def owners_of(rotations: list[Vector], positions: list[Vector]) -> list[int]:
    """Return the position that each rotation belongs to, or -1."""
    siblings = Counter(vector.stem[:-1] for vector in positions)
    by_name = {_bare(vector): place for place, vector in reversed([*enumerate(positions)])}
    by_holder = {x.stem[:-1]: i for i, x in enumerate(positions) if siblings[x.stem[:-1]] == 1}
    by_end = {max(vector.columns) + 1: place for place, vector in enumerate(positions)}
    return [
        by_name.get(_bare(x), by_holder.get(x.stem[:-1], by_end.get(min(x.columns), -1)))
        for x in rotations
    ]


def refuse_rotations(what: str) -> InputError:
    """Return the error for a file that holds rotations where points are wanted."""
    return InputError(
        f"It holds {what}, not points. Clean it with stgae denoise --rotations, or in Python with "
        "denoise_rotations. Euler angles must be converted first. If they are points after all, "
        "give --columns :xyz."
    )


def check_has_motion(vectors: list[Vector], only_rotations: bool) -> None:
    """Refuse a file in which nothing is what the user wants to clean, and say what it holds."""
    counts = Counter(vector.kind for vector in vectors)
    example = {vector.kind: title(vector.stem) for vector in reversed(vectors)}
    held = [f"{kind.value} (such as {example[kind]!r})" for kind in Kind if counts[kind]]
    if only_rotations:
        if not any(counts[kind] for kind in ROTATIONS):
            raise InputError(
                f"It holds {' and '.join(held) or 'nothing else'}, and no quaternions, matrices or "
                "rotation vectors in radians. Convert Euler angles, and expand PCA weights, first."
            )
    elif counts[Kind.POSE] and counts[Kind.POSITION] < _FEWEST_POINTS:
        raise refuse_rotations(Kind.POSE.value)
    elif not counts[Kind.POSITION]:
        triples = {vector.kind for vector in vectors if len(vector.columns) > 2}
        if turns := [kind.value for kind in (*ROTATIONS, Kind.ANGLES) if kind in triples]:
            raise refuse_rotations(turns[0])
        raise InputError(
            f"It holds {' and '.join(held)}. It has no points. If these are, give --columns :xyz."
            if held
            else "No landmarks are in it. Each frame needs points such as [x, y, z], or columns "
            "such as wrist_x and wrist_y."
        )
