"""Keeping a command from replacing a file that is not its own earlier output.

Each output gets a receipt, which says what we wrote. Where the system allows, it is an extended
attribute of the file, so that it outlives the cache and other hosts see it. Otherwise it is kept
in the cache. A file without a matching receipt is the user's.

A receipt holds two marks, which are hashes: one of the file's size and time, and one of its
content. A draft is a finished output under a temporary name, about to take its target's place.
"""

import argparse
import hashlib
import os
import sys
from collections.abc import Iterable
from contextlib import AbstractContextManager, suppress
from pathlib import Path

from stgae_jax.errors import InputError
from stgae_jax.formats.replacing import check_writable, real_path, watched_by
from stgae_jax.system import cache_folder, digest

FORCE_HELP = "replace files that stgae did not write, or that were changed since"
_ATTRIBUTE = "user.stgae-jax.receipt"
_MOST_NAMED = 3  # files in one message


def add_force_option(parser: argparse.ArgumentParser) -> None:
    """Add `--force` to a command that takes no batch."""
    parser.add_argument("--force", action="store_true", help=FORCE_HELP)


class OutputGuard:
    """A guard that checks a command's outputs before the work, and gives each a receipt.

    Call `claim` first, and then write inside `writing()`. With `force`, a user's file may be
    replaced.
    """

    def __init__(self, force: bool) -> None:
        self._force = force
        self._claimed: set[Path] = set()

    def claim(self, paths: Iterable[Path]) -> None:
        """Announce outputs, and raise an `InputError` if one cannot or may not be written."""
        paths = list(paths)
        check_writable(paths)
        if not self._force and (foreign := [path for path in paths if is_users(path)]):
            raise _refusal(foreign)
        self._claimed.update(map(real_path, paths))

    def writing(self) -> AbstractContextManager[None]:
        """Return the context in which the claimed outputs must be written."""
        return watched_by(self._before_replacing)

    def _before_replacing(self, draft: Path, target: Path) -> None:
        """Check a claimed target once more, and give its draft a receipt. Ignore other files."""
        if target not in self._claimed:
            return
        # The user may have saved a file there during the work.
        if not self._force and is_users(target, trust_time=False):
            raise _refusal([target])
        # The receipt comes first, so that neither a kill nor another process of the batch can
        # find our output without one.
        _give_receipt(draft, target)


def is_users(path: Path, trust_time: bool = True) -> bool:
    """Say whether a file holds something other than what a command wrote there.

    With `trust_time`, a file whose size and time are as we left them is not read. That keeps the
    start of a large batch quick.
    """
    path = real_path(path)
    if not path.is_file() or path.stat().st_size == 0:
        return False
    try:
        # In this order, it does no harm if another process replaces the file between the steps.
        time_mark = _time_mark(path, path.name)
        receipts = _receipts(path)
        if trust_time and time_mark in receipts:
            return False
        return not receipts or _content_mark(path, path.name) not in receipts
    except OSError:
        return True


def _refusal(paths: list[Path]) -> InputError:
    """Return the error that says why these files of the user's are not replaced."""
    if len(paths) == 1:
        return InputError(
            f"{paths[0]} exists, and stgae has no record of writing it as it is now. "
            "Choose another output, or add --force to replace it."
        )
    names = ", ".join(map(str, paths[:_MOST_NAMED])) + (", ..." if paths[_MOST_NAMED:] else "")
    return InputError(
        f"{len(paths):,} outputs exist, and stgae has no record of writing them as they are now "
        f"({names}). Move them, choose another output, or add --force to replace them."
    )


def _give_receipt(draft: Path, target: Path) -> None:
    """Record a draft as ours. If that fails, the only cost is that replacing it takes --force."""
    with suppress(OSError):
        time_mark = _time_mark(draft, target.name)
        content_mark = _content_mark(draft, target.name)
        receipt = f"{time_mark} {content_mark}\n".encode()
        if not _attach(receipt, draft) and (note := _note_in_cache(target)):
            # The earlier receipts stay, since the earlier output is still in its place.
            with note.open("ab") as file:
                file.write(receipt)


def _attach(receipt: bytes, path: Path) -> bool:
    """Store a receipt in a file's extended attributes, and say whether that worked."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.setxattr(path, _ATTRIBUTE, receipt)
            return True
    return False


def _receipts(path: Path) -> list[str]:
    """Return the marks in all the receipts that a file has."""
    found = b""
    if sys.platform == "linux":
        with suppress(OSError):
            found += os.getxattr(path, _ATTRIBUTE)
    if note := _note_in_cache(path):
        with suppress(OSError):
            found += note.read_bytes()
    return found.decode(errors="replace").split()


def _note_in_cache(path: Path) -> Path | None:
    """Return the path in the cache for a file's receipts, or None if there is no cache."""
    folder = cache_folder("written")
    return folder and folder / digest(str(path))


# Both marks include the file's name, because an output that was renamed was meant to be kept.
def _time_mark(path: Path, name: str) -> str:
    """Return a hash of `name` and of the file's size and modification time."""
    facts = path.stat()
    return digest((name, facts.st_size, facts.st_mtime_ns))


def _content_mark(path: Path, name: str) -> str:
    """Return a hash of `name` and of the file's content."""
    with path.open("rb") as file:
        return digest((name, hashlib.file_digest(file, "sha256").hexdigest()))
