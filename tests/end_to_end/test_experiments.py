"""What a case file can set up: potentials as formulas and files, defects, and quasicrystals."""

import numpy as np
import pytest
from independent import Plain, stored
from numpy.testing import assert_allclose
from support import lb, log_of, melt, run_on, slow, warnings_of

from npss_mpi import InputError, load_case, phase_diagram, run, sweep

PAIR = {"defect__kind": "dislocation-pair", "defect__separation": [2, 0]}
ONLY_PARENT = {"run__until": "parent"}
DECAGON = [[f"{r}*cos({n}*pi/5)", f"{r}*sin({n}*pi/5)"] for r in (1, 1.618) for n in range(5)]


def copolymer(points, **settings):
    """Ohta-Kawasaki stripes with a dislocation pair, under a guide."""
    model = {"name": "ok", "epsilon": "sqrt(0.2)", "sigma": 0.2, "mean": 0}
    keys = {f"model__{k}": v for k, v in (model | {"tau": None, "gamma": None}).items()}
    guide = {"potential__shape": "formula", "potential__formula": "cos(x)", "potential__h": 0}
    return lb("lam", "lam", 0, 0, 8, points, **keys | guide | PAIR | settings)


def golden(target, epsilon, alpha, lengths=None, points=None, dim=2, **settings):
    """Lifshitz-Petrich with its rings in the golden ratio."""
    model = {"name": "lp", "epsilon": epsilon, "alpha": alpha, "q2": "(1 + sqrt(5))/2"}
    keys = {f"model__{k}": v for k, v in (model | {"tau": None, "gamma": None}).items()}
    return lb("dis", target, 0, 0, lengths, points, dim, **keys | settings)


def test_a_spot_is_the_same_by_name_as_a_formula_and_as_a_scaled_file(tmp_path):
    x = 2 * np.pi * 8 * (np.arange(60) / 60 - 0.5)
    np.save(tmp_path / "spot.npy", np.exp(-(x[:, None] ** 2 + x**2) / (2 * 1.3**2)))
    formula = "exp(-((x - middle)^2 + (y - 8*pi)^2)/(2*gamma^2))"
    ways = [
        {"shape": "spot", "size": 1.3},
        {"shape": "formula", "formula": formula},
        {"shape": "file", "file": tmp_path / "spot.npy"},
    ]
    energies = []
    for way in ways:
        keys = {f"potential__{k}": v for k, v in (way | {"h": -0.02, "m": 0.05}).items()}
        keys |= {"model__parameters": {"middle": "8*pi"}} if "formula" in way else {}
        result = run(melt(**keys, **ONLY_PARENT), tmp_path / way["shape"])
        assert_allclose(
            result.array("/potential/quadratic"), 0.05 * np.load(ways[2]["file"]), atol=1e-12
        )
        energies.append(result.summary["parent"]["energy"])
    assert_allclose(energies, energies[0], rtol=1e-9)


@pytest.mark.parametrize(
    ("formula", "said"),
    [
        ("cos(1.03*x)", "not periodic in the box: along x"),
        ("sin(17*y/16)", "not periodic in the box: along y"),  # only its slope jumps
        ("log(x)", "no finite value"),
        ("cos(z)", "'z' is an unknown name"),
        ("__import__('os')", "unknown function"),
    ],
)
def test_a_formula_that_cannot_serve_is_named(formula, said, tmp_path):
    keys = {"potential__shape": "formula", "potential__formula": formula, "potential__h": 0.01}
    with pytest.raises(InputError, match=said):
        run(melt(**keys), tmp_path)


def test_a_guide_turns_the_target_to_its_own_waves(tmp_path):
    keys = {"potential__shape": "formula", "potential__formula": "cos(y)", "potential__h": -1e-3}
    case = golden("decagonal", -0.05, 1, 10, 84, **keys, **ONLY_PARENT)
    assert "the approximant of the waves (0, 10)" in log_of(case, tmp_path)[1]


@pytest.mark.parametrize("strengths", [[-0.01, -0.02], slow([0, -0.002, -0.01, -0.02])])
def test_one_sweep_follows_a_dislocation_pair_until_it_heals(strengths, tmp_path):
    study = sweep(copolymer(144), tmp_path, {"potential.h": strengths})
    *held, healed = study["points"]
    known = {0: [0.0700, 0.0201], -0.002: [0.0550, 0.0102], -0.01: [0.0155]}
    for point in held:
        barriers = [float(word) for word in point["leg_barriers"].split()]
        assert_allclose(barriers, known[point["potential.h"]], rtol=4e-3)
        assert (point["dislocations"], point["reached"]) == (2, True)
    assert "the 2 dislocations in lam annihilate" in held[-1]["message"]
    assert (healed["status"], healed["dislocations"]) == ("no_barrier", 0)
    assert "There is no barrier at potential.h = -0.02." in study["message"]


def test_a_translation_along_a_guide_is_a_zero_mode_however_the_grid_pins_it(tmp_path):
    summary = run(copolymer(108, potential__h=-0.002, **ONLY_PARENT), tmp_path).summary
    (pinned,) = summary["parent"]["zero_modes"]
    assert pinned > summary["case"]["certificate"]["zero_band"]


@pytest.mark.slow
def test_a_pair_that_a_poor_grid_pins_is_still_known_after_each_small_move(tmp_path):
    result = run(copolymer(96, potential__h=-0.01), tmp_path)
    assert "grid_error" in warnings_of(result)
    assert result.summary["product"]["phase"] == "lam"
    assert result.summary["route"]["reached"]


def crests(line):
    return np.count_nonzero((line > 0) & (np.roll(line, 1) <= 0))


@pytest.mark.ranks
def test_a_pair_has_one_stripe_more_between_its_ends_on_any_ranks(tmp_path):
    case = copolymer(72, defect__separation=[2.5, 2], **ONLY_PARENT)
    found = run(case, tmp_path / "1").summary["parent"]
    (u,) = stored(tmp_path / "1", "/parent/u")
    rows = sorted(round(72 * y) for _, y in found["dislocations"]["sites"])
    assert (abs(crests(u[:, sum(rows) // 2]) - 8), crests(u[:, rows[0] - 20])) == (1, 8)
    other = run_on(2, case, tmp_path / "2")["parent"]
    assert_allclose(other["energy"], found["energy"], rtol=1e-9)
    assert len(other["dislocations"]["sites"]) == 2


def test_two_grains_have_the_dislocations_that_their_angle_calls_for(tmp_path):
    grains = {"defect__kind": "grain-boundary", "defect__angle": 20}
    case = lb("hex", "hex", -0.15, 0.7, [12, "7*sqrt(3)"], 96, **grains, **ONLY_PARENT)
    result = run(case, tmp_path)
    assert "19.4 degrees apart" in warnings_of(result)["other_angle"]
    # By Frank's formula, each of the two boundaries has one for every b/θ of its length.
    spacing = 2 / 3**0.5 / np.radians(19.4)
    assert abs(len(result.summary["parent"]["dislocations"]["sites"]) - 2 * 12.1 / spacing) < 1
    gradient = Plain.of_run(result.summary).gradient(result.array("/parent/u"))
    assert gradient.std() < 1e-7
    with pytest.raises(InputError, match=r"It holds 9\.5, 19\.4"):
        run(load_case(case, {"defect.angle": 2}), tmp_path / "narrow")


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"defect__separation": [7, 0]}, "spans 88% of the box"),
        ({"defect__separation": [0, 0]}, "cancel"),
        ({"defect__angle": 20}, "needs defect.separation, and no other key"),
        ({"defect__kind": None}, "needs a defect.kind"),
        ({"transition__from": "dis"}, "built into stripes or hexagons"),
    ],
)
def test_a_defect_that_cannot_be_built_is_named(settings, said, tmp_path):
    with pytest.raises(InputError, match=said):
        run(copolymer(72, **settings), tmp_path)


@pytest.mark.parametrize("name", ["decagonal", "mine"])
def test_the_decagonal_phase_by_name_and_by_its_waves(name, tmp_path):
    own = {"phases__mine__waves": DECAGON} if name == "mine" else {}
    case = golden(name, -0.01, 0.35, [26, 22.1], [216, 192], **own, **ONLY_PARENT)
    result, log = log_of(case, tmp_path)
    assert_allclose(result.summary["target"]["energy"], -1.776359e-6, rtol=1e-6)
    assert "(26, 0), (21, 13) and (8, 21), which strains it by 0.16%" in log


@pytest.mark.slow
def test_the_icosahedral_phase_by_name(tmp_path):
    result = run(golden("icosahedral", -0.01, 0.35, 16.06, 108, dim=3, **ONLY_PARENT), tmp_path)
    assert_allclose(result.summary["target"]["energy"], -7.48e-6, rtol=1e-3)


@pytest.mark.slow
def test_the_decagonal_nucleus_with_no_box(tmp_path):
    result = run(golden("decagonal", -0.05, 1, transition__via=[]), tmp_path)
    assert result.summary["product"]["phase"] == "decagonal"
    assert_allclose(result.barrier, 0.086952, rtol=0.005)  # as in a box of 26 periods


def test_a_better_box_for_a_quasicrystal_has_fibonacci_numbers_along_each_edge(tmp_path):
    result = run(golden("decagonal", -0.05, 1, 15, 128, **ONLY_PARENT), tmp_path)
    advice = warnings_of(result)["strained"].rpartition("[")[2].rstrip("].")
    assert_allclose([float(word) for word in advice.split(",")], [16, 13 / 0.951], rtol=0.01)


@pytest.mark.slow
def test_a_quasicrystal_says_which_rings_it_lacks(tmp_path):
    result = run(melt(transition__to="octagonal", domain__L=5, **ONLY_PARENT), tmp_path)
    assert "in the ratio 1.848" in warnings_of(result)["phase_missing"]


def test_a_case_keeps_its_own_phase_of_a_name_that_is_now_built_in():
    own = {"phases__octagonal__cell": 1, "phases__octagonal__modes": [[1, 0]]}
    assert melt(transition__to="octagonal", **own).phases["octagonal"].modes == [[1, 0]]


@pytest.mark.parametrize(("dim", "name"), [(2, "decagonal"), slow(3, "icosahedral")])
def test_a_quasicrystal_is_the_ground_state_of_a_diagram_on_its_own_rings(dim, name, tmp_path):
    found = phase_diagram(golden(name, -0.01, 0.35, dim=dim), tmp_path, {}, quick=True)
    assert [row["phase"] for row in found.table if row["ground"]] == [name]


@pytest.mark.slow
def test_hexagons_come_before_the_decagonal_nucleus(tmp_path):
    result = run(golden("any", -0.05, 1, [26, 22.1], [216, 192]), tmp_path)
    barriers = {rival["phase"]: rival["barrier"] for rival in result.summary["rivals"][::-1]}
    assert_allclose([barriers["hex"], barriers["decagonal"]], [0.078023, 0.086952], rtol=1e-5)


@pytest.mark.slow
def test_the_icosahedral_nucleus_grows_into_its_phase(tmp_path):
    brief = {"transition.via": [], "path.trace": False, "run.report": False}
    result = run(load_case("dis-icosahedral", brief), tmp_path)
    assert (result.index, result.summary["product"]["name"]) == (1, "icosahedral")
    found = result.barrier, result.summary["target"]["energy"]
    assert_allclose(found, [0.151954, -0.00154554], rtol=1e-5)
