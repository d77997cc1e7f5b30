"""A rig and its motion as a new BVH file."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import BinaryIO, NamedTuple

import numpy as np

from stgae_jax.motion import rig

_ORDER = "ZXY"
_TURNS, _SLIDES = "Zrotation Xrotation Yrotation", "Xposition Yposition Zposition"


class Node(NamedTuple):
    name: str | None  # None: the end of a bone, which has no channels
    parent: int
    offset: np.ndarray
    slides: bool = False


def write_bvh(
    file: BinaryIO,
    nodes: Sequence[Node],
    pose: rig.Pose,
    fps: float,
    spell: Callable[[Iterable[float]], list[str]],
) -> None:
    """`nodes` are depth first, from one root."""

    def branch(index: int, indent: str) -> Iterator[str]:
        node = nodes[index]
        title = f"{'JOINT' if index else 'ROOT'} {node.name}" if node.name else "End Site"
        yield f"{indent}{title}\n{indent}{{\n{indent}\tOFFSET {' '.join(spell(node.offset))}"
        if node.name:
            yield f"{indent}\tCHANNELS {f'6 {_SLIDES}' if node.slides else 3} {_TURNS}"
        children = [child for child, other in enumerate(nodes) if other.parent == index]
        for child in children:
            yield from branch(child, indent + "\t")
        if node.name and not children:
            yield from (f"{indent}\t{line}" for line in ("End Site", "{", "\tOFFSET 0 0 0", "}"))
        yield f"{indent}}}"

    channels: list[np.ndarray] = []
    for node, turns, offsets in zip(nodes, *pose, strict=True):
        if node.name:
            degrees = np.unwrap(rig.as_degrees(_ORDER, turns, np.zeros(3)), axis=0, period=360)
            channels += [offsets, degrees] if node.slides else [degrees]
    frames = np.hstack(channels)
    header = ["HIERARCHY", *branch(0, ""), "MOTION", f"Frames: {len(frames)}"]
    file.writelines(f"{line}\n".encode() for line in (*header, f"Frame Time: {1 / fps:.8f}"))
    file.writelines(f"{' '.join(spell(frame.tolist()))}\n".encode() for frame in frames)
