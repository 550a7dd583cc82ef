import os
import shutil

import pytest

os.environ["MPI4PY_RC_INITIALIZE"] = "0"  # the test process is no rank, and starts launchers
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

from hypothesis import Phase, settings
from support import tiny

import npss_mpi
from npss_mpi.energies.landau import system
from npss_mpi.multilevel import coarsest

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """A whole run of the tiny case. Tests must not change its folder."""
    return npss_mpi.run(tiny(), tmp_path_factory.mktemp("finished"))


@pytest.fixture
def copy_of_finished(finished, tmp_path):
    return shutil.copytree(finished.folder, tmp_path / "run")


@pytest.fixture(scope="session")
def solid(tmp_path_factory):
    """A whole 3D run, in a box with three different sides."""
    sides = {"domain.L": [f"{n}*sqrt(2)" for n in (3, 4, 2)], "domain.N": [30, 40, 21]}
    case = npss_mpi.load_case("hex-bcc-small", {**sides, "path.frames": 2})
    return npss_mpi.run(case, tmp_path_factory.mktemp("solid"))


@pytest.fixture
def on_any_grid(monkeypatch):
    monkeypatch.setattr(system, "ROUNDED_FROM", 0)
    monkeypatch.setattr(coarsest, "LEAST_POINTS", 0)
