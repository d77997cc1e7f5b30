"""A drawn person, and where MediaPipe's pose network finds its arms. It needs the extra `video`."""

from collections.abc import Iterator

import cv2
import numpy as np
from numpy.random import Generator

from stgae_jax.kinematics.anatomy import POINTS
from stgae_jax.kinematics.arms import SHOULDER, WRIST
from stgae_jax.methods.pahmt.keypoints import SPINE_LENGTH
from stgae_jax.video.crops import Crop
from stgae_jax.video.frames import Picture
from stgae_jax.video.models import Network
from stgae_jax.video.networks import see_body

_SIDE, _VIEW = 384, 2400.0  # pixels, and mm at the person's distance
_HEAD = 210.0  # mm above the top of the spine
_LANDMARKS = [[11, 13, 15, 23], [12, 14, 16, 24]]  # MediaPipe's shoulders, elbows, wrists and hips
_SKINS = np.array([[120, 78, 58], [245, 200, 175]])
_DOWN, _BITS = np.array([0, 1, 0]), 4

Capsule = tuple[np.ndarray, np.ndarray, float, np.ndarray]
"""Its two ends, its radius and its colour."""


def tracked_arms(
    rng: Generator, network: Network, joints: np.ndarray, torso: np.ndarray
) -> np.ndarray:
    """Film a drawn person, and return where MediaPipe's pose network finds its arms and hips.

    The (T, 2, 24, 3) joints and the (T, 3, 3) torso are in the axes of an upright camera. The
    result is (T, 2, 4, 3) mm: each side's shoulder, elbow, wrist and hip, or NaN where the person
    is lost.
    """
    whole = Crop(complex(_SIDE, _SIDE) / 2, _SIDE)
    found, crop = np.full((len(joints), 2, 4, 3), np.nan, np.float32), whole
    for frame, pixels in enumerate(pictures(rng, joints, torso)):
        picture = Picture(pixels, np.full(2, _SIDE), np.eye(2, 3), 0.0)
        sighting, presence, crop = see_body(network, picture, crop)
        if presence > 0.5:
            found[frame] = 1000 * sighting.world[_LANDMARKS]
        else:
            crop = whole
    return found


def pictures(rng: Generator, joints: np.ndarray, torso: np.ndarray) -> Iterator[np.ndarray]:
    """Yield an RGB picture of each frame, with random colours and the hips in the middle."""
    skin, hair = _SKINS[0] + rng.random() * np.diff(_SKINS, axis=0)[0], rng.uniform(15, 60, 3)
    shirt, trousers = rng.uniform(40, 230, 3), rng.uniform(30, 110, 3)
    colours = skin, hair, shirt, (skin if rng.random() < 0.7 else shirt), trousers
    wall = rng.uniform(90, 220) + rng.normal(0, 18, (4, 4, 1)) + rng.normal(0, 8, (4, 4, 3))
    wall = cv2.resize(wall, (_SIDE, _SIDE)).clip(0, 255).astype(np.uint8)
    distance, grain = rng.uniform(2500, 5000), rng.uniform(0.5, 4)
    for sides, axes in zip(joints, torso, strict=True):
        picture, capsules = wall.copy(), _person(sides, axes, *colours)
        for *ends, radius, colour in sorted(capsules, key=lambda x: -(x[0] + x[1])[2]):
            points = np.array(ends) + SPINE_LENGTH * axes[:, 1]
            zoom = _SIDE / _VIEW * distance / (distance + points[:, 2:])
            start, end = ((points[:, :2] * zoom + _SIDE / 2) * 2**_BITS).astype(int).tolist()
            for share, light in ((1, 0.7), (0.8, 0.87), (0.5, 1)):
                width = max(round(2 * share * radius * zoom.mean()), 1)
                cv2.line(picture, start, end, (light * colour).tolist(), width, cv2.LINE_AA, _BITS)
        noise = grain * rng.standard_normal((_SIDE, _SIDE, 1), np.float32)
        yield (cv2.GaussianBlur(picture, (0, 0), 0.7) + noise).clip(0, 255).astype(np.uint8)


def _person(sides: np.ndarray, axes: np.ndarray, *colours: np.ndarray) -> list[Capsule]:
    """Build one frame's person from capsules, around the joints of both arms."""
    (skin, hair, shirt, sleeve, trousers), (left, up, ahead) = colours, axes.T
    head, lips = _HEAD * up + 15 * ahead, skin * [0.8, 0.45, 0.45]
    parts = [(0 * up, head, 45.0, 0.9 * skin), (head - 30 * up, head + 15 * up, 76.0, skin)]
    parts += [(head + 45 * up - 25 * ahead, head - 45 * ahead, 78.0, hair)]
    parts += [(head + 85 * ahead, head + 95 * ahead - 25 * up, 10.0, 0.85 * skin)]
    mouth = head + 75 * ahead - 58 * up
    parts += [(mouth - 20 * left, mouth + 20 * left, 6.0, lips)]
    for way, side in zip((left, -left), sides, strict=True):
        shoulder, elbow, wrist = side[SHOULDER : WRIST + 1]
        hip, eye = 85 * way - SPINE_LENGTH * up, head + 68 * ahead + 12 * up + 32 * way
        knee, ankle = hip + 420 * _DOWN + 15 * way, hip + 840 * _DOWN + 25 * way
        parts += [
            (eye - 6 * way, eye + 6 * way, 7.0, hair),
            (side[0] + 20 * up, shoulder, 48.0, shirt),
        ]
        parts += [(70 * way - 70 * up, 60 * way - (SPINE_LENGTH - 90) * up, 95.0, shirt)]
        parts += [(shoulder, elbow, 45.0, 0.92 * shirt), (elbow, wrist, 34.0, sleeve)]
        parts += [(hip, knee, 75.0, trousers), (knee, ankle, 54.0, trousers)]
        parts += [(ankle + 40 * _DOWN, ankle + 50 * _DOWN + 150 * ahead, 38.0, hair)]
        hand = side[WRIST:]
        parts += [
            (hand[x], y, 11.0, skin) for x, y in zip(POINTS.parents[1:], hand[1:], strict=True)
        ]
    return parts
