"""The Landau model that stands in for a melt of chains."""

import numpy as np
from support import chains, make_space

from npss_mpi.bulk.relaxing import relax_phase
from npss_mpi.case.building import build_model
from npss_mpi.multilevel import surrogate
from npss_mpi.multilevel.basin import Basin, CoarsePhases, Material
from npss_mpi.multilevel.levels import Levels
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.solvers.relaxation import Relaxation
from npss_mpi.solvers.search import Origin
from npss_mpi.spectral.spaces import Spaces


def test_a_target_that_slides_over_a_poor_grid_is_still_fitted_and_keeps_its_place(monkeypatch):
    monkeypatch.setattr(surrogate, "MOST_POINTS", 0)  # as in 3D, it gets the melt's own grid
    space = make_space((8, 14), np.array([3.9, 3.9 * 3**0.5]) / (2 * np.pi))
    melt = build_model(chains(0.25, 17.9, "dis", "hex")).system(space)
    seed = space.from_modes(np.array([[0, 1, 1], [2, 1, -1]]), np.full(3, 0.07))
    hexagons = relax_phase(melt, Relaxation(seed), 1e-6, Monitor()).x
    phases = CoarsePhases(space.zeros(), 0.0, space.no_vectors(), [], None, 1.0)
    basin = Basin(Levels(melt, melt), Origin(space.zeros(), 0.0), phases)
    for share in (0.02, 0.48):  # of a spacing, so that one of them lies beside a crest
        target = space.shifted(hexagons, share / np.array(space.box.shape))
        found = surrogate.surrogate_of(basin, Material(target), 1e-6, Spaces(space))
        fitted = found.change(found.basin.phases.target.x)
        assert space.norm(fitted - target) < 0.15 * space.norm(target)
