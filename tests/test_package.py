import inspect
import re
import shutil
import subprocess
import sys

import pytest

import stgae_jax as sj
from stgae_jax.errors import import_extra


def test_every_public_name_is_documented():
    for name in set(sj.__all__) - {"InputError"}:
        public = getattr(sj, name)
        assert ">>> " in public.__doc__, name
        for argument in set(inspect.signature(public).parameters) - {"origin"}:
            assert re.search(rf"(?m)^ +{argument}: ", public.__doc__), (name, argument)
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


@pytest.mark.parametrize(
    ("method", "commands"),
    [("travelnet", ["keyposes", "inbetween"]), ("pahmt", ["lift"]), ("geneoh", []), ("dgnn", [])],
)
def test_a_method_can_be_deleted(root, tmp_path, method, commands):
    package = shutil.copytree(root / "stgae_jax", tmp_path / "stgae_jax")
    shutil.rmtree(package / "methods" / method)
    for command in commands:
        (package / "cli" / f"{command}.py").unlink()
    registry, denoise = package / "registry.py", package / "cli" / "denoise.py"
    line_or_case = f'    "{method}": .*\n| +case "{method}":\n.*\n\n.*\n'
    registry.write_text(re.sub(line_or_case, "", registry.read_text()))
    if method == "geneoh":  # its command is an option of another
        denoise.write_text(re.sub(".* import grasp_recording\n", "", denoise.read_text()))
    sources = [x for x in package.rglob("*.py") if x != package / "__init__.py"]
    assert not [x for x in sources if f"methods.{method}" in x.read_text()]
    program = (
        "import stgae_jax as sj; from stgae_jax import *; from stgae_jax.cli import main;"
        "load(skeleton='nyu14', fps=30); print(sj.__file__); main(['--help'])"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert str(tmp_path) in printed and "denoise" in printed
    assert not any(command in printed for command in commands)
