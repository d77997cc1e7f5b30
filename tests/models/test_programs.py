import jax
import numpy as np
import pytest

from stgae_jax.models import programs
from stgae_jax.models.programs import host_program, hurrying, keeping_programs


@pytest.fixture
def kept(tmp_path, monkeypatch):
    """Give the folder in which `keeping_programs` keeps them."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    return tmp_path / "stgae-jax" / "compiled"


def test_a_kept_program_serves_only_the_same_arguments_and_hurry(kept):
    traced = []

    def scaled(factor, x):
        traced.append(factor)
        return factor * x

    def in_a_new_process(factor, size, hurried=True):
        programs._host_program.cache_clear()
        with keeping_programs(), hurrying(hurried):
            return host_program(scaled, 1)(factor, np.ones(size, np.float32)).tolist()

    calls = [(2, 1), (2, 1), (3, 1), (2, 2), (3, 1), (3, 1, False)]
    assert [in_a_new_process(*x) for x in calls] == [[2], [2], [3], [2, 2], [3], [3]]
    assert traced == [2, 3, 2, 3]
    assert len(list(kept.iterdir())) == 4


def test_other_programs_go_to_the_cache_of_jax_which_replaces_a_damaged_one(kept, monkeypatch):
    def in_a_new_process():
        with keeping_programs():
            return jax.jit(lambda x: x + 1)(np.float32(1))

    monkeypatch.setattr(programs, "_LEAST_SECONDS", 0)
    settings = dict(jax.config.values)
    in_a_new_process()
    (entry,) = kept.iterdir()
    entry.write_bytes(entry.read_bytes()[:20])
    assert in_a_new_process() == 2 and entry.stat().st_size > 20
    assert jax.config.values == settings


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="these are options for the CPU")
def test_an_option_that_xla_refuses_costs_none_of_the_others():
    known = {"xla_cpu_multi_thread_eigen": False, "xla_backend_optimization_level": 0}
    refused = {"xla_cpu_multi_thread_eigen_2": True, "xla_cpu_experimental_ynn_fusion_type": "NO"}
    assert programs._known_to_xla(refused | known) == known
    lasting = programs._CPU_OPTIONS | {"xla_backend_optimization_level": 0}
    assert programs._compiler_options(hurried=True).items() >= lasting.items()
