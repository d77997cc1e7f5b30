"""Say what is in a file, and how that was found."""

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stgae_jax.cli.file_options import add_file_options, read_file

if TYPE_CHECKING:
    from stgae_jax.formats.recording import Recording

_MAX_NAMES_LISTED = 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `stgae info`."""
    parser.add_argument("input", type=Path, metavar="FILE")
    parser.add_argument("--json", action="store_true", help="print JSON")
    add_file_options(parser)


def run(arguments: argparse.Namespace) -> None:
    """Read one file, and print what it holds, as text or as JSON."""
    facts = _facts(read_file(arguments.input, arguments))
    print(json.dumps(facts, indent=2) if arguments.json else _as_text(facts))


def _facts(recording: "Recording") -> dict[str, Any]:
    """Collect what was found in a recording, and how, as the dictionary that --json prints."""
    import numpy as np

    from stgae_jax.formats.recording import loose_points
    from stgae_jax.motion.losses import Loss
    from stgae_jax.motion.skeleton import layout_name

    origin = recording.origin
    counts = np.bincount(origin.losses.ravel(), minlength=len(Loss)).tolist()
    return {
        "format": origin.content.kind,
        "arrangement": origin.content.arrangement,
        "frames": len(recording.joints),
        "clips": len(recording.clips),
        "points": len(recording.names),
        "axes": 2 if origin.content.planar else 3,
        "unit": recording.unit,
        "fps": recording.fps,
        "fps_found": origin.rate_source,
        "parts": [
            {
                "name": part.name,
                "skeleton": layout_name(part.skeleton),
                "found": part.found,
                "points": part.points.tolist(),
            }
            for part in recording.parts
        ],
        "other_points": loose_points(recording).tolist(),
        "missing": {loss.name.lower(): counts[loss] for loss in Loss if loss and counts[loss]},
        "notes": list(recording.notes),
        "names": list(recording.names),
    }


def _as_text(facts: dict[str, Any]) -> str:
    """Lay out the result of `_facts` for people, as lines that each start with a title."""
    rate = f"{facts['fps']:g} fps, " if facts["fps"] else ""
    missing = [f"{count:,} {how.replace('_', ' ')}" for how, count in facts["missing"].items()]
    rows = [
        ("format", ": ".join(filter(None, (facts["format"], facts["arrangement"])))),
        ("frames", f"{facts['frames']:,}" + f", in {facts['clips']} clips" * (facts["clips"] > 1)),
        ("rate", rate + facts["fps_found"]),
        ("points", f"{facts['points']} in {facts['axes']}D; unit: {facts['unit'] or 'not stated'}"),
    ]
    for part in facts["parts"]:
        layout = part["skeleton"] or f"{len(part['points'])} joints"
        rows.append(("part", f"{part['name']}: {layout}, {part['found']}"))
    if others := [facts["names"][point] for point in facts["other_points"]]:
        listed = ", ".join(others[:_MAX_NAMES_LISTED]) + ", …" * (len(others) > _MAX_NAMES_LISTED)
        rows.append(("other", f"{len(others)} points in no skeleton, cleaned too: {listed}"))
    rows.append(("missing", f"samples: {', '.join(missing)}" if missing else "nothing"))
    rows += [("note", note) for note in facts["notes"]]
    return "\n".join(f"{title:9}{text}" for title, text in rows)
