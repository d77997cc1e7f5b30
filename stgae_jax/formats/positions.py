"""Of a file's triples of numbers, the positions: each once, without directions and angles."""

import re

import numpy as np

from stgae_jax.formats.coordinates import of_points
from stgae_jax.formats.naming import may_be_direction, unique_names, words
from stgae_jax.formats.parts.by_name import parts_by_name
from stgae_jax.formats.parts.by_shape import cost_as, sampled
from stgae_jax.formats.recording import Content
from stgae_jax.motion.layouts import FINGERS

_BONES = ("metacarpal", "proximal", "intermediate", "distal", "tip")
_END = re.compile(r"\b(prev|start|next|end)( joint)?\b")


def positions_of(content: Content) -> Content:
    if content.all_positions or content.computed or content.parts or not content.names:
        return content
    content = _with_bones_joined(content)
    names, joints = content.names or [], sampled(content.joints)
    joints[(joints == joints[..., :1]).all(-1)] = np.nan
    kinds = {"directions": _directions(joints, names), "no hand": _false_hands(joints, names)}
    others = np.any([*kinds.values()], 0)
    if content.planar or not others.any() or others.all():
        return content
    for kind, marks in kinds.items():
        if marks.any():
            content.notes.append(
                f"{marks.sum()} triples of numbers, such as {names[marks.argmax()]!r}, "
                f"{'are' if kind == 'directions' else 'form'} {kind}, and stay as they are."
            )
    return of_points(content, np.where(others, -1, np.arange(len(names))))


def _directions(joints: np.ndarray, names: list[str]) -> np.ndarray:
    """Vectors whose length is always 1. If the name says so too, they may be coarsely rounded."""
    named = np.array([may_be_direction(name) for name in names])
    errors = np.abs(np.linalg.norm(joints, axis=-1) - 1)
    enough = named | (np.isfinite(errors).sum(0) >= 10)
    return enough & ~(errors > np.where(named, 0.1, 1e-3)).any(0)


def _false_hands(joints: np.ndarray, names: list[str]) -> np.ndarray:
    """Angles under the joints' own names, beside a hand that is one."""
    hands = [part for part in parts_by_name(names) if part.is_hand and part.skeleton.bones]
    marks = np.zeros(len(names), bool)
    if len(hands) > 1:
        costs = [cost_as(hand.skeleton, joints[:, hand.points]) for hand in hands]
        for hand, cost in zip(hands, costs, strict=True):
            marks[hand.points] = cost == np.inf and np.isfinite(costs).any()
    return marks


def _with_bones_joined(content: Content) -> Content:
    """LeapC gives both ends of each bone, so a joint occurs twice."""
    names = [" ".join(words(name)) for name in content.names or ()]
    ends = [match[1] if (match := _END.search(name)) else "" for name in names]
    if not ({"prev", "start"} & set(ends) and {"next", "end"} & set(ends)):
        return content
    firsts: dict[bytes, int] = {}
    tracks = content.joints.swapaxes(0, 1)
    sources = np.array(
        [
            firsts.setdefault(track.tobytes(), point) if np.isfinite(track).any() else point
            for point, track in enumerate(tracks)
        ]
    )
    if len(set(sources)) == len(sources):
        return content
    renamed = [_joint_name(name, end) for name, end in zip(names, ends, strict=True)]
    content = of_points(content, sources, renamed)
    content.names, content.arrangement = unique_names(content.names or ()), "both ends of each bone"
    return content


def _joint_name(name: str, end: str) -> str:
    """A joint is called after the bone that starts at it."""
    name = re.sub(r"\b(bones?|digits?|fingers?|type)\b", "", _END.sub("", name))
    name = " ".join(name.split())
    name = re.sub(
        r"\b([0-4]) ([0-3])$", lambda m: f"{FINGERS[int(m[1])]} {_BONES[int(m[2])]}", name
    )
    bone = re.search("|".join(_BONES[:-1]), name)
    if bone and not end and (owner := re.match(r"(.*?(palm|wrist))", name)):
        name = owner[1]
    elif bone and end in ("next", "end"):
        name = name.replace(bone[0], _BONES[_BONES.index(bone[0]) + 1])
    return name.replace(" ", "_")
