"""Every kind of energy keeps the contract, and the interface stays small."""

import pytest
from energy_contract import Contract
from second_energy import LOCAL, SYMBOLS, Solute
from support import chains, formula, make_space

from npss_mpi.case.building import build_model
from npss_mpi.energies.catalogue import landau_brazovskii
from npss_mpi.physics.system import System
from npss_mpi.physics.theory import Theory
from npss_mpi.solvers.minimise import minimise


class TestLandauBrazovskii(Contract):
    @pytest.fixture
    def theory(self):
        return landau_brazovskii(0.15, 0.3)


class TestFormulasInTwoFields(Contract):
    @pytest.fixture
    def theory(self):
        return build_model(
            formula(SYMBOLS, LOCAL, "dis", "hex", fields=["u", "c"], tau=0.15, gamma=0.3)
        )


class TestSelfConsistentFields(Contract):
    @pytest.fixture
    def theory(self):
        return build_model(chains(0.3, 14, "dis", "hex", model__asymmetry=1.2))


class TestAnEnergyThatIsNoModel(Contract):
    @pytest.fixture
    def theory(self):
        return Solute(0.15, 0.3)


def test_a_new_energy_needs_only_a_few_methods():
    assert len(Theory.__abstractmethods__ | System.__abstractmethods__) <= 12


def test_a_minimiser_stops_at_what_the_accuracy_allows():
    system = Solute(-0.2, 0.3).system(make_space((16, 16), 1))
    steps = []
    point = minimise(system, Contract.state(system), 0.0, watch=steps.append)
    assert 1e-10 < point.residual <= 5e-9
    assert len(steps) < 200


def test_a_point_lets_an_evaluation_start_from_its_inner_state():
    system = Solute(0.15, 0.3).system(make_space((16, 16), 2))
    near, far = (system.at(5 * Contract.state(system, seed)) for seed in (1, 2))
    costs = []
    for start in (near, far):
        system.start_from(start.inner)
        system.inner_steps[0] = 0
        system.at(near.x)
        costs += system.inner_steps
    assert costs[0] == 1 < costs[1]
