"""Left and right in a body."""

import re
from collections.abc import Sequence

_OTHER = {"left": "right", "Left": "Right", "LEFT": "RIGHT", "l": "r", "L": "R"}
_OTHER |= {right: left for left, right in _OTHER.items()}
_SIDE = re.compile(r"[Ll]eft|LEFT|[Rr]ight|RIGHT|^[LlRr]|(?<=[_. :])[LlRr](?![a-z])")


def opposites(names: Sequence[str]) -> list[int]:
    """For each joint, the same joint on the other side, or itself if there is none."""
    places = {name: joint for joint, name in enumerate(names)}

    def opposite(joint: int, name: str) -> int:
        swapped = (name[: x.start()] + _OTHER[x[0]] + name[x.end() :] for x in _SIDE.finditer(name))
        return next((places[other] for other in swapped if other in places), joint)

    return [opposite(joint, name) for joint, name in enumerate(names)]
