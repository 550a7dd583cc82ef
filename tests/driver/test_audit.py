"""The audit's check of a phase's name."""

import numpy as np
import pytest

from npss_mpi.bulk.cell import UnitCell
from npss_mpi.driver.audit import bears_name
from npss_mpi.energies.catalogue import landau_brazovskii
from npss_mpi.physics.ensemble import CLOSED
from npss_mpi.structure.phases import variants


@pytest.mark.parametrize("name", ["lam", "hex", "bcc", "gyroid"])
def test_the_audit_takes_a_phase_by_its_own_name_and_no_other(name):
    names = ["dis", "lam", "hex", "bcc", "gyroid"]
    phases = [phase for other in names for phase in variants(other, 3)]
    cell = UnitCell(landau_brazovskii(-0.14, 0.4), variants(name, 3)[0])
    system, x = cell.system(CLOSED, np.ones(3)), cell.relax().x
    assert [other for other in names if bears_name(system, x, other, phases)] == [name]
