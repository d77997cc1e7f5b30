"""What the package needs to know of the machine: the user's cache folder, cores and memory.

It also makes the keys by which caches notice change. A *stamp* is a plain value that changes when a
file does, and a *digest* turns such values into a file name. Nothing here imports JAX.
"""

import hashlib
import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

PathLike = str | os.PathLike[str]


def cache_folder(name: str) -> Path | None:
    """Create and return a folder in our part of the user's cache, or None if it cannot be made.

    It is `stgae-jax/<name>` under XDG_CACHE_HOME, or else under ~/.cache.
    """
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "stgae-jax"
        # It holds programs, so other users must not write there.
        base.mkdir(0o700, parents=True, exist_ok=True)
        (base / name).mkdir(exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return base / name


def usable_cores() -> int:
    """Count the cores that this process may use. Under SLURM, those may be fewer than all."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def machine_memory() -> float:
    """Return the machine's memory in bytes, or the container's limit if that is lower.

    Where neither is known, as on Windows, return infinity.
    """
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limit for limit in limits if limit > 0)


def stamp(path: Path) -> object:
    """Return a value that changes whenever a file does, or any file within a folder.

    It is made of paths, sizes and modification times, and is None if the path cannot be read.
    """
    with suppress(OSError):
        if path.is_dir():
            return [stamp(file) for file in sorted(path.iterdir())]
        status = path.stat()
        return str(path.resolve()), status.st_size, status.st_mtime_ns
    return None


def package_stamp() -> object:
    """Return a value that changes whenever one of this package's code or weights files does."""
    package = Path(__file__).parent
    return [stamp(x) for x in sorted([*package.rglob("*.py"), *package.rglob("*.npz")])]


def digest(value: object) -> str:
    """Return the SHA-256 of a value's repr in hexadecimal, to name a file in a cache."""
    return hashlib.sha256(ascii(value).encode()).hexdigest()
