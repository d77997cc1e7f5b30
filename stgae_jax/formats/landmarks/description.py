"""What JSON says beside its points: times, frame numbers, the rate, the unit and names."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from stgae_jax.formats.content import Content
from stgae_jax.formats.landmarks.document import as_number
from stgae_jax.formats.landmarks.series import Series
from stgae_jax.formats.naming import FRAME, RATE, length_unit, names_time, squashed, unique_names
from stgae_jax.formats.numbers import parse_moment


def members_of(node: Any) -> dict[str, Any]:
    return node if isinstance(node, dict) else {}


def add_clock(content: Content, clips: list[list[Series]]) -> None:
    def counter(matches: Callable[[str], object]) -> tuple[str, np.ndarray | None]:
        """A member of each frame, or a list beside the frames."""
        title, values = "", []
        for series, *_ in clips:
            frames = series.heads()
            inside = dict.fromkeys(key for frame in frames[:50] for key in frame if matches(key))
            columns = {key: [frame.get(key) for frame in frames] for key in inside}
            columns |= {
                key: x
                for key, x in series.around.items()
                if matches(key) and isinstance(x, list) and len(x) == len(frames)
            }
            numbers = {key: [_moment(x) for x in column] for key, column in columns.items()}
            usable = [key for key in sorted(numbers) if np.isfinite(numbers[key]).any()]
            if not usable:
                return "", None
            title = max(usable, key=lambda key: len(set(numbers[key])))
            if any(isinstance(x, str) and ":" in x for x in columns[title][:9]):
                content.stamp_unit = "s"
            values += numbers[title]
        return title, np.array(values)

    title, content.stamps = counter(lambda key: names_time(key)[0])
    content.stamp_unit = content.stamp_unit or names_time(title)[1]
    content.frame_numbers = counter(lambda key: FRAME.fullmatch(squashed(key)))[1]
    keys = np.array([number for clip in clips for number in clip[0].numbers or ()])
    if (
        len(keys) == len(content.joints)
        and content.stamps is None
        and content.frame_numbers is None
    ):
        counts = not (keys % 1).any() and np.median(np.diff(keys)) < 4
        content.frame_numbers, content.stamps = (keys, None) if counts else (None, keys)
    content.clip_starts = np.cumsum([len(clip[0].keys) for clip in clips]).tolist()


def _moment(value: Any) -> float:
    number = as_number(value)
    return (
        number
        if number is not None
        else parse_moment(value)
        if isinstance(value, str)
        else math.nan
    )


def add_settings(content: Content, members: dict[str, Any]) -> None:
    nested = [
        members_of(value)
        for key, value in members.items()
        if key.lower().startswith(("meta", "info", "header"))
    ]
    for key, value in (item for group in (members, *nested) for item in group.items()):
        name, number = squashed(key), as_number(value)
        if RATE.fullmatch(name) and number and 0 < number < math.inf:
            content.fps = number
        elif name in ("unit", "units") and isinstance(value, str):
            content.unit = length_unit(value)
        elif (
            name.endswith("names")
            and isinstance(value, list)
            and len(value) == content.joints.shape[1]
        ):
            content.names = unique_names(map(str, value))
