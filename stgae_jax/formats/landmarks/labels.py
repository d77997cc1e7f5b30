"""The items of JSON lists by their labels, since a tracker may change their order."""

from typing import Any

from stgae_jax.formats.naming import distinct_labels, squashed

LABEL_KEYS = ("handedness", "side", "hand", "label", "name", "joint", "jointname", "type")
_DEEPEST_SIDE = 4


def children(node: Any, labels: list[str] | None = None) -> list[tuple[str | int, Any]]:
    """A list's items go by the given labels or by their own, if all have one."""
    if isinstance(node, dict):
        return list(node.items())
    if not isinstance(node, list):
        return []
    if not labels or len(labels) != len(node):
        labels = [label_of(item) for item in node]
    if node and all(labels) and len(set(labels)) >= len(labels) / 2:
        return list(zip(distinct_labels(labels), node, strict=True))
    return list(enumerate(node))


def label_of(item: Any) -> str:
    if not isinstance(item, dict):
        return ""
    texts = {squashed(key): value for key, value in item.items() if isinstance(value, str)}
    return next((texts[key] for key in LABEL_KEYS if key in texts), "")


def listed_sides(node: Any) -> tuple[str, list[str]]:
    """MediaPipe names its hands in a list beside theirs: that list's key, and the sides."""
    for key, value in node.items() if isinstance(node, dict) else ():
        if isinstance(value, list) and "handedness" in key.lower():
            sides = [_side_in(entry, _DEEPEST_SIDE) for entry in value]
            if all(sides):
                return key, distinct_labels(sides)
    return "", []


def _side_in(node: Any, depth: int) -> str:
    if isinstance(node, str):
        return node if node.lower() in ("left", "right") else ""
    items = node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    return next(filter(None, (_side_in(item, depth - 1) for item in items if depth)), "")
