"""A descent can end on a saddle, where its symmetry holds it. That is no product."""

from independent import Plain
from support import small

from npss_mpi import run
from npss_mpi.stages import product


def test_a_run_goes_on_from_an_unstable_state_to_a_minimum(tmp_path, monkeypatch):
    lift, first, said = product._on_users_grid, iter([0.0]), []
    monkeypatch.setattr(product, "_on_users_grid", lambda *given: next(first, 1.0) * lift(*given))
    case = small(transition__via=[])
    result = run(case, tmp_path, callback=lambda event: said.append(event.message or ""))
    assert sum("is unstable" in line for line in said) == 1
    assert Plain.of(case.tables()).eigenvalues(result.array("/product/u"))[0] > -1e-5
