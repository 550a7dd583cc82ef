"""A script's derivatives are compared with differences of its f."""

import numpy as np

from npss_mpi import Model
from npss_mpi.energies.landau.consistency import check_model


def test_logarithms_and_kinks_are_no_slips():
    entropy = (
        lambda u: (1 + u) * np.log1p(u) + (1 - u) * np.log1p(-u),
        lambda u: 2 * np.arctanh(u),
        lambda u: 2 / (1 - u * u),
    )
    kinked = (
        lambda u: np.abs(u - 0.3) ** 3,
        lambda u: 3 * (u - 0.3) * np.abs(u - 0.3),
        lambda u: 6 * np.abs(u - 0.3),
    )
    for local in (entropy, kinked):
        assert check_model(Model(lambda k2: (1 - k2) ** 2, *local)) is None
