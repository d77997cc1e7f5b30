"""Rendering of a hand's motion, each time with its own skin, light, room and camera faults.

`worker` tracks the pictures that `Camera.film` yields. Lengths are in mm.
"""

from collections.abc import Iterator

import cv2
import moderngl
import numpy as np
from numpy.random import Generator

from stgae_jax.datasets.film.lens import FOCAL, SIZE, projected
from stgae_jax.datasets.film.mesh import HandMesh
from stgae_jax.datasets.landmarks import MIDDLE_KNUCKLE, WRIST

_VERTEX_SHADER = """#version 330
uniform vec2 zoom;
in vec3 position, normal;
in float tone;
out vec3 surface;
out float shade;
void main() {
    surface = normal;
    shade = tone;
    gl_Position = vec4(zoom * position.xy, position.z - 80.0, position.z);
}"""
_FRAGMENT_SHADER = """#version 330
uniform vec3 albedo, lamp;
uniform float ambient, gloss;
in vec3 surface;
in float shade;
out vec4 pixel;
void main() {
    vec3 n = normalize(surface);
    float direct = max(dot(n, lamp), 0.0), sky = 0.55 + 0.45 * abs(n.z);
    float shine = pow(max(dot(n, normalize(lamp - vec3(0, 0, 1))), 0.0), 20.0);
    pixel = vec4(shade * albedo * mix(direct, sky, ambient) + gloss * shine, 1.0);
}"""
_SKINS = np.array([[0.42, 0.27, 0.2], [1.0, 0.82, 0.72]])  # the darkest and the lightest
_FOREARM_SHARE = 0.7  # of the films
_FOREARM_WIDTH = 50  # mm
_OCCLUDED_SHARE = 0.25  # of the films
_MIN_BLURRED_MOVE = 0.7  # mm. Only a move of a pixel or so is worth a second exposure.


class Camera:
    """An off-screen OpenGL renderer of one hand mesh."""

    def __init__(self, mesh: HandMesh) -> None:
        gl = moderngl.create_context(standalone=True, backend="egl")
        gl.enable(gl.DEPTH_TEST)
        self._mesh, self._target = mesh, gl.simple_framebuffer(SIZE, components=4)
        self._target.use()
        self._program = gl.program(_VERTEX_SHADER, _FRAGMENT_SHADER)
        self._set(zoom=2 * FOCAL / np.array(SIZE))
        self._pose, self._tones = (gl.buffer(reserve=4 * n * len(mesh.rest)) for n in (6, 1))
        inputs = [(self._pose, "3f 3f", "position", "normal"), (self._tones, "f", "tone")]
        self._shape = gl.vertex_array(self._program, inputs, gl.buffer(mesh.triangles))

    def film(self, rng: Generator, motion: np.ndarray) -> Iterator[np.ndarray]:
        """Yield an RGB picture for each frame of a (T, 21, 3) right hand in the camera's axes.

        The skin, light, room, motion blur and sensor are drawn at random, once for the film.
        """
        skin = _SKINS[0] + rng.random() ** 0.6 * np.diff(_SKINS, axis=0)[0]
        skin = skin * rng.normal(1, 0.03, 3)
        lamp = rng.normal([0, -0.4, -1], 0.55)
        lamp /= np.linalg.norm(lamp)
        self._set(
            albedo=skin, lamp=lamp, ambient=rng.uniform(0.35, 0.8), gloss=rng.uniform(0, 0.15)
        )
        blotches = np.sin(self._mesh.rest @ rng.normal(0, 0.15, (3, 8))).mean(1)
        self._tones.write((1 + rng.uniform(0, 0.2) * blotches).astype(np.float32))
        room = _room(rng)
        flesh = rng.uniform(-1.2, 1.8)  # mm by which the hand is thicker than the mesh
        shutter = rng.uniform(0, 0.5)  # the share of a frame for which it is open
        sleeve = 200 * skin if rng.random() < 0.5 else rng.uniform(20, 200, 3)
        has_arm = rng.random() < _FOREARM_SHARE
        discs = _occluding_disc(rng, motion)
        sensor = _Sensor(rng)

        for joints, velocity, disc in zip(motion, np.gradient(motion, axis=0), discs, strict=True):
            background = _with_forearm(room, joints, sleeve) if has_arm else room
            # Motion blur is the mean of two pictures: as the shutter opens, and as it closes.
            sweep = shutter / 2 * velocity
            is_blurred = np.abs(sweep).max() > _MIN_BLURRED_MOVE
            poses = [joints - sweep, joints + sweep] if is_blurred else [joints]
            shots = [self._render(pose, flesh, background) for pose in poses]
            picture = cv2.addWeighted(shots[0], 0.5, shots[-1], 0.5, 0)
            centre, radius = disc[:2], disc[2]
            if radius:
                cv2.circle(picture, centre.tolist(), int(radius), room[0, 0].tolist(), cv2.FILLED)
            yield sensor.degrade(picture)

    def _set(self, **uniforms: np.ndarray | float) -> None:
        """Set the shaders' uniforms by name."""
        for name, value in uniforms.items():
            self._program[name] = tuple(value) if isinstance(value, np.ndarray) else value

    def _render(self, joints: np.ndarray, flesh: float, background: np.ndarray) -> np.ndarray:
        """Draw the hand in one (21, 3) pose, `flesh` mm thicker, over a copy of the background."""
        self._pose.write(self._mesh.skinned(joints, flesh))
        self._target.clear()
        self._shape.render()
        layer = np.ndarray((*SIZE[::-1], 4), np.uint8, self._target.read(components=4))
        hand, cover = cv2.cvtColor(layer, cv2.COLOR_RGBA2RGB), cv2.extractChannel(layer, 3)
        return cv2.copyTo(hand, cover, background.copy())


class _Sensor:
    """The faults of one random camera, from a good one in daylight to a poor one in a dim room."""

    def __init__(self, rng: Generator) -> None:
        poor = rng.random()
        self._rng = rng
        self._blur = rng.uniform(0.5, 0.8 + 1.2 * poor)  # pixels
        self._gain = rng.uniform(1 - 0.65 * poor, 1.1)
        self._quality = int(rng.uniform(92 - 65 * poor, 96 - 30 * poor))
        # The grain is drawn once, at twice the height. Each picture takes another part of it.
        grain = rng.normal(0, 0.5 + 9 * poor * rng.random(), (2 * SIZE[1], SIZE[0], 3))
        self._grain = grain.round().astype(np.int16)

    def degrade(self, picture: np.ndarray) -> np.ndarray:
        """Return the picture blurred, dimmed, grainy and compressed as a JPEG."""
        soft = cv2.GaussianBlur(picture, (0, 0), self._blur)
        row = self._rng.integers(SIZE[1])
        grain = self._grain[row : row + SIZE[1]]
        grainy = cv2.addWeighted(soft, self._gain, grain, 1, 0, dtype=cv2.CV_8U)
        _, stored = cv2.imencode(".jpg", grainy, [cv2.IMWRITE_JPEG_QUALITY, self._quality])
        return np.asarray(cv2.imdecode(stored, cv2.IMREAD_COLOR))


def _room(rng: Generator) -> np.ndarray:
    """Draw a random RGB background: a shaded wall, in half of the draws with polygons on it."""
    patches = rng.uniform(30, 200) + rng.normal(0, 25, (4, 5, 1)) + rng.normal(0, 12, (4, 5, 3))
    room = cv2.resize(patches, SIZE, interpolation=cv2.INTER_CUBIC).clip(0, 255).astype(np.uint8)
    for _ in range(rng.integers(2) * rng.integers(25)):
        corners = rng.uniform(0, SIZE) + rng.normal(0, 60, (4, 2))
        colour = rng.uniform(20, 220) + rng.normal(0, 25, 3)
        cv2.fillPoly(room, [corners.astype(np.int32)], colour.tolist())
    return room


def _with_forearm(room: np.ndarray, joints: np.ndarray, colour: np.ndarray) -> np.ndarray:
    """Return a copy of the background with a thick line behind the wrist, as a forearm."""
    backwards = joints[WRIST] - joints[MIDDLE_KNUCKLE]
    ends = joints[WRIST] + np.outer([0.25, 1.5], backwards)
    near, far = projected(ends)[:, :2].round().astype(int).tolist()
    width = max(1, round(_FOREARM_WIDTH * FOCAL / joints[WRIST, 2]))
    return cv2.line(room.copy(), near, far, colour.tolist(), width)


def _occluding_disc(rng: Generator, motion: np.ndarray) -> np.ndarray:
    """Draw a disc that drifts over the hand, as (T, 3) pixels: x, y and radius.

    In most films the radius is 0, and nothing is hidden.
    """
    pixels = projected(motion)[..., :2]
    hand_size = pixels.std(1).mean()
    radians_per_frame = rng.uniform(0.02, 0.1, 2)
    sway = np.sin(np.arange(len(motion))[:, None] * radians_per_frame + rng.uniform(0, 7, 2))
    radius = (rng.random() < _OCCLUDED_SHARE) * rng.uniform(0.4, 1) * hand_size
    centre = pixels.mean(1) + 2.5 * hand_size * sway
    return np.c_[centre, np.full(len(motion), radius)].astype(int)
