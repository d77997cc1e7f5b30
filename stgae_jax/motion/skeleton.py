"""Which joints a recording has, how they are connected, and their adjacency matrices.

A `Skeleton` goes with motion through the whole package. The named ones are listed in `layouts.py`.
The functions here check a user's skeleton, describe it in messages, and turn it into the index
arrays and matrices that the networks need. N is the number of joints.
"""

import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from stgae_jax.errors import InputError, check_choice
from stgae_jax.motion.layouts import BODY_LAYOUTS, HAND_LAYOUTS, LAYOUTS
from stgae_jax.motion.shapes import shape_checked

Edges = tuple[tuple[int, int], ...]
Partition = Literal["self", "bone", "symmetry"]
PARTITIONS: tuple[Partition, ...] = ("self", "bone", "symmetry")

# What marks a skeleton as a hand, when its layout does not tell.
_JOINTS_OF_A_HAND = range(10, 40)
_FEWEST_FINGERS = 4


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
        """Return the skeleton of a known layout, such as "mediapipe21" or "openxr26".

        Raises:
            InputError: if no layout has this name. The message lists those that exist.
        """
        check_choice("skeleton", name, LAYOUTS)
        return _of_layout(name)

    def __len__(self) -> int:
        return len(self.parents)

    def __repr__(self) -> str:
        name = layout_name(self)
        return f"Skeleton.named({name!r})" if name else f"Skeleton(parents={list(self.parents)})"

    @cached_property
    def bones(self) -> Edges:
        """The bones as (parent, child) pairs, each after the bone that leads to its parent."""
        bones = [(parent, child) for child, parent in enumerate(self.parents) if parent >= 0]
        return tuple(sorted(bones, key=lambda bone: len(_lineage(self.parents, bone[1]))))


class JointCountError(InputError):
    """Motion and a skeleton differ in their number of joints.

    Attributes:
        joints: how many joints the motion has.
    """

    joints: int

    @classmethod
    def of(cls, joints: int, skeleton: Skeleton) -> "JointCountError":
        """Make the error for motion with so many joints, naming the layouts that would fit."""
        error = cls(
            f"The motion has {joints} joints, but {skeleton!r} has {len(skeleton)}. "
            + layout_hint(joints)
        )
        error.joints = joints
        return error


def as_skeleton(skeleton: Skeleton | str) -> Skeleton:
    """Return a `Skeleton` as it is, or look one up by its layout's name.

    Raises:
        InputError: for an unknown name, or a bare list of parents.
    """
    if isinstance(skeleton, list | tuple | np.ndarray):
        raise InputError("To give a skeleton by its parents, pass Skeleton(parents=...).")
    return skeleton if isinstance(skeleton, Skeleton) else Skeleton.named(skeleton)


def layout_name(skeleton: Skeleton) -> str | None:
    """Return the name of the layout that has this skeleton's parents, or None if there is none.

    Of several such layouts, one that also has the same joint names is preferred.
    """
    matches = [name for name, layout in LAYOUTS.items() if layout.parents == skeleton.parents]
    # MSRA's hand has MediaPipe's parents, with the thumb last.
    return min(matches, key=lambda name: LAYOUTS[name].names != skeleton.names, default=None)


def described(skeleton: Skeleton) -> str:
    """Describe a skeleton for a message: by its layout's name, or by its size and first joints."""
    first_names = ", ".join(skeleton.names[:3])
    return layout_name(skeleton) or f"a skeleton of {len(skeleton)} joints ({first_names}, …)"


def kind_of(skeleton: Skeleton) -> str:
    """Return "hand" or "body" if the skeleton is a layout of that kind, and else "skeleton"."""
    name = layout_name(skeleton)
    if name in HAND_LAYOUTS:
        return "hand"
    return "body" if name in BODY_LAYOUTS else "skeleton"


def is_hand(skeleton: Skeleton) -> bool:
    """Tell whether a skeleton is a hand.

    A hand's or a body's layout says so itself. Any other skeleton is a hand if it has 10 to 39
    joints, one of which has at least four children.
    """
    if (kind := kind_of(skeleton)) != "skeleton":
        return kind == "hand"
    children = np.bincount([parent for parent, _ in skeleton.bones], minlength=1)
    return len(skeleton) in _JOINTS_OF_A_HAND and bool(children.max() >= _FEWEST_FINGERS)


def parent_or_self(skeleton: Skeleton) -> np.ndarray:
    """Return the (N,) index of each joint's parent, where a root counts as its own parent.

    For an (N, 3) pose x, `x - x[indices]` is then each joint's bone, and zero at a root.
    """
    parents = np.array(skeleton.parents)
    return np.where(parents < 0, np.arange(len(parents)), parents)


def ancestry(skeleton: Skeleton) -> np.ndarray:
    """Return (N, N) booleans, in which row j marks joint j and all its ancestors up to the root.

    So column j marks joint j and all its descendants, and `ancestry(skeleton) @ bones` adds bones
    up into positions about the root.
    """
    marks = np.zeros((len(skeleton), len(skeleton)), bool)
    for joint in range(len(skeleton)):
        marks[joint, _lineage(skeleton.parents, joint)] = True
    return marks


def anchors(skeleton: Skeleton) -> np.ndarray:
    """Return the (N,) index of each joint's root.

    A point with no bone at all gets the root of the largest tree, so that it goes with the hand.
    """
    roots = np.array([_lineage(skeleton.parents, joint)[-1] for joint in range(len(skeleton))])
    tree_sizes = np.bincount(roots)
    return np.where(tree_sizes[roots] > 1, roots, tree_sizes.argmax())


@cache
def _of_layout(name: str) -> Skeleton:
    """Return a layout's skeleton. Reading a file asks for each many times, so it is made once."""
    layout = LAYOUTS[name]
    return Skeleton(layout.parents, layout.names, layout.symmetry)


def check_motion(shape: tuple[int, ...], skeleton: Skeleton | None = None) -> None:
    """Check that an array of this shape is motion: (T, N, 3), and not empty.

    Raises:
        JointCountError: if a skeleton is given, and N is not its number of joints.
        InputError: for any other wrong shape, also if frames and joints seem to be transposed.
    """
    if len(shape) != 3 or shape[2] != 3 or 0 in shape:
        hint = " For 2D points, add a z of zeros." if shape[2:] == (2,) else ""
        raise InputError(
            f"Joints must have the shape (frames, joints, 3), with at least one frame, not {shape}."
            + hint
        )
    if skeleton is not None and shape[1] != len(skeleton):
        if shape[0] == len(skeleton):
            raise InputError(f"Joints must have the shape (frames, joints, 3), not {shape}.")
        raise JointCountError.of(shape[1], skeleton)


def layout_hint(joints: int) -> str:
    """Return a sentence for an error message, which names the layouts with so many joints."""
    fitting = [name for name, layout in LAYOUTS.items() if len(layout.parents) == joints]
    if fitting:
        return f"Layouts with {joints} joints: {', '.join(fitting)}."
    return f"No named layout has {joints} joints: describe yours by its parents."


def _lineage(parents: tuple[int, ...], joint: int) -> list[int]:
    """List a joint, its parent, and so on up to its root. Raise if the parents run in a circle."""
    line = [joint]
    while parents[line[-1]] >= 0:
        line.append(parents[line[-1]])
        if len(line) > len(parents):
            raise InputError(f"The parents of joint {joint} run in a circle; a root's is -1.")
    return line


def _checked_parents(given: Any) -> tuple[int, ...]:
    """Return a user's parents as a tuple, or raise `InputError` unless they form a forest."""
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
        _lineage(parents, joint)  # which raises for a circle
    return parents


def _checked_names(given: Any, count: int) -> tuple[str, ...]:
    """Return `count` different joint names: the user's, or `joint_0` and so on if given None."""
    if given is None:
        return tuple(f"joint_{joint}" for joint in range(count))
    names = tuple(map(str, given)) if isinstance(given, Iterable) else ()
    if len(names) != count or len(set(names)) != count:
        raise InputError(f"names must be {count} different names, one for each joint.")
    return names


def _checked_symmetry(given: Any, count: int) -> Edges:
    """Return a user's pairs of joints, sorted and without repeats, or raise `InputError`."""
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
    """Return a symmetric (N, N) matrix of zeros and ones for each of K partitions, as (K, N, N).

    A partition is one kind of edge in STGAE's graph: "self" links each joint to itself, "bone"
    links parent and child, and "symmetry" links the skeleton's symmetry pairs.
    """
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
    """Normalise each adjacency matrix A by its joints' degrees, as in STGAE's Eq. 2.

    The result is Λ^-1/2 A Λ^-1/2. The diagonal matrix Λ holds A's row sums plus `epsilon`, which
    keeps a joint without links from dividing by zero.
    """
    scale = (links.sum(-1) + epsilon) ** -0.5
    return scale[..., :, None] * links * scale[..., None, :]


def neighbours(skeleton: Skeleton) -> np.ndarray:
    """Return (N, 3) indices: for each joint, itself, its parent and its only child.

    The joint itself stands in where it has no parent, or not exactly one child.
    """
    joints = np.arange(len(skeleton))
    is_child = np.array(skeleton.parents) == joints[:, None]
    child = np.where(is_child.sum(1) == 1, is_child.argmax(1), joints)
    return np.stack([joints, parent_or_self(skeleton), child], 1)
