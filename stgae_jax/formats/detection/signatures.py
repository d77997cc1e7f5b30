"""Files that known programs write, and what they therefore need not be guessed to hold."""

from collections.abc import Iterable, Iterator
from typing import BinaryIO

import numpy as np

from stgae_jax.errors import InputError, check_number
from stgae_jax.formats.columns import Arrays, Field, FieldEdit, Label, Path, Table, last_name, title
from stgae_jax.formats.detection.scores import confidence_word
from stgae_jax.formats.exports import FORMAT_VERSION
from stgae_jax.formats.files import check_version
from stgae_jax.formats.recording import Hints

# Unless a file states its own, these are the axes of SLEAP's arrays, in MATLAB's order.
_SLEAP_AXES = {
    "tracks": ("track", "xy", "node", "frame"),
    "point_scores": ("track", "node", "frame"),
}
_OPENPOSE_FIELDS = {"keypoints_2d": "xyc", "keypoints_3d": "xyzc"}
_ANGLE_TABLE = {"wrist_turn_x", "wrist_turn_y", "wrist_turn_z", "shape_thumb_roll"}


def with_known_arrays(arrays: Arrays, hints: Hints) -> Arrays:
    """Keep the arrays that hold a known file's motion, and name their axes."""
    fields = {title(field.path): field for field in arrays.fields}
    if arrays.nested:
        if "columns" in fields and "data" in fields and len(fields["data"].shape) == 2:
            names = [*map(str, fields["columns"].load().flat)]  # pandas' orient="split"
            kept = [field for field in arrays.fields if field is not fields["columns"]]
            return arrays._replace(fields=kept, keys={fields["data"].path: names})
        # OpenPose lists every peak that it found beside the people that it made of them.
        return _without(arrays, [x for x in arrays.fields if "part_candidates" in x.path])
    if "tracks" in fields and "node_names" in fields:
        return _sleap(arrays, fields)
    if version := fields.get("format_version"):
        check_version(check_number("format_version", version.load(), 0), FORMAT_VERSION, "It")
    if "joints" not in fields or hints.rotations:
        return arrays
    wide = [x for name, x in fields.items() if len(x.shape) > 1 and name != "joints"]
    arrays = _without(arrays, [x for x in wide if not confidence_word(last_name(x.path))])
    return arrays._replace(frames_first=arrays.frames_first or is_own_file(fields))


def is_own_file(names: Iterable[str]) -> bool:
    """Tell from the names of its arrays whether a file is in our own format."""
    return not {"format_version", "parents"}.isdisjoint(names)


def openpose_fields(stem: Label) -> str | None:
    """Return what each point's numbers are, if this is the key of one of OpenPose's lists."""
    return next((x for end, x in _OPENPOSE_FIELDS.items() if last_name(stem).endswith(end)), None)


def check_not_angle_table(table: Table) -> None:
    """Refuse the table of `stgae fit`, whose columns of a hand's shape look like points."""
    if _ANGLE_TABLE.issubset(title(label).lower() for label in table.labels):
        raise InputError(
            "It is a table of joint angles, as stgae fit writes it, and holds no points. For the "
            "joints, run stgae fit with --joints."
        )


def _without(arrays: Arrays, left: list[Field]) -> Arrays:
    """Return the arrays without some fields, and with a note that names those."""
    if not left:
        return arrays
    names = dict.fromkeys(next(x for x in field.path if isinstance(x, str)) for field in left)
    paths = {field.path for field in left}
    return arrays._replace(
        fields=[field for field in arrays.fields if field.path not in paths],
        notes=(*arrays.notes, f"Left as they are (not read): {', '.join(names)}."),
    )


def _sleap(arrays: Arrays, fields: dict[str, Field]) -> Arrays:
    """Name the axes of SLEAP's tracks and scores, and keep its occupancy true on writing."""
    tracks = fields["tracks"]
    axes = tracks.dimensions or _SLEAP_AXES["tracks"]
    lengths = dict(zip(axes, tracks.shape, strict=False))
    expected = {"xy": 2, "node": np.prod(fields["node_names"].shape)}
    if len(tracks.shape) != 4 or any(lengths.get(x) != length for x, length in expected.items()):
        raise InputError(f"Its tracks have the shape {tracks.shape}, not ({', '.join(axes)}).")
    names = {"xy": ["x", "y"], "track": [f"track_{i}" for i in range(lengths.get("track", 1))]}
    if "track_names" in fields and fields["track_names"].shape == (lengths.get("track"),):
        names["track"] = fields["track_names"].load().astype(str).tolist()

    kept, keys = [fields["node_names"]], dict[Path, list[str]]()
    for name in filter(fields.__contains__, _SLEAP_AXES):
        own = fields[name].dimensions or tuple(x for x in axes if x in _SLEAP_AXES[name])
        if fields[name].shape == tuple(lengths.get(axis) for axis in own):
            kept.append(fields[name]._replace(dimensions=own))
            keys |= {(name, *[None] * i): names[x] for i, x in enumerate(own, 1) if x in names}

    def with_occupancy(edits: Iterable[FieldEdit]) -> Iterator[FieldEdit]:
        """Add an edit of `track_occupancy`, since SLEAP's readers skip what it marks as absent."""
        points, occupancy = tracks.load(), fields.get("track_occupancy")
        for edit in edits:
            if edit.field.path == tracks.path:
                points[*edit.indices] = edit.values
            yield edit
        order = [axes.index(axis) for axis in ("frame", "track", "node", "xy")]
        seen = np.isfinite(points.transpose(order)).any((2, 3))
        if occupancy and occupancy.shape in (seen.shape, seen.T.shape):
            seen = seen if occupancy.shape == seen.shape else seen.T
            everywhere = np.indices(seen.shape).reshape(2, -1)
            yield FieldEdit(occupancy, everywhere, seen.ravel().astype(occupancy.dtype))

    def write(file: BinaryIO, edits: Iterable[FieldEdit], *rest: object) -> None:
        arrays.write(file, with_occupancy(edits), *rest)  # type: ignore[arg-type]

    return Arrays("SLEAP analysis HDF5", kept, write, keys)
