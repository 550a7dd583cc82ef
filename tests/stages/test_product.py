"""A state is no product if it has an unstable mode."""

import numpy as np
import pytest
from independent import Plain
from support import lb

from npss_mpi.driver.launch import open_problem
from npss_mpi.driver.sequence import Sequence
from npss_mpi.driver.state import RunState
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.stages.stability import lower_neighbour

CELLS = [4, "2*sqrt(3)"], [36, 32]


def stripes(case):
    """Relaxed in one dimension, so that nothing breaks their symmetry."""
    domain = case.domain
    line = Plain(case.tables()["model"], domain.L, [domain.N[0], 1])
    start = np.cos(2 * np.pi * domain.L[0] * np.arange(domain.N[0]) / domain.N[0])[:, None]
    return np.tile(line.descend(start), domain.N[1])


@pytest.mark.parametrize(("tau", "unstable"), [(-0.03, True), (-0.1, True), (-0.2, False)])
def test_a_path_down_is_found_where_the_dense_hessian_has_one(tau, unstable):
    case = lb("hex", None, tau, 0.28, *CELLS)
    u = stripes(case)
    assert (Plain.of(case.tables()).eigenvalues(u)[0] < -1e-3) == unstable
    with open_problem(case, Communicator()) as problem:
        (sequence := Sequence(problem, RunState())).advance("parent", Monitor())
        lower = lower_neighbour(
            problem, sequence.basin(), problem.system.space.from_grid(u), Monitor()
        )
    assert (lower is not None) == unstable
