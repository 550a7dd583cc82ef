"""Nuclei of many periods, which a spring constrains to a growing volume."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import lb, log_of, run_on
from whole_path import assert_whole

from npss_mpi import load_case, run
from npss_mpi.search import large_nucleus

#: Stripes to hexagons near coexistence. The lowest saddle that strings find is 3.721161 high.
LARGE = lb("lam", "hex", -0.27, 0.28, 36, 288, transition__via=[], path__keep_images=True)
BY_STRINGS = 3.721161


@pytest.fixture(scope="module")
def held(tmp_path_factory):
    return run(load_case(LARGE, {"path.trace": True}), tmp_path_factory.mktemp("held"))


def test_a_large_nucleus_needs_no_string_and_independent_code_walks_its_path(held):
    summary = assert_whole(held.folder)
    assert summary["pathway"]["method"] == "volume"
    assert 0.99 * BY_STRINGS < held.barrier < 1.001 * BY_STRINGS
    assert not any(row["task"] == "string" and row["stage"] == "saddle" for row in held.history())


def test_its_curve_peaks_at_the_saddle_and_claims_no_steepest_descent(held):
    arcs, energies = held.array("/path/arc_length"), held.array("/path/energy")
    assert np.all(np.diff(arcs) >= 0)
    assert held.summary["path"]["exact_until"] == 0
    assert_allclose(energies.max() - energies[0], energies[arcs == 0] - energies[0], rtol=1e-3)
    assert energies[-1] == held.summary["product"]["energy"]


@pytest.mark.slow
@pytest.mark.ranks
def test_it_resumes_from_within_each_task_and_on_more_ranks(held, tmp_path):
    case = load_case(LARGE, {"run.until": "saddle"})
    for count in (2, 5):
        rows = []

        def stop(event, rows=rows, count=count):
            rows += [event] * (event.stage == "saddle" and not event.message)
            return len(rows) == count

        assert run(case, tmp_path, callback=stop).status == "interrupted"
    assert_allclose(run_on(2, case, tmp_path)["saddle"]["barrier"], held.barrier, rtol=5e-3)


@pytest.mark.slow
def test_a_stored_large_nucleus_is_constrained_too(held, tmp_path, monkeypatch):
    monkeypatch.setattr(large_nucleus, "LARGE", 2.5)
    start = {"search.start": [str(held.folder / "states.h5")], "model.tau": -0.272}
    run(load_case(LARGE, start), tmp_path)
    summary = assert_whole(tmp_path)
    assert summary["pathway"]["method"] == "volume"
    assert held.barrier < summary["saddle"]["barrier"] < 1.1 * held.barrier


def test_a_box_that_the_constrained_nucleus_fills_is_too_small(tmp_path):
    result, log = log_of(lb("lam", "hex", -0.3, 0.28, 15, 120, transition__via=[]), tmp_path)
    assert "constraining it to a growing volume" in log
    assert result.status == "box_too_small"
    assert "domain.L" in result.summary["message"]


def test_a_nucleus_that_collapses_at_the_top_is_climbed_with_no_spring(tmp_path, monkeypatch):
    monkeypatch.setattr(large_nucleus, "COLLAPSE", 0.0)
    case = load_case(LARGE, {"run.until": "saddle", "search.max_iterations": 12})
    result, log = log_of(case, tmp_path)
    tasks = [row["task"] for row in result.history() if row["stage"] == "saddle"]
    assert "climbing with no spring" in log
    assert tasks[tasks.count("volume")] == "stage I"
