"""Track the hands in a camera or a video as its frames come, and print a line of JSON for each."""

import argparse
import json
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stgae_jax.cli.outputs import OutputGuard, add_force_option
from stgae_jax.errors import InputError, check_number

if TYPE_CHECKING:
    from stgae_jax.tracker.estimating import TrackedHand
    from stgae_jax.tracker.recorder import Recorder
    from stgae_jax.tracker.sources import Frame


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `stgae live`."""
    add = parser.add_argument
    add("source", metavar="SOURCE", help="a camera's number such as 0, its device, or a video")
    add("-o", "--output", type=Path, metavar="OUT", help="also record the landmarks, as hands.csv")
    add("--joints", action="store_true", help="record the joints in cm, and not the landmarks")
    add("--hands", type=int, default=2, metavar="N", help="the most to follow (default: 2)")
    add("--fov", type=float, metavar="DEGREES", help="across the longer side (default: 65)")
    add("--hand-length", type=float, metavar="CM", help="wrist to middle fingertip (default: 18.5)")
    add("--mirrored", action="store_true", help="the pictures are mirror images: flip them back")
    add("--models", type=Path, metavar="PATH", help="offline: MediaPipe 0.10.21's wheel")
    add("--paced", action="store_true", help="play a video at its own pace, as if it were a camera")
    add("--fps", type=float, help="for a folder of pictures, or in place of a video's own")
    add_force_option(parser)


def run(arguments: argparse.Namespace) -> None:
    """Track until the source ends or the user stops it, and then save what was seen."""
    from stgae_jax.formats.registry import format_of
    from stgae_jax.video.api import check_extra

    check_extra()
    from stgae_jax.tracker.api import Tracker
    from stgae_jax.tracker.recorder import Recorder

    output, guard = arguments.output, OutputGuard(arguments.force)
    if output:
        format_of(output)
        if output.suffix.lower() == ".bvh":
            raise InputError(
                "BVH cannot hold a hand that leaves. Record a .csv, then run stgae fit."
            )
        guard.claim([output])
    elif arguments.joints:
        raise InputError("--joints says what -o records, so give -o too.")
    start = _open(arguments)
    options = arguments.hands, arguments.fov, arguments.hand_length, arguments.mirrored
    tracker = Tracker(*options, models=arguments.models)

    with tempfile.TemporaryFile() as log, _stopping_on_signals() as stopped:
        recorder = Recorder(log, "cm" if arguments.joints else None)
        try:
            with closing(start()) as frames:
                for frame in frames:
                    hands = tracker.push(frame.picture, frame.seconds)
                    hands = [x._replace(landmarks=frame.zoom * x.landmarks) for x in hands]
                    if output:
                        points = {
                            x.name: x.joints if arguments.joints else x.landmarks for x in hands
                        }
                        recorder.add(frame.number, frame.seconds, points)
                    print(_line(frame, hands), flush=True)
                    if stopped.is_set():
                        raise KeyboardInterrupt
        except BrokenPipeError:
            # The reader has had enough. Python would complain again as it flushes at its exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        finally:
            if output:
                with guard.writing():
                    _save(recorder, output)


def _open(arguments: argparse.Namespace) -> Callable[[], Any]:
    """Check the source at once, and return the function that starts to read its frames."""
    from stgae_jax.motion.clock import FPS_RANGE
    from stgae_jax.tracker import sources
    from stgae_jax.video.frames import Video

    source, fps = arguments.source, arguments.fps
    if sources.is_camera(source):
        # It is opened anew later, or pictures would queue up while the tracker is made.
        sources.open_camera(source).release()
        return lambda: sources.newest_of(sources.camera_frames(sources.open_camera(source), source))
    video = Video(source, fps=None if fps is None else check_number("--fps", fps, *FPS_RANGE))
    if arguments.paced:
        return lambda: sources.newest_of(sources.at_own_pace(sources.video_frames(video)), None)
    return lambda: sources.video_frames(video)


@contextmanager
def _stopping_on_signals() -> Iterator[threading.Event]:
    """Give an event that Ctrl-C or a request to end sets, so that neither tears a line or a file.

    The third such signal interrupts at once, in case a reader of the lines has hung.
    """
    stopped, received = threading.Event(), list[int]()

    def stop(number: int, _: object) -> None:
        received.append(number)
        stopped.set()
        if len(received) == 3:
            raise KeyboardInterrupt

    names = ("SIGINT", "SIGTERM", "SIGHUP") * (
        threading.current_thread() is threading.main_thread()
    )
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    # Under nohup, a closed terminal is to be ignored.
    numbers = [x for x in numbers if x == signal.SIGINT or signal.getsignal(x) != signal.SIG_IGN]
    before = {number: signal.signal(number, stop) for number in numbers}
    try:
        yield stopped
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _line(frame: "Frame", hands: "list[TrackedHand]") -> str:
    """Return one frame as a line of JSON."""
    decimals = {"landmarks": 2, "joints": 3, "angles": 4}
    entries = [
        hand._asdict()
        | {k: getattr(hand, k).astype(float).round(n).tolist() for k, n in decimals.items()}
        for hand in hands
    ]
    content = {"frame": frame.number, "time": round(frame.seconds, 6), "hands": entries}
    return json.dumps(content, separators=(",", ":"))


def _save(recorder: "Recorder", output: Path) -> None:
    """Write what was recorded, and say so where it does not mix with the lines of JSON."""
    from stgae_jax.formats.writing import conversion_notes, write

    if (recording := recorder.recording()) is None:
        print(f"No hand was seen, so {output} is not written.", file=sys.stderr)
        return
    write(output, recording)
    hands = ", ".join(part.name for part in recording.parts)
    saved = f"{output}: {len(recording.joints):,} frames ({hands})."
    print(saved, *conversion_notes(output, recording), file=sys.stderr)
