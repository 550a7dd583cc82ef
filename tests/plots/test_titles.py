"""A figure's title carries the warnings that undermine it."""

from npss_mpi.plots.titles import of_run, with_warnings


def summary(*kinds, status="converged"):
    return {"status": status, "message": "Barrier 1.", "warnings": [{"kind": k} for k in kinds]}


def test_a_sound_run_has_only_its_message():
    assert with_warnings(summary("constant", "fixed_mean")) == "Barrier 1."


def test_each_warning_is_named_once_and_a_new_kind_too():
    title = of_run(summary("unresolved", "unresolved", "quite_new"))
    assert title == "Warning: the grid is too coarse; quite new"


def test_a_run_that_fell_short_says_so_first():
    assert of_run(summary("strained", status="not_certified")).startswith("Warning: not certified;")


def test_a_rates_warning_is_only_on_a_picture_of_the_rate():
    assert "few kT" in of_run(summary("low_barrier"))
    assert of_run(summary("low_barrier") | {"rate": {}}, shows_rate=False) == ""
