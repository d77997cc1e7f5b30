"""Our way from a video to clean hands, as ratios to MediaPipe 0.10.21 on the same file.

    stgae film test_films --seed 1 --films 16 --videos
    python benchmarks/video.py films test_films    # errors against the known joints
    python benchmarks/video.py dimmed CLIP...      # how far a dim copy's result is from the clip's
    python benchmarks/video.py speed CLIP          # time, and memory at ten times the length

Each clip must show one hand. Below 1, we win.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

import av
import numpy as np
from films import LEAST_SEEN, best_filter, errors
from tuned_filters import filtered

import stgae_jax as sj
from stgae_jax.datasets.film.lens import FOCAL, SIZE
from stgae_jax.datasets.film.studio import worker_command
from stgae_jax.datasets.film.takes import Take, read_film, takes_of
from stgae_jax.methods.depth.placing import Placing, place_tracked
from stgae_jax.report.table import format_table
from stgae_jax.system import cache_folder
from stgae_jax.video.api import tracked

DIM_GAIN, DIM_NOISE, DIM_CRF = 0.35, 6.0, 32
HAND_SPREAD = 45.0  # mm, the unit that the filters' settings are made for


def on_film(file: Path) -> dict[str, float] | None:
    """Score our tracking of one film beside MediaPipe's, or give None if it hardly sees a hand."""
    (image, world), joints = takes_of(read_film(file)), np.load(file)["joints"]
    if np.isfinite(image.score).mean() < LEAST_SEEN:
        return None
    found = tracked(file.with_suffix(".avi"), None, False, False, None, None)
    pixel = joints[..., 2].mean() / FOCAL
    raw = pixel * main_hand(found.recording)
    clean = pixel * main_hand(sj.denoise_recording(found.recording).recording, found.recording)
    length = np.linalg.norm(np.diff(joints[0, [0, 9, 10, 11, 12]], axis=0), axis=-1).sum()
    fov = np.degrees(2 * np.arctan(SIZE[0] / 2 / FOCAL))
    takes, _ = place_tracked(found, Placing(fov, length / 10))
    hand = max((x.hand for x in takes), key=lambda x: x.seen.sum())
    fitted, seen = hand.joints() * [10, -10, -10], np.isfinite(image.score)
    position, velocity = errors(clean, image) / best_filter(image, False)
    return {
        "frames seen": np.isfinite(raw[:, 0, 0]).sum() / seen.sum(),
        "raw position": errors(raw, image)[0] / errors(image.tracked, image)[0],
        "position": position,
        "velocity": velocity,
        "3D shape": aligned_error(fitted[seen], joints[seen])
        / aligned_error(world.tracked[seen], joints[seen]),
        "3D shape, mm": aligned_error(fitted[seen], joints[seen]),
        "3D place, mm": np.linalg.norm((fitted - joints)[seen].mean(1), axis=-1).mean(),
    }


def main_hand(recording: sj.Recording, judged_by: sj.Recording | None = None) -> np.ndarray:
    """Return the joints of the hand that is seen most, here or in `judged_by`."""
    seen = np.isfinite((judged_by or recording).joints[..., 0])
    return recording.joints[:, max(recording.parts, key=lambda x: seen[:, x.points].sum()).points]


def aligned_error(points: np.ndarray, truth: np.ndarray) -> float:
    """Return the mean error after the best shift, turn and scale of each frame (Procrustes)."""
    points, truth = (x - x.mean(1, keepdims=True) for x in (points, truth))
    left, stretches, right = np.linalg.svd(points.mT @ truth)
    signs = np.c_[np.ones((len(points), 2)), np.linalg.det(left @ right)]
    scales = (signs * stretches).sum(1) / (points**2).sum((1, 2))
    moved = scales[:, None, None] * points @ (left * signs[:, None]) @ right
    return float(np.linalg.norm(moved - truth, axis=-1).mean())


def when_dimmed(clip: Path, folder: Path) -> dict[str, float]:
    """Measure how far a dim copy's result is from the clip's own, as a ratio to MediaPipe.

    MediaPipe gets the filter that brings its dim result nearest to its raw one on the clip.
    """
    rng = np.random.default_rng(0)
    dimmed = (DIM_GAIN * x + DIM_NOISE * rng.standard_normal(x.shape, "f4") for x in frames(clip))
    encode(dim := folder / "dim.mp4", (x.clip(0, 255).astype("u1") for x in dimmed), DIM_CRF)
    bright, dark = (mediapipe_on(x, folder)["image"] for x in (clip, dim))
    unit = HAND_SPREAD / np.nanmean(np.linalg.norm(bright - bright.mean(1)[:, None], axis=-1))
    take = Take("image", 30, unit * bright, unit * dark, np.ones(len(dark)))
    pairs = list(zip(filtered(take.tracked, 30), filtered(take.truth, 30), strict=True))
    rough, own = min(pairs, key=lambda pair: errors(pair[0], take)[1])
    theirs = errors(rough + 0 * take.truth, take._replace(truth=own))
    raw = [sj.track(x, fps=30) for x in (clip, dim)]
    cleaned = [sj.denoise_recording(x, correct_depth=False).recording for x in raw]
    own, rough = (unit * main_hand(x, y) for x, y in zip(cleaned, raw, strict=True))
    position, velocity = errors(rough + 0 * take.truth, take._replace(truth=own)) / theirs
    seen = np.isfinite(main_hand(raw[1])).sum() / np.isfinite(dark).sum()
    return {"frames seen": seen, "position": position, "velocity": velocity}


def speed(clip: Path, folder: Path) -> dict[str, float]:
    """Return our time over MediaPipe's, and how memory grows with the clip's length.

    Times leave out the imports. Memory is the peak of the whole `stgae track` command.
    """
    sj.track(clip)
    theirs, ours = [], []
    for _ in range(3):
        theirs.append(mediapipe_on(clip, folder)["seconds"])
        start = time.perf_counter()
        sj.track(clip)
        ours.append(time.perf_counter() - start)
    peaks = []
    for repeats in (1, 10):
        encode(
            copy := folder / "copy.mp4", (x for _ in range(repeats) for x in frames(clip, 200)), 23
        )
        stgae = Path(sys.executable).with_name("stgae")
        command = [stgae, "track", copy, "-o", folder / "raw.npz"]
        peaks.append(
            os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)[2].ru_maxrss
        )
    return {
        "time": min(ours) / min(theirs),
        "memory at 2,000 frames, over 200": peaks[1] / peaks[0],
    }


def mediapipe_on(clip: Path, folder: Path) -> dict[str, np.ndarray]:
    """Run MediaPipe on a clip in its own environment, and return its landmarks and time."""
    here, result = Path(__file__).parent, folder / "rival.npz"
    command = [worker_command(cache_folder("film"))[0], here / "video_rival.py", clip, result]
    environment = os.environ | {"PYTHONPATH": str(here.parent)}
    subprocess.run(command, env=environment, check=True, capture_output=True)
    return dict(np.load(result))


def frames(clip: Path, most: int | None = None) -> Iterator[np.ndarray]:
    """Yield a clip's RGB pictures, or only the first `most`."""
    with av.open(clip) as video:
        for index, frame in enumerate(video.decode(video=0)):
            if index == most:
                return
            yield frame.to_ndarray(format="rgb24")


def encode(path: Path, pictures: Iterable[np.ndarray], crf: int) -> None:
    """Write RGB pictures as H.264 video at 30 fps, with this constant rate factor."""
    with av.open(path, "w") as video:
        stream = video.add_stream("h264", 30, options={"crf": str(crf), "preset": "veryfast"})
        for picture in pictures:
            if not stream.codec_context.is_open:
                stream.height, stream.width = picture.shape[:2]
            video.mux(stream.encode(av.VideoFrame.from_ndarray(picture, "rgb24")))
        video.mux(stream.encode())


def main(task: str, paths: list[Path]) -> None:
    """Run one task on each file, and print a row for each and their means."""
    with tempfile.TemporaryDirectory() as folder:
        if task == "films":
            files = (file for path in paths for file in sorted(path.glob("film_*.npz")))
            rows = {file.stem: row for file in files if (row := on_film(file))}
        else:
            measure = when_dimmed if task == "dimmed" else speed
            rows = {clip.name: measure(clip, Path(folder)) for clip in paths}
    if len(rows) > 1:
        values = np.array([list(row.values()) for row in rows.values()])
        columns = next(iter(rows.values()))
        rows["geometric mean"] = dict(zip(columns, np.exp(np.log(values).mean(0)), strict=True))
        rows["median"] = dict(zip(columns, np.median(values, 0), strict=True))
    print(format_table(rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("task", choices=("films", "dimmed", "speed"))
    parser.add_argument("paths", type=Path, nargs="+")
    main(**vars(parser.parse_args()))
