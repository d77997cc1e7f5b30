import jax
import numpy as np
import pytest

from stgae_jax.models import programs
from stgae_jax.models.programs import Startup, host_program, starting


def test_a_kept_trace_serves_only_the_same_arguments(tmp_path):
    traced = []

    def scaled(factor, x):
        traced.append(factor)
        return factor * x

    def in_a_new_process(factor, size):
        programs._host_program.cache_clear()
        with starting(Startup(True, tmp_path)):
            return host_program(scaled, 1)(factor, np.ones(size, np.float32)).tolist()

    calls = [(2, 1), (2, 1), (3, 1), (2, 2), (3, 1)]
    assert [in_a_new_process(*x) for x in calls] == [[2], [2], [3], [2, 2], [3]]
    assert traced == [2, 3, 2]


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="these are options for the CPU")
def test_an_option_that_xla_refuses_costs_none_of_the_others():
    known = {"xla_cpu_multi_thread_eigen": False, "xla_backend_optimization_level": 0}
    refused = {"xla_cpu_multi_thread_eigen_2": True, "xla_cpu_experimental_ynn_fusion_type": "NO"}
    assert programs._known_to_xla(refused | known) == known
    assert programs._compiler_options(hurried=True).items() >= known.items()
