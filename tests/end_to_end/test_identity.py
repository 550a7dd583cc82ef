"""A folder never gives its old result for a new question, and still resumes the same one."""

import shutil

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import contents, melt, scripted, small

from npss_mpi import InputError, Model, load_case, run, sweep

LOCAL = [0, 0, 0.075, -1.3 / 6, 1 / 24]
CASE = scripted(melt(run__until="saddle"))


def bump(values, centre, width):
    return np.exp(-(((values - centre) / width) ** 2))


def brazovskii(symbol=lambda k2: 0.0, **_):
    return Model.from_polynomial(lambda k2: (1 - k2) ** 2 + symbol(k2), LOCAL)


@pytest.fixture(scope="module")
def of_script(tmp_path_factory):
    return run(CASE, tmp_path_factory.mktemp("script"), model=brazovskii())


@given(st.floats(0, 9), st.floats(-2.5, 0), st.floats(-5, 0))
def test_any_bump_in_the_symbol_is_noticed(of_script, centre, log_width, log_height):
    model = brazovskii(lambda k2: 10**log_height * bump(k2, centre, 10**log_width))
    with pytest.raises(InputError, match="holds a different case"):
        run(CASE, of_script.folder, model=model)


@given(st.floats(-2, 3), st.floats(-1.5, 0), st.floats(-7, -4))
def test_any_bump_in_f_is_noticed(of_script, centre, log_width, log_height):
    old, w, h = brazovskii(), 10**log_width, 10**log_height
    model = Model(
        old.symbol,
        lambda u: old.f(u) + h * bump(u, centre, w),
        lambda u: old.df(u) - 2 * h * (u - centre) / w**2 * bump(u, centre, w),
        lambda u: old.d2f(u) + h * (4 * (u - centre) ** 2 / w**4 - 2 / w**2) * bump(u, centre, w),
    )
    with pytest.raises(InputError, match="holds a different case"):
        run(CASE, of_script.folder, model=model)


def test_the_same_model_written_another_path_resumes(of_script, tmp_path):
    folder = shutil.copytree(of_script.folder, tmp_path / "run")
    model = Model(
        lambda k2: 1 + k2 * (k2 - 2),
        lambda u: u**2 * 0.075 - 1.3 * u**3 / 6 + u**4 / 24,
        lambda u: 0.15 * u - 0.65 * u**2 + u**3 / 6,
        lambda u: 0.15 - 1.3 * u + u**2 / 2,
    )
    assert run(CASE, folder, model=model).barrier == of_script.barrier


def test_flory_huggins_is_compared_where_it_is_defined(tmp_path):
    def blend(chi):
        return Model(
            lambda k2: (1 - k2) ** 2,
            lambda u: (0.65 + u) * np.log(0.65 + u) + (0.35 - u) * np.log(0.35 - u) - chi * u**2,
            lambda u: np.log((0.65 + u) / (0.35 - u)) - 2 * chi * u,
            lambda u: 1 / (0.65 + u) + 1 / (0.35 - u) - 2 * chi,
        )

    case = load_case(CASE, {"run.until": "parent"})
    assert run(case, tmp_path, model=blend(2.19)).status == "converged"
    with pytest.raises(InputError, match="the model has changed"):
        run(case, tmp_path, model=blend(2.18))


def test_a_sweeps_function_is_compared_at_every_point(tmp_path):
    def family(slope):
        return lambda x: brazovskii(lambda k2: slope * x)

    assert sweep(CASE, tmp_path, {"x": [0, 1]}, model=family(0.001))["status"] == "converged"
    with pytest.raises(InputError, match="point-002 holds a different case"):
        sweep(CASE, tmp_path, {"x": [0, 1]}, model=family(0.002))


def test_a_sweep_notices_a_file_inside_its_own_folder(tmp_path):
    spot = bump(np.hypot(*np.ogrid[-30:30, -30:30]), 0, 3)
    np.save(tmp_path / "h.npy", -0.01 * spot)
    case = melt(potential__linear=str(tmp_path / "h.npy"), run__until="saddle")
    assert sweep(case, tmp_path, {"model.tau": [0.15]})["status"] == "converged"
    np.save(tmp_path / "h.npy", -0.02 * spot)
    with pytest.raises(InputError, match=r"h\.npy has changed"):
        sweep(case, tmp_path, {"model.tau": [0.15]})


@pytest.fixture(scope="module", params=["transition.from", "potential.linear"])
def of_file(request, tmp_path_factory):
    folder, x = tmp_path_factory.mktemp("file"), np.linspace(0, 8 * np.pi, 36, endpoint=False)
    u = np.cos(x)[:, None] * np.ones(32) * (1.0 if "from" in request.param else -0.001)
    np.save(folder / "u.npy", u)
    case = load_case(small(run__until="parent"), {request.param: str(folder / "u.npy")})
    assert run(case, folder / "run").status == "converged"
    return case, folder, u


@settings(max_examples=15)
@given(st.integers(0, 35), st.integers(0, 31), st.floats(-5, 0), st.booleans())
def test_any_edit_of_a_file_is_noticed(of_file, i, j, log_size, shifted):
    case, folder, u = of_file
    edited = np.roll(u, 1 + i % 8, 0) if shifted else u.copy()
    edited[i, j] += 10**log_size * u.max() * (not shifted)
    np.save(folder / "u.npy", edited)
    before = contents(folder)
    with pytest.raises(InputError, match=r"u\.npy has changed"):
        run(case, folder / "run")
    assert contents(folder) == before


def test_a_wavenumber_that_is_newly_set_is_another_case(tmp_path):
    given = {"search__tolerance": 1e-7, "certificate__zero_band": 1e-5, "search__renew_below": 1e-5}
    run(small(run__until="parent", **given), tmp_path)
    with pytest.raises(InputError, match=r"model\.wavenumber is None there"):
        run(small(run__until="parent", model__wavenumber=1.1, **given), tmp_path)


@pytest.mark.parametrize("study", ["sweep", "series"])
def test_a_folder_that_is_renamed_at_the_start_of_a_run_resumes(study, tmp_path):
    def go(folder, callback=None):
        if study == "sweep":
            found = sweep(melt(), folder, {"model.tau": [0.15, 0.14]}, callback=callback)
            return found["status"], found["points"][-1]["barrier"]
        result = run(melt(domain__L=None, domain__N=None), folder, callback=callback)
        return result.status, result.barrier

    second = tmp_path / "a" / ("point-002" if study == "sweep" else "box-2")
    assert go(tmp_path / "a", lambda _: second.exists())[0] == "interrupted"
    status, barrier = go((tmp_path / "a").rename(tmp_path / "b"))
    assert status == "converged"
    assert_allclose(barrier, go(tmp_path / "c")[1], rtol=1e-6)
