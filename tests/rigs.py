"""A hand whose motion is known at any time, and cameras around it.

`python tests/rigs.py` films it from three cameras, and saves the videos and their calibration in
tests/cameras. That needs what `stgae film` needs.
"""

import tempfile
from pathlib import Path

import av
import numpy as np
from scipy.spatial.transform import Rotation

from stgae_jax.cameras.calibration import write_calibration
from stgae_jax.cameras.camera import Camera
from stgae_jax.datasets.film.lens import FOCAL, SIZE
from stgae_jax.datasets.film.studio import Shoot, film
from stgae_jax.kinematics.anatomy import FLAT, RELAXED
from stgae_jax.kinematics.forward import forward_kinematics
from stgae_jax.system import cache_folder

FOLDER = Path(__file__).with_name("cameras")
# Each filmed camera's number in the shoot, which sets its rate; its degrees around; its start.
FILMED = {"front": (0, 0, 0.0), "left": (3, -45, -0.71), "right": (1, 40, 1.52)}
SECONDS = 5


def moving_hand(times, seed=0, side="right", travel=90):
    """Return (T, 21, 3) mm: an upright hand that faces -z, and bends, turns and travels."""
    rng = np.random.default_rng(seed)

    def waves(count):
        hertz, phases = rng.uniform(0.1, 0.55, (3, count)), rng.uniform(0, 7, (3, count))
        return np.sin(2 * np.pi * hertz * times[:, None, None] + phases).sum(1) / 2

    bends = np.repeat(0.6 + 0.5 * waves(5), [5, 4, 4, 4, 4], 1)
    points = forward_kinematics(FLAT + bends * (RELAXED - FLAT)).points - [0, 90, 0]
    points = points * [1 if side == "right" else -1, -1, 1]
    turns = Rotation.from_rotvec(travel / 300 * waves(3)).as_matrix()
    return points @ turns.mT + travel * waves(3)[:, None]


def camera_at(name, degrees, distance=750, focal=600, distortions=(0, 0, 0, 0, 0), fisheye=False):
    """Return a camera that looks at the origin, from so many degrees around the y axis."""
    rotation = Rotation.from_euler("yx", [degrees, degrees / 5], degrees=True).as_matrix()
    matrix = np.array([[focal, 0, 320], [0, focal, 240], [0, 0, 1.0]])
    lens = np.array([640.0, 480]), matrix, np.array(distortions, float)
    return Camera(name, *lens, rotation, np.array([0, 0, distance], float), fisheye)


def make_films():
    cameras = {
        number: (camera_at(name, degrees, focal=FOCAL), start)
        for name, (number, degrees, start) in FILMED.items()
    }
    numbers = iter(range(max(cameras) + 1))

    def in_next_camera(_, frames, fps):
        camera, start = cameras.get(next(numbers), cameras[0])
        return moving_hand(start + np.arange(frames) / fps) @ camera.rotation.T

    placed = []
    with tempfile.TemporaryDirectory() as folder:
        shoot = Shoot(in_next_camera, seed=4, keep_view=True)
        film(Path(folder), shoot, max(cameras) + 1, cache_folder("film"), 1, videos=True)
        for number, (camera, start) in cameras.items():
            path = Path(folder, f"film_4_{number:05}.npz")
            stored, fps = np.load(path), int(np.load(path)["fps"])
            shift = stored["joints"][0, 0] - camera.rotation @ moving_hand(np.array([start]))[0, 0]
            placed.append(camera._replace(translation=shift))
            target = FOLDER / f"{camera.name}.mp4"
            with av.open(path.with_suffix(".avi")) as source, av.open(target, "w") as video:
                stream = video.add_stream("h264", fps, options={"crf": "29"})
                stream.width, stream.height = SIZE
                for _, frame in zip(range(SECONDS * fps), source.decode(video=0), strict=False):
                    picture = av.VideoFrame.from_ndarray(frame.to_ndarray(format="rgb24"), "rgb24")
                    video.mux(stream.encode(picture))
                video.mux(stream.encode())
    write_calibration(FOLDER / "board.toml", placed)


if __name__ == "__main__":
    make_films()
