"""Which joints a recording has, how they are connected, and their adjacency matrices."""

import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from stgae_jax.errors import InputError, check_choice
from stgae_jax.motion.layouts import BODY_LAYOUTS, HAND_LAYOUTS, LAYOUTS
from stgae_jax.motion.shapes import shape_checked

Edges = tuple[tuple[int, int], ...]
Partition = Literal["self", "bone", "symmetry"]
PARTITIONS: tuple[Partition, ...] = ("self", "bone", "symmetry")
_JOINTS_OF_A_HAND = range(10, 40)


@dataclass(frozen=True, init=False, repr=False)
class Skeleton:
    """A forest of joints. Hashable, so it can be a static argument of `jax.jit`.

    Args:
        parents: each joint's parent, or -1 for a root. There may be several roots.
        names: a name for each joint.
        symmetry: pairs of joints that move alike, such as those of neighbouring fingers.

    Raises:
        InputError: if the parents run in a circle, or the names or pairs do not fit them.

    Examples:
        >>> import stgae_jax as sj
        >>> sj.Skeleton(parents=[-1, 0, 1]).bones
        ((0, 1), (1, 2))
        >>> sj.Skeleton.named("mediapipe21").names[8]
        'index_tip'
    """

    parents: tuple[int, ...]
    names: tuple[str, ...]
    symmetry: Edges

    def __init__(
        self,
        parents: Iterable[int],
        names: Iterable[str] | None = None,
        symmetry: Iterable[Sequence[int]] | None = None,
    ) -> None:
        parents = _checked_parents(parents)
        object.__setattr__(self, "parents", parents)
        object.__setattr__(self, "names", _checked_names(names, len(parents)))
        object.__setattr__(self, "symmetry", _checked_symmetry(symmetry, len(parents)))

    @classmethod
    def named(cls, name: str) -> "Skeleton":
        """A known layout, such as "mediapipe21" or "openxr26"."""
        check_choice("skeleton", name, LAYOUTS)
        layout = LAYOUTS[name]
        return cls(layout.parents, layout.names, layout.symmetry)

    def __len__(self) -> int:
        return len(self.parents)

    def __repr__(self) -> str:
        name = layout_name(self)
        return f"Skeleton.named({name!r})" if name else f"Skeleton(parents={list(self.parents)})"

    @cached_property
    def bones(self) -> Edges:
        """(parent, child) pairs, each after the bone that leads to its parent."""
        bones = [(parent, child) for child, parent in enumerate(self.parents) if parent >= 0]
        return tuple(sorted(bones, key=lambda bone: len(_lineage(self.parents, bone[1]))))


class JointCountError(InputError):
    """Motion and a skeleton differ in their number of joints."""

    joints: int

    @classmethod
    def of(cls, joints: int, skeleton: Skeleton) -> "JointCountError":
        error = cls(
            f"The motion has {joints} joints, but {skeleton!r} has {len(skeleton)}. "
            + layout_hint(joints)
        )
        error.joints = joints
        return error


def as_skeleton(skeleton: Skeleton | str) -> Skeleton:
    if isinstance(skeleton, list | tuple | np.ndarray):
        raise InputError("To give a skeleton by its parents, pass Skeleton(parents=...).")
    return skeleton if isinstance(skeleton, Skeleton) else Skeleton.named(skeleton)


def layout_name(skeleton: Skeleton) -> str | None:
    """The named layout that has this skeleton's parents, if any."""
    matches = [name for name, layout in LAYOUTS.items() if layout.parents == skeleton.parents]
    # MSRA's hand has MediaPipe's parents, with the thumb last.
    return min(matches, key=lambda name: LAYOUTS[name].names != skeleton.names, default=None)


def described(skeleton: Skeleton) -> str:
    """Short enough for a message."""
    some = ", ".join(skeleton.names[:3])
    return layout_name(skeleton) or f"a skeleton of {len(skeleton)} joints ({some}, …)"


def kind_of(skeleton: Skeleton) -> str:
    """A named layout is a hand or a body."""
    name = layout_name(skeleton)
    return "hand" if name in HAND_LAYOUTS else "body" if name in BODY_LAYOUTS else "skeleton"


def is_hand(skeleton: Skeleton) -> bool:
    """Tell whether this is a hand's layout, or a small skeleton with four fingers on one joint."""
    if (kind := kind_of(skeleton)) != "skeleton":
        return kind == "hand"
    children = np.bincount([parent for parent, _ in skeleton.bones], minlength=1)
    return len(skeleton) in _JOINTS_OF_A_HAND and bool(children.max() >= 4)


def parent_or_self(skeleton: Skeleton) -> np.ndarray:
    """(N,) indices, for which `x - x[indices]` is each joint's bone, and zero at a root."""
    parents = np.array(skeleton.parents)
    return np.where(parents < 0, np.arange(len(parents)), parents)


def ancestry(skeleton: Skeleton) -> np.ndarray:
    """(N, N) booleans: row j marks joint j and all that lie between it and its root."""
    marks = np.zeros((len(skeleton), len(skeleton)), bool)
    for joint in range(len(skeleton)):
        marks[joint, _lineage(skeleton.parents, joint)] = True
    return marks


def anchors(skeleton: Skeleton) -> np.ndarray:
    """(N,) each joint's root. A point with no bone goes with the root of the largest tree."""
    roots = np.array([_lineage(skeleton.parents, joint)[-1] for joint in range(len(skeleton))])
    sizes = np.bincount(roots)
    return np.where(sizes[roots] > 1, roots, sizes.argmax())


def check_motion(shape: tuple[int, ...], skeleton: Skeleton | None = None) -> None:
    """Refuse any shape but (T, N, 3), with the skeleton's N."""
    if len(shape) != 3 or shape[2] != 3 or 0 in shape:
        raise InputError(
            f"Joints must have the shape (frames, joints, 3), with at least one frame, not {shape}."
            + " For 2D points, add a z of zeros." * (shape[2:] == (2,))
        )
    if skeleton is not None and shape[1] != len(skeleton):
        if shape[0] == len(skeleton):
            raise InputError(f"Joints must have the shape (frames, joints, 3), not {shape}.")
        raise JointCountError.of(shape[1], skeleton)


def layout_hint(joints: int) -> str:
    fitting = [name for name, layout in LAYOUTS.items() if len(layout.parents) == joints]
    if fitting:
        return f"Layouts with {joints} joints: {', '.join(fitting)}."
    return f"No named layout has {joints} joints: describe yours by its parents."


def _lineage(parents: tuple[int, ...], joint: int) -> list[int]:
    line = [joint]
    while parents[line[-1]] >= 0:
        line.append(parents[line[-1]])
        if len(line) > len(parents):
            raise InputError(f"The parents of joint {joint} run in a circle; a root's is -1.")
    return line


def _checked_parents(given: Any) -> tuple[int, ...]:
    try:
        parents = tuple(map(operator.index, given))
    except TypeError:
        raise InputError(f"parents must be a list of whole numbers, not {given!r}.") from None
    if not parents:
        raise InputError("parents is empty: a skeleton needs at least one joint.")
    for joint, parent in enumerate(parents):
        if not -1 <= parent < len(parents):
            raise InputError(
                f"Joint {joint} has the parent {parent}. Use 0 to {len(parents) - 1}, or -1 for "
                "a root."
            )
    for joint in range(len(parents)):
        _lineage(parents, joint)
    return parents


def _checked_names(given: Any, count: int) -> tuple[str, ...]:
    if given is None:
        return tuple(f"joint_{joint}" for joint in range(count))
    names = tuple(map(str, given)) if isinstance(given, Iterable) else ()
    if len(names) != count or len(set(names)) != count:
        raise InputError(f"names must be {count} different names, one for each joint.")
    return names


def _checked_symmetry(given: Any, count: int) -> Edges:
    try:
        pairs = [sorted(map(operator.index, pair)) for pair in (() if given is None else given)]
        edges = sorted({(a, b) for a, b in pairs})
    except (TypeError, ValueError):
        raise InputError(f"symmetry must be pairs of joint indices, not {given!r}.") from None
    for a, b in edges:
        if not 0 <= a < b < count:
            raise InputError(
                f"The symmetry pair ({a}, {b}) must join two different joints, 0 to {count - 1}."
            )
    return tuple(edges)


def adjacency(skeleton: Skeleton, partitions: Sequence[Partition] = PARTITIONS) -> np.ndarray:
    """(K, N, N) zeros and ones: which joints each partition links."""
    edges: dict[Partition, Edges] = {
        "self": tuple((joint, joint) for joint in range(len(skeleton))),
        "bone": skeleton.bones,
        "symmetry": skeleton.symmetry,
    }
    links = np.zeros((len(partitions), len(skeleton), len(skeleton)), np.float32)
    for matrix, partition in zip(links, partitions, strict=True):
        for a, b in edges[partition]:
            matrix[a, b] = matrix[b, a] = 1
    return links


@shape_checked
def normalised(
    links: Float[np.ndarray, "... N N"], epsilon: float = 1e-3
) -> Float[np.ndarray, "... N N"]:
    """Eq. 2: Λ^-1/2 A Λ^-1/2 for each (N, N) matrix A, where Λ holds A's row sums plus ε."""
    scale = (links.sum(-1) + epsilon) ** -0.5
    return scale[..., :, None] * links * scale[..., None, :]


def neighbours(skeleton: Skeleton) -> np.ndarray:
    """(N, 3) partitions: the joint, its parent and its only child, or itself if there is none."""
    joints, parents = np.arange(len(skeleton)), np.array(skeleton.parents)
    is_child = parents == joints[:, None]
    child = np.where(is_child.sum(1) == 1, is_child.argmax(1), joints)
    return np.stack([joints, parent_or_self(skeleton), child], 1)
