"""Hidden drafts, which take an output's place once they are complete.

A draft's name says which process writes it, so that a later run can remove what a killed one left.
"""

import hashlib
import os
import re
import secrets
import shutil
import socket
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

_DRAFT_NAME = re.compile(r"\.stgae-(?P<machine>[0-9a-f]{12})-(?P<pid>\d{1,9})-[0-9a-f]{8}\.part")
# We cannot ask whether another machine's process lives, but no writer pauses for a week.
_ABANDONED_AFTER_SECONDS = 7 * 24 * 3600


def new_draft(folder: Path) -> Path:
    """Return an unused path for a draft in a folder."""
    return folder / f".stgae-{_this_machine()}-{os.getpid()}-{secrets.token_hex(4)}.part"


def remove_draft(draft: Path) -> None:
    """Remove a draft, be it a file or a folder, if it is there and we may."""
    with suppress(OSError):
        if draft.is_dir():
            shutil.rmtree(draft)
        else:
            draft.unlink()


def remove_abandoned_drafts(folder: Path) -> None:
    """Remove the drafts in a folder that no process is writing any more."""
    with suppress(OSError):
        for path in folder.iterdir():
            if _is_abandoned(path):
                remove_draft(path)


def _is_abandoned(path: Path) -> bool:
    """Tell whether a file is a draft whose writer has ended, or has long been silent."""
    name = _DRAFT_NAME.fullmatch(path.name)
    if not name:
        return False
    # On Windows, os.kill cannot ask about a process without harming it.
    if name["machine"] == _this_machine() and sys.platform != "win32":
        return _has_ended(int(name["pid"]))
    try:
        return time.time() - path.stat().st_mtime > _ABANDONED_AFTER_SECONDS
    except OSError:  # Its writer has just finished.
        return False


def _has_ended(pid: int) -> bool:
    try:
        os.kill(pid, 0)  # Signal 0 is not sent: it only asks whether the process exists.
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False


@cache
def _this_machine() -> str:
    """Return a name that is shared only by processes that see each other's process ids."""
    facts = [socket.gethostname()]
    # Containers and cloned machines may have one host name. Linux can tell them apart.
    with suppress(OSError):
        facts.append(Path("/proc/sys/kernel/random/boot_id").read_text())
        facts.append(str(Path("/proc/self/ns/pid").readlink()))
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:12]
