"""A product that is no known phase is named by the shape of its domains."""

import numpy as np
import pytest
from independent import stored
from scipy import ndimage
from support import lb, run_on, tiny

from npss_mpi import load_case, run
from npss_mpi.solvers.search import Origin
from npss_mpi.stages import product as stage
from npss_mpi.structure import regions
from npss_mpi.structure.identity import Identity, Known


def test_a_product_of_no_known_phase_is_described(tmp_path, monkeypatch):
    known = regions.name_pattern
    monkeypatch.setattr(
        regions,
        "name_pattern",
        lambda space, x, scales, phases: known(
            space, x, scales, [p for p in phases if p.name != "hex"]
        ),
    )
    result = run(tiny(path__trace=False, run__report=False, model__ensemble="open"), tmp_path)
    product = result.summary["product"]
    assert (product["kind"], product["name"]) == ("unknown", "spots of unknown order")
    assert "other_product" in [warning["kind"] for warning in result.summary["warnings"]]


@pytest.mark.parametrize(
    ("parent", "end", "said"),
    [("bcc", "bcc", True), ("bcc", "hex", False), ("unknown", "unknown", False)],
)
def test_an_end_in_the_parents_own_phase_is_said_to_be(parent, end, said):
    known = Known(Origin(None, 0.0), parent, [], "gyroid", None, 0.0, None, None, dict)
    product = stage.Product(None, -1.0, 0.0, Identity(end, "phase", end), False)
    (warning,) = stage._warnings(known, product, 1.0)
    assert ("another state of the parent's own phase" in warning.message) == said


@pytest.mark.ranks
@pytest.mark.slow
def test_what_has_grown_is_not_taken_for_the_target_by_its_density(tmp_path):
    """Asked for cylinders, this nucleus grows into a twinned packing that is a little lower."""
    case = lb("dis", "hex", 0.00566, 0.67, 7.07871, 54, dim=3, model__wavenumber=0.99892)
    case = load_case(case, {"transition.via": []})
    product = run_on(2, case, tmp_path)["product"]
    (u,) = stored(tmp_path, "/product/u")
    labels, count = ndimage.label(u > u.mean() + 1.5 * u.std())
    assert count > 100
    assert np.bincount(labels.ravel())[1:].max() < 0.002 * u.size
    assert product["name"].startswith(("spheres of unknown order", "bcc"))
