import re
import subprocess
import sys
from contextlib import contextmanager

import pytest

COMMAND = "import sys; from stgae_jax.cli import main; sys.exit(main())"


@contextmanager
def _serving(*options):
    words = [sys.executable, "-c", COMMAND, "serve", "--port", "0", *map(str, options)]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as run:
        try:
            address = re.search(r"://([\d.:]+)", run.stdout.readline())
            assert address, run.stderr.read()
            yield address[1]
        finally:
            run.terminate()
        assert "Traceback" not in run.communicate(timeout=60)[1]
        assert run.returncode == 0


@pytest.fixture(scope="session")
def serving():
    """Runs `stgae serve` with some options, and gives its host and port."""
    return _serving


@pytest.fixture(scope="session")
def address():
    with _serving("--origin", "https://Friend.example:443/app") as address:
        yield address
