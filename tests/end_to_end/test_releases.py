"""What the releases have stored, finished or stopped anywhere, resumes to the same barrier."""

import json
import tarfile

import pytest
from numpy.testing import assert_allclose
from support import TESTS, summary_of

from npss_mpi import InputError, Model, load_run, run, sweep
from npss_mpi.multilevel import small_box


def barriers_in(archive):
    with tarfile.open(TESTS / "data" / archive) as stored:
        return json.load(stored.extractfile("./barriers.json"))


BARRIERS = barriers_in("version-2/runs.tar.xz")
BARRIERS_3 = barriers_in("version-3/runs.tar.xz")
SLOW = ("pinned-path-product-2", "pinned-path-product-200", "pinned-path-string-5")


def unpacked(archive, name, folder):
    with tarfile.open(TESTS / "data" / archive) as file:
        members = [member for member in file if member.name.startswith(f"./{name}/")]
        file.extractall(folder, members, filter="data")
    return folder / name


def stripes(tau=-0.2):
    return Model.from_polynomial(lambda k2: (1 - k2) ** 2, [0, 0, tau / 2, -0.28 / 6, 1 / 24])


def resumed_sweep(folder):
    old = summary_of(folder, "sweep")
    new = sweep(old["case"], folder, {old["sweep"]["key"]: old["sweep"]["values"]})
    return [point["barrier"] for point in new["points"]]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in BARRIERS]
)
def test_version_2(name, tmp_path, monkeypatch):
    folder = unpacked("version-2/runs.tar.xz", name, tmp_path)
    if name.startswith("sweep"):
        assert_allclose(resumed_sweep(folder), BARRIERS[name], rtol=1e-6)
        return
    if name.startswith("small-box"):
        for key, value in {"LEAST_POINTS": 0, "LEAST_SIDE": 0, "SHARE": 0.5}.items():
            monkeypatch.setattr(small_box, key, value)
    old = load_run(folder)
    rows = [] if name.startswith("series") else old.history()
    new = run(old.summary["case"], folder, model=stripes() if name.startswith("script") else None)
    assert (new.status, new.history()[: len(rows)]) == ("converged", rows)
    assert_allclose(new.barrier, BARRIERS[name], rtol=1e-5)


@pytest.mark.parametrize("name", BARRIERS_3)
def test_version_3(name, tmp_path):
    folder = unpacked("version-3/runs.tar.xz", name, tmp_path)
    old = load_run(folder)
    rows = old.history()
    new = run(old.summary["case"], folder)
    assert (new.status, new.history()[: len(rows)]) == ("converged", rows)
    assert_allclose(new.barrier, BARRIERS_3[name], rtol=1e-5)


@pytest.mark.parametrize("name", ["sweep-stopped", "sweep-finished"])
def test_a_sweep_of_version_1(name, tmp_path):
    folder = unpacked("version-1/sweeps.tar.xz", name, tmp_path)
    assert_allclose(resumed_sweep(folder), [0.1461272, 0.1190587, 0.09474541], rtol=1e-6)


def test_an_edit_that_version_2_could_not_see_is_seen_in_its_fields(tmp_path):
    folder = unpacked("version-2/runs.tar.xz", "script-finished", tmp_path)
    old = stripes()
    model = Model(lambda k2: old.symbol(k2) + 0.1 * (k2 > 3), old.f, old.df, old.d2f)
    with pytest.raises(InputError, match="the model has changed"):
        run(load_run(folder).summary["case"], folder, model=model)
