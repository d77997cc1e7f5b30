import subprocess
import sys

import pytest

import stgae_jax as sj
from stgae_jax.errors import import_extra


def test_every_public_name_is_documented():
    assert all(getattr(sj, name).__doc__ for name in sj.__all__)
    assert issubclass(sj.InputError, ValueError)
    assert not hasattr(sj, "no_such_name")


def test_the_package_and_the_command_start_without_jax():
    program = "import sys, stgae_jax.cli; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_a_missing_extra_names_the_install_command():
    with pytest.raises(sj.InputError, match=r'pip install "\.\[h5\]"'):
        import_extra("no_such_module", "h5", "Reading")


def test_importing_the_library_changes_no_jax_setting():
    program = """
import jax
before = dict(jax.config.values)
from stgae_jax import *
assert before.items() <= jax.config.values.items()
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
