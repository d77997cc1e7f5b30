"""Running MediaPipe's detectors and landmark networks on crops, and decoding their outputs.

A detector finds a palm or a person in a wide view, and gives a crop around it. A landmark network
finds the joints in such a crop. The constants are those of MediaPipe's own graphs. 2D positions
are complex numbers, as in `crops`.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import cv2
import numpy as np
from scipy.special import expit

from stgae_jax.video.crops import Crop, as_complex, as_points, extract_crop
from stgae_jax.video.frames import Picture
from stgae_jax.video.models import Network

BODY_JOINTS = 33
"""The landmarks of MediaPipe's pose."""


class _Grid(NamedTuple):
    """One scale of a detector's anchors: the fixed positions from which it predicts boxes."""

    cells: int  # along each side
    anchors: int  # in each cell


_PALM_GRIDS = (_Grid(cells=24, anchors=2), _Grid(cells=12, anchors=6))
_BODY_GRIDS = (_Grid(cells=28, anchors=2), _Grid(cells=14, anchors=2), _Grid(cells=7, anchors=6))
_SAME_BOX_OVERLAP = 0.3  # intersection over union, above which two boxes show one object
_MIN_BODY_SCORE = 0.5

# A decoded box is a row of complex numbers: its centre, its width + i height, and key points.
_BOX_CENTRE, _BOX_EXTENT = 0, 1
_BOX_WRIST, _BOX_MIDDLE_KNUCKLE = 2, 4  # of a palm
_BOX_HIPS_AND_TOP = slice(2, 4)  # of a person

# A crop is a box that is enlarged by a scale, and shifted towards the fingers by a share of its
# height.
_PALM_CROP_SCALE, _PALM_CROP_SHIFT = 2.6, 0.5
_HAND_CROP_SCALE, _HAND_CROP_SHIFT = 2.0, 0.1
_BODY_CROP_SCALE = 2.5  # times the distance from the hips to above the head

_PALM_AND_FIRST_BONES = [0, 1, 2, 3, 5, 6, 9, 10, 13, 14, 17, 18]
_CENTRAL_KNUCKLES = [5, 9, 9, 13]  # index, middle and ring finger; the middle one counts twice
_DEPTH_SCALE = 0.4  # a hand network's z, divided by this, is at the scale of its x and y

# The pose network gives more points than joints, each as x, y, z, visibility and presence.
_BODY_OUTPUT_SHAPE = (39, 5)
_HIPS_AND_TOP = slice(33, 35)  # the extra points that define the next frame's crop


class Detection(NamedTuple):
    """The N landmarks of one hand or body in one picture.

    Where it holds a whole video's detections, each field has a first axis of frames.
    """

    image: np.ndarray  # (N, 3) pixels; depth counts from the wrist or the hips
    world: np.ndarray  # (N, 3) metres, in the camera's axes, about the middle
    presence: np.ndarray  # from 0 to 1: one for a hand, and one for each joint of a body
    right: np.ndarray  # the probability that it looks like a right hand; NaN for a body


def find_palms(network: Network, picture: Picture, view: Crop, min_score: float) -> Iterator[Crop]:
    """Run the palm detector on a view, and yield a crop around each hand, the likeliest first."""
    square = extract_crop(picture, view, network.side, cv2.BORDER_CONSTANT)
    for box in _decode_boxes(network(square), network.side, _PALM_GRIDS, min_score):
        centre, wrist, knuckle = view.to_picture(
            box[[_BOX_CENTRE, _BOX_WRIST, _BOX_MIDDLE_KNUCKLE]]
        )
        width = abs(view.across) * box[_BOX_EXTENT].real
        height = abs(view.across) * box[_BOX_EXTENT].imag
        up = _unit(knuckle - wrist)
        # With y downwards, i times "up" points to the right.
        across = 1j * _PALM_CROP_SCALE * max(width, height) * up
        yield Crop(centre + _PALM_CROP_SHIFT * height * up, across)


def detect_landmarks(network: Network, square: np.ndarray, crop: Crop) -> Detection:
    """Run a hand network on `square`, the pixels of `crop`, and return the 21 landmarks.

    They are in the whole picture's axes. Only their `presence` tells whether a hand is there.
    """
    image, presence, right, world = network(square)
    points = _to_picture_pixels(image.reshape(21, 3) / [1, 1, _DEPTH_SCALE], crop, network.side)
    points[:, 2] -= points[0, 2]
    return Detection(points, _to_camera_axes(world, crop), presence[0], right[0])


def hand_crop(landmarks: np.ndarray) -> Crop:
    """Return the crop in which the hand networks expect a hand with these (21, 3) pixels.

    The fingers point up in it, and it is twice the size of the palm with the first finger bones.
    """
    positions = as_complex(landmarks)
    up = _unit(positions[_CENTRAL_KNUCKLES].mean() - positions[0])
    upright = positions[_PALM_AND_FIRST_BONES] / (1j * up)
    low = complex(upright.real.min(), upright.imag.min())
    high = complex(upright.real.max(), upright.imag.max())
    extent = high - low
    centre = (low + high) / 2 - 1j * _HAND_CROP_SHIFT * extent.imag
    size = max(extent.real, extent.imag, 1)
    return Crop(1j * up * centre, 1j * _HAND_CROP_SCALE * up * size)


def find_body(network: Network, picture: Picture) -> Crop | None:
    """Run the pose detector on a picture, and return a crop around the likeliest person, if any."""
    view = whole_view(picture)
    square = extract_crop(picture, view, network.side, cv2.BORDER_CONSTANT)
    boxes = _decode_boxes(network(square, black=-1), network.side, _BODY_GRIDS, _MIN_BODY_SCORE)
    box = next(boxes, None)
    return None if box is None else _body_crop(*view.to_picture(box[_BOX_HIPS_AND_TOP]))


def see_body(network: Network, picture: Picture, crop: Crop) -> tuple[Detection, float, Crop]:
    """Run the pose landmark network on a crop of a picture.

    Returns:
        The 33 landmarks, whose `presence` is each joint's visibility; the probability that a
        person is there at all; and the crop to use in the next frame.
    """
    image, presence, _, _, world = network(extract_crop(picture, crop, network.side))
    image = image.reshape(_BODY_OUTPUT_SHAPE)
    points = _to_picture_pixels(image[:, :3], crop, network.side)
    detection = Detection(
        image=points[:BODY_JOINTS],
        world=_to_camera_axes(world, crop)[:BODY_JOINTS],
        presence=expit(image[:BODY_JOINTS, 3]),
        right=np.array(np.nan),
    )
    return detection, float(presence[0]), _body_crop(*as_complex(points[_HIPS_AND_TOP]))


def whole_view(picture: Picture) -> Crop:
    """Return the smallest upright crop that holds the whole picture."""
    return Crop(complex(*picture.size) / 2, picture.size.max())


def _body_crop(hips: complex, top: complex) -> Crop:
    """Return the crop about the hips in which `top`, a point above the head, lies straight up."""
    return Crop(hips, 1j * _BODY_CROP_SCALE * (top - hips))


def _decode_boxes(
    outputs: list[np.ndarray], side: int, grids: tuple[_Grid, ...], min_score: float
) -> Iterator[np.ndarray]:
    """Yield the boxes that a detector found in a square of `side` pixels, the likeliest first.

    A box is its centre, its extent and its key points, as complex numbers in the crop's
    coordinates. Boxes that overlap are averaged by their scores (weighted non-maximum suppression).
    """
    offsets, logits = outputs
    scores = expit(logits[:, 0])
    order = np.flatnonzero(scores > min_score)
    order = order[np.argsort(-scores[order])]
    scores = scores[order]
    boxes = as_complex(offsets.reshape(len(offsets), -1, 2)[order]) / side
    is_position = np.arange(boxes.shape[1]) != _BOX_EXTENT
    boxes += _anchors(grids)[order, None] * is_position
    while len(boxes):
        centres, extents = (np.c_[x.real, x.imag] for x in boxes.T[[_BOX_CENTRE, _BOX_EXTENT]])
        low, high = centres - extents / 2, centres + extents / 2
        intersection = np.maximum(0, np.minimum(high, high[0]) - np.maximum(low, low[0])).prod(1)
        union = extents.prod(1) + extents[0].prod() - intersection
        same = intersection > _SAME_BOX_OVERLAP * union
        same[0] = True  # even if it has no area, or the loop would never end
        yield np.average(boxes[same], 0, scores[same])
        boxes, scores = boxes[~same], scores[~same]


@cache
def _anchors(grids: tuple[_Grid, ...]) -> np.ndarray:
    """Return each anchor's centre in the crop's coordinates, in the order of the outputs."""
    anchors = []
    for grid in grids:
        line = (np.arange(grid.cells) + 0.5) / grid.cells - 0.5
        anchors.append(np.repeat(line + 1j * line[:, None], grid.anchors))
    return np.concatenate(anchors)


def _to_picture_pixels(points: np.ndarray, crop: Crop, side: int) -> np.ndarray:
    """Convert (N, 3) points from the pixels of a network's square input to the picture's."""
    positions = crop.to_picture(as_complex(points) / side - (0.5 + 0.5j))
    return as_points(positions, points[:, 2] * abs(crop.across) / side).astype(np.float32)


def _to_camera_axes(world: np.ndarray, crop: Crop) -> np.ndarray:
    """Return a network's flat world landmarks as (N, 3), with the crop's rotation undone."""
    points = world.reshape(-1, 3)
    return as_points(as_complex(points) * _unit(crop.across), points[:, 2]).astype(np.float32)


def _unit(direction: complex) -> complex:
    """Scale a vector to length 1. The zero vector points up in the picture."""
    return direction / abs(direction) if direction else -1j
