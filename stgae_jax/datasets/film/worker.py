"""The process that renders and tracks scenes. `studio` starts it in MediaPipe's environment.

python -m stgae_jax.datasets.film.worker MESH FOLDER [videos]
"""

import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

import cv2
import numpy as np
from mediapipe.python.solutions import hands

from stgae_jax.datasets.film.camera import Camera
from stgae_jax.datasets.film.lens import SIZE
from stgae_jax.datasets.film.mesh import read_makehuman_hand, read_webxr_hand
from stgae_jax.formats.arrays import write_arrays
from stgae_jax.formats.files import written_whole


def tracked(frames: Iterable[np.ndarray], complexity: int) -> dict[str, np.ndarray]:
    """Track one hand through RGB frames with MediaPipe's lite (0) or full (1) model.

    Returns:
        "image", (T, 21, 3) landmarks in pixels; "world", (T, 21, 3) landmarks in mm; and "score",
        (T,) how sure MediaPipe is of the hand's side. All are NaN where it lost the hand.
    """
    points, scores = [], []
    with hands.Hands(max_num_hands=1, model_complexity=complexity) as tracker:
        for frame in frames:
            height, width, _ = frame.shape
            answer = tracker.process(frame)
            if answer.multi_hand_landmarks:
                both = answer.multi_hand_landmarks[0], answer.multi_hand_world_landmarks[0]
                points.append([[[p.x, p.y, p.z] for p in hand.landmark] for hand in both])
                scores.append(answer.multi_handedness[0].classification[0].score)
            else:
                points.append(np.full((2, 21, 3), np.nan).tolist())
                scores.append(np.nan)
    image, world = np.array(points, np.float32).swapaxes(0, 1)
    pixels = np.array([width, height, width], np.float32)
    return {"image": image * pixels, "world": 1000 * world, "score": np.array(scores, np.float32)}


def frames_of(video: Path) -> Iterator[np.ndarray]:
    """Yield a video's frames as RGB pictures."""
    reader = cv2.VideoCapture(str(video))
    while (frame := reader.read()[1]) is not None:
        yield cv2.cvtColor(frame, cv2.COLOR_BGR2RGB)


def save_video(video: Path, frames: Iterable[np.ndarray], fps: float) -> None:
    """Write RGB frames of the camera's size to a Motion JPEG file."""
    writer = cv2.VideoWriter(
        str(video), cv2.CAP_OPENCV_MJPEG, cv2.VideoWriter.fourcc(*"MJPG"), fps, SIZE
    )
    for frame in frames:
        writer.write(cv2.cvtColor(frame, cv2.COLOR_RGB2BGR))
    writer.release()


def main(mesh: str, folder: str, videos: str = "") -> None:
    """Film each scene whose path arrives on standard input, and print its name when it is done.

    The films go into `folder`. If `videos` is not empty, so do their pictures.
    """
    read_mesh = read_webxr_hand if mesh.endswith(".glb") else read_makehuman_hand
    camera = Camera(read_mesh(Path(mesh)))
    for line in sys.stdin:
        source = Path(line.rstrip("\n"))
        scene = dict(np.load(source))
        rng = np.random.default_rng(scene["seed"])
        # Browsers and phones often run the lite model.
        complexity = int(rng.random() > 0.2)
        frames = camera.film(rng, scene["joints"].astype(float))
        if videos:
            # To compare trackers, each must see the same file, and MediaPipe must do its best.
            save_video(video := Path(folder, source.stem + ".avi"), frames, float(scene["fps"]))
            frames, complexity = frames_of(video), 1
        found = tracked(frames, complexity)
        with written_whole(Path(folder, source.name)) as file:
            write_arrays(file, scene | found)
        print(source.name, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
