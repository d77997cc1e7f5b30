"""What a file states about its motion as a whole: the rate, the unit, names and clips."""

import re
from itertools import pairwise
from typing import Any

import numpy as np

from stgae_jax.errors import InputError, check_number
from stgae_jax.formats.columns import Label, Table, title
from stgae_jax.formats.detection.parts.by_name import parts_by_name
from stgae_jax.formats.detection.signatures import is_own_file
from stgae_jax.formats.naming import RATE, length_unit, names_time, squashed, words
from stgae_jax.formats.numbers import parse_number
from stgae_jax.formats.recording import Content, Declared
from stgae_jax.motion.clock import FPS_RANGE
from stgae_jax.motion.skeleton import Skeleton, check_motion, kind_of, layout_name

_UNIT = re.compile(r"(length)?units?")
_NAMES = re.compile(r".*names|keypointid2name")


def point_names(
    stems: list[Label], tracks: list[tuple[str, str]], table: Table
) -> list[str] | None:
    """Name each track's points by their labels, or by a list of names that the file has.

    The points of a bare array have no names.
    """
    steps = [x for x in stems[0] if isinstance(x, str) and all(x in stem for stem in stems)]
    shared = {step for step in steps if {"left", "right"}.isdisjoint(words(step))}
    short = [tuple(step for step in stem if step not in shared) for stem in stems]
    if len(stems) == 1 and (len(tracks) == 1 or not table.nested):
        short = [stems[0][-1:]]
    for key, value in table.facts.items():
        listed = [str(name) for name in np.ravel(value)] if _NAMES.fullmatch(squashed(key)) else []
        if len(listed) == len(stems) * len(tracks):
            return listed
        if {stem[-1] for stem in short if stem} == set(range(len(listed))) != set():
            short = [(*stem[:-1], listed[int(stem[-1])]) for stem in short]
    is_numbered = all(isinstance(step, int) for stem in short for step in stem)
    if is_numbered and len(tracks) == 1 and not (table.nested or table.typed):
        return None
    names = [title((owner, *stem, joint)) for owner, joint in tracks for stem in short]
    is_bare = len(tracks) == 1 and is_numbered
    return [f"point_{x}".strip("_") if not x or (x.isdecimal() and is_bare) else x for x in names]


def add_settings(content: Content, table: Table) -> None:
    """Take the rate, the unit, the clips and the skeleton from a table's facts."""
    are_arrays, frames = not (table.nested or table.typed), len(content.joints)
    if are_arrays and (offsets := table.facts.get("offsets")) is not None:
        cuts = offsets.tolist() if offsets.ndim == 1 and offsets.dtype.kind in "iu" else []
        if cuts[:1] != [0] or cuts[-1] != frames or any(a >= b for a, b in pairwise(cuts)):
            raise InputError(f"offsets must be whole numbers that rise from 0 to {frames}.")
        content.clip_starts = cuts
    # The last rate counts: an export's follows the capture's.
    for key, value in table.facts.items():
        if RATE.fullmatch(squashed(key)):
            _add_rates(content, value, are_arrays)
        elif _UNIT.fullmatch(squashed(key)):
            content.unit = content.unit or length_unit(str(value))
        elif (
            are_arrays and names_time(key)[0] and np.ndim(value) == 1 and value.dtype.kind in "fiu"
        ):
            _check_stamps(content, key, len(value))
    if are_arrays and is_own_file(table.facts):
        content.stamp_unit = "s" if "format_version" in table.facts else content.stamp_unit
        if "parents" in table.facts and content.joints.size:
            content.parts = [_declared(content, Skeleton(table.facts["parents"]))]


def _check_stamps(content: Content, key: str, count: int) -> None:
    """Refuse an array of time stamps that is not as long as the motion."""
    if content.stamps is None and count not in (1, frames := len(content.joints)):
        raise InputError(f"{key} has {count} values, for {frames} frames.")


def _add_rates(content: Content, value: Any, is_strict: bool) -> None:
    """Take one rate, or one for each clip. Unless `is_strict`, a wrong one is passed over."""
    if not is_strict:
        rate = parse_number(re.sub(r"(?i)\s*(hz|fps)?[,;]*$", "", str(np.ravel(value)[0])))
        # A sound track's rate is none of ours.
        content.fps = rate if rate and FPS_RANGE[0] <= rate <= FPS_RANGE[1] else content.fps
        return
    rates = tuple(check_number("fps", rate, 1e-3) for rate in value.ravel().tolist())
    if len(rates) not in (1, len(content.clip_starts) - 1) or not rates:
        raise InputError(f"fps has {len(rates)} values. Give one, or one for each sequence.")
    content.fps = float(np.median(rates))
    content.clip_rates = rates if len(set(rates)) > 1 else None


def _declared(content: Content, skeleton: Skeleton) -> Declared:
    """Return the part that a file's own `parents` describe."""
    check_motion(content.joints.shape, skeleton)
    skeleton = Skeleton(skeleton.parents, content.names)
    skeleton = Skeleton.named(layout) if (layout := layout_name(skeleton)) else skeleton
    # The points' names may say which hand it is.
    named = parts_by_name(content.names or ())
    name = named[0].name if len(named) == 1 and named[0].is_hand else kind_of(skeleton)
    return Declared(name, skeleton, np.arange(len(skeleton)))
