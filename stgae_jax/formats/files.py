"""Users' files: opened with clear errors, bounded in size, and written whole or not at all."""

import hashlib
import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from stgae_jax.errors import InputError
from stgae_jax.formats.replacing import unpack_whole as unpack_whole
from stgae_jax.formats.replacing import written_whole as written_whole

PathLike = str | os.PathLike[str]
MAX_BYTES = 8 * 2**30
MAX_POINTS = 2000
MAX_SAMPLES = 200_000_000  # frames times points: 9 hours of two hands at 120 fps
MAX_NESTING = 100


def existing_file(path: PathLike) -> Path:
    path = Path(path)
    if not path.is_file():
        raise InputError(
            f"{path} is a folder, not a file." if path.is_dir() else f"No file {path}."
        )
    return path


def check_version(found: float, known: int, what: object) -> None:
    if found > known:
        raise InputError(
            f"{what} has format version {found:g}, and this stgae-jax reads up to {known}. "
            "Upgrade stgae-jax."
        )


def check_bytes(count: int, growth: float = 1) -> None:
    """`growth` is how many times as much memory reading them takes."""
    if count > MAX_BYTES:
        raise InputError(
            f"It holds {count / 2**30:,.0f} GiB, and the limit is {MAX_BYTES // 2**30} GiB. "
            "Split the recording."
        )
    if growth * count > (memory := machine_memory()):
        raise InputError(
            f"Reading it needs about {growth * count / 2**30:.2g} GiB of memory, and this machine "
            f"has {memory / 2**30:.2g} GiB. Split the recording, or save it as .npz."
        )


@cache
def machine_memory() -> float:
    """Bytes, or a container's limit if that is less. Unknown on Windows."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(x for x in limits if x > 0)


def check_size(frames: float, points: float) -> None:
    if points > MAX_POINTS:
        raise InputError(f"It declares {points:,.0f} points, and the limit is {MAX_POINTS:,}.")
    if frames * max(points, 1) > MAX_SAMPLES:
        raise InputError(
            f"It declares {frames:,.0f} frames of {points:,.0f} points, and the limit is "
            f"{MAX_SAMPLES:,} samples. Split the recording, or correct its header."
        )


def check_nesting(depth: int) -> None:
    if depth > MAX_NESTING:
        raise InputError(f"It is nested more than {MAX_NESTING} levels deep, which is the limit.")


def cache_folder(name: str) -> Path | None:
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "stgae-jax"
        # It holds programs, so other users must not write there.
        base.mkdir(0o700, parents=True, exist_ok=True)
        (base / name).mkdir(exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return base / name


def usable_cores() -> int:
    """Under SLURM, those are not all of the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def stamp(path: Path) -> object:
    with suppress(OSError):
        if path.is_dir():
            return [stamp(file) for file in sorted(path.iterdir())]
        facts = path.stat()
        return str(path.resolve()), facts.st_size, facts.st_mtime_ns
    return None


def digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()


def package_stamp() -> object:
    """It changes with this package's code or weights."""
    package = Path(__file__).parent.parent
    return [stamp(x) for x in sorted([*package.rglob("*.py"), *package.rglob("*.npz")])]
