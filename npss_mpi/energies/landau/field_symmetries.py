"""Continuous symmetries among a model's fields, such as the phase of a complex one."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import null_space

from npss_mpi.arrays import Array

if TYPE_CHECKING:
    from npss_mpi.energies.landau.model import Model

#: A symmetry changes the energy by under this share of what other mixings do.
EXACT = 1e-9


def generators_of(model: "Model") -> Array:
    """Return the matrices A for which u → u + ε A u changes no term of the energy.

    Each is scaled so that ε = 2π is one whole rotation.
    """
    count = len(model.fields)
    random = np.random.default_rng(0)
    if count == 1 or model.terms:
        return np.empty((0, count, count))
    u, v = model.scales.amplitude * random.normal(size=(2, count, 6 * count**2)) / 2
    symbols = model.symbol((model.wavenumber * random.uniform(0.3, 2, u.shape[1])) ** 2)
    with np.errstate(all="ignore"):
        forces = np.hstack([model.df(u), np.einsum("abk,bk->ak", symbols, v)])
    changes = np.einsum("ak,bk->kab", forces, np.hstack([u, v])).reshape(-1, count**2)
    changes = np.nan_to_num(changes / np.linalg.norm(changes, axis=1, keepdims=True))
    rotations = null_space(changes, EXACT).T.reshape(-1, count, count)
    rates = [np.abs(np.linalg.eigvals(rotation).imag).max() for rotation in rotations]
    return np.reshape(
        [t / r for t, r in zip(rotations, rates, strict=True) if r > EXACT], (-1, count, count)
    )
