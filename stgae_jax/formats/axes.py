"""Names that differ only in an axis, such as wrist_x, wrist_y and wrist_z."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from stgae_jax.formats.naming import length_unit

_UNIT = re.compile(r"\s*[(\[]([^)\]]*)[)\]]\s*$"), re.compile(r"(?i)(?<=[xyz])[_ ]([a-z]+)$")
_POSITION = re.compile(r"[\W_]*(?:(?<![a-z])pos|Pos|POS|(?i:position))(?![a-z])")
_EDGES = "_ .:/-#"


class NamedAxes(NamedTuple):
    """Columns whose names are the same but for the letter of an axis."""

    before: str  # the name's text on either side of the axis
    after: str
    columns: dict[str, int]  # by axis: two or more of x, y, z and w
    unit: str | None

    @property
    def name(self) -> str:
        """The name without the axis, and without words that only say "position"."""
        before = self.before if self.after else re.sub(r"(?i)(^|[\W_])[tp]$", "", self.before)
        sides = (
            _POSITION.sub("", before).rstrip(_EDGES),
            _POSITION.sub("", self.after).strip(_EDGES),
        )
        return "_".join(side for side in sides if side).lstrip("_. ")


def named_axes(names: Sequence[str]) -> list[NamedAxes]:
    """Group the columns whose names differ only in an axis. Of repeats, the k-th go together."""
    split = [_without_unit(name) for name in names]
    places: dict[str, list[int]] = defaultdict(list)
    for column, (name, _) in enumerate(split):
        places[name.lower()].append(column)
    found = []
    for first, second in ("xy", "xz", "yz"):
        for column, (name, unit) in enumerate(split):
            for letter in reversed([m.start() for m in re.finditer(first, name, re.IGNORECASE)]):
                before, after = name[:letter], name[letter + 1 :]
                siblings = {axis: places[(before + axis + after).lower()] for axis in "xyzw"}
                if column in siblings[first] and siblings[second]:
                    siblings.pop(first).remove(column)
                    columns = {axis: own.pop(0) for axis, own in siblings.items() if own}
                    found.append(NamedAxes(before, after, columns | {first: column}, unit))
                    break
    return sorted(found, key=lambda axes: min(axes.columns.values()))


def _without_unit(name: str) -> tuple[str, str | None]:
    """Split a name such as "x (mm)" into the name and its unit of length."""
    for pattern in _UNIT:
        if (match := pattern.search(name)) and (unit := length_unit(match[1])):
            return name[: match.start()], unit
    return name, None
