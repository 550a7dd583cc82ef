"""Perfect phases in their own cells."""

import pytest
from independent import Plain
from numpy.testing import assert_allclose
from support import npss, slow, summary_of

from npss_mpi import load_case, run
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.studies.diagrams.points import Diagram


@pytest.mark.parametrize("ranks", [1, slow(2)])
@pytest.mark.parametrize(
    ("case", "options", "energy", "error"),
    [
        (
            "hex-bcc-small",
            "gyroid --cell-points=48 --set=model.tau=-0.3 --set=model.gamma=0.35",
            -0.09575045090791,
            1e-13,
        ),
        (
            "hex-bcc-small",
            "fcc --cell-points=32 --set=model.tau=0 --set=model.gamma=1.5",
            -0.26073395316537,
            1e-13,
        ),
        ("ddqc-lq", "ddqc --cell-points=24", -0.00527603127, 1e-11),
    ],
    ids=["gyroid", "fcc", "projection"],
)
def test_bulk_energies(case, options, energy, error, ranks, tmp_path):
    npss(
        "phases",
        case,
        "--fixed-cell",
        "--set=run.report=false",
        "--out",
        tmp_path,
        "--phases",
        *options.split(),
        ranks=ranks,
    )
    assert abs(summary_of(tmp_path, "phases")["points"][0]["phases"][1]["energy"] - energy) < error


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "parent", "final"),
    [
        ("dis-hex", "dis", "hex"),
        ("lam-hex", "lam", "hex"),
        ("hex-bcc", "hex", "bcc"),
        ("dis-ddqc", "dis", "ddqc"),
        ("ddqc-lq", "ddqc", "hex"),
        ("hex-lq", "hex", "ddqc"),
    ],
)
def test_the_papers_points_lie_in_their_final_phase_with_a_metastable_parent(case, parent, final):
    case = load_case(case)
    names = [
        "lam",
        "hex",
        *(["bcc"] if case.domain.dim == 3 else ["lq", "ddqc"] * (case.model.name == "lp")),
    ]
    rows = {
        row["phase"]: row
        for row in Diagram(case, names, Communicator(), None, True).point({})["phases"]
    }
    assert [name for name, row in rows.items() if row["ground"]] == [final]
    assert rows[parent]["state"] == "metastable"


@pytest.mark.slow
def test_bloch_waves_find_the_instability_and_resizing_lowers_the_energy(tmp_path):
    case = load_case(
        "hex-bcc-small",
        {"model.tau": 0, "domain.L": "sqrt(2)", "domain.N": 12, "run.report": False},
    )
    fixed, free = (
        Diagram(case, ["hex", "a15"], Communicator(), None, resize).point({})["phases"]
        for resize in (False, True)
    )
    dense = Plain.of(case.tables()).eigenvalues(run(case, tmp_path).array("/parent/u"))
    assert fixed[1]["state"] == "unstable"
    assert_allclose(fixed[1]["lowest_eigenvalue"], dense[0], rtol=0.2)
    assert free[1]["energy"] < fixed[1]["energy"]
    assert free[2]["energy"] < fixed[2]["energy"] < 0
