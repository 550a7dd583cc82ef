"""The series of boxes, with made-up barriers."""

import fakes
import pytest
from numpy.testing import assert_allclose
from support import melt

from npss_mpi.studies.infinite.extrapolation import box_error, extrapolate
from npss_mpi.studies.infinite.rate import Prefactors


@pytest.mark.parametrize(("accuracy", "chosen"), [(9, "box-2"), (0.5, "box-3"), (0.01, "box-4")])
def test_the_prefactor_is_taken_in_the_smallest_box_that_will_do(monkeypatch, accuracy, chosen):
    sides = {"box-1": 10, "box-2": 20, "box-3": 40, "box-4": 80}
    limit = fakes.limit({side: 1 + 4 / side**2 for side in sides.values()})
    boxes = {name: melt(domain__L=side, domain__N=8 * side) for name, side in sides.items()}
    monkeypatch.setattr(
        Prefactors, "_run", lambda *_: fakes.found("hex", rate=fakes.rate(determinants=-50))
    )
    prefactors = Prefactors(boxes, limit, {}, None)
    assert prefactors.find(accuracy, None)[0] == chosen


def test_a_box_that_meets_the_limit_by_chance_is_not_trusted():
    limit = fakes.limit({10: 1.0, 20: 1.01, 40: 1.0025})
    errors = [box_error(-50.0, limit, box.L) for box in limit.boxes]
    assert_allclose(errors, [2.0, 0.5, 0.125])


def test_two_boxes_give_only_a_rough_error_and_three_a_sharp_one():
    volumes = [1.0, 2.0, 4.0]
    barriers = [5 + 0.01 / volume for volume in volumes]
    assert extrapolate(volumes[:1], barriers[:1], elastic=True) == (barriers[0], None)
    assert_allclose(extrapolate(volumes[:2], barriers[:2], elastic=True), (5, 0.1))
    assert_allclose(extrapolate(volumes, barriers, elastic=True), (5, 0.005))
