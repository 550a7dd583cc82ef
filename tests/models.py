"""Cases and relaxed phases that the tests of several folders share."""

import numpy as np
from support import formula, make_space

from npss_mpi import load_case
from npss_mpi.bulk.cell import scaled_seed
from npss_mpi.energies.landau.system import Landau
from npss_mpi.solvers.minimise import minimise
from npss_mpi.structure.phases import variants

LB = "tau*u^2/2 - gamma*u^3/6 + u^4/24"


def brazovskii(symbol="(1 - k2)^2", local=LB, lengths=8, points=60, **settings):
    return formula(
        symbol, local, "dis", "hex", lengths, points, **{"tau": 0.15, "gamma": 1.3} | settings
    )


def flory_huggins(chi, mu):
    mixing = "(0.1 + u)*log(0.1 + u) + (0.9 - u)*log(0.9 - u) + chi*(0.1 + u)*(0.9 - u)"
    return formula("k2", mixing, "dis", "uniform", 6, 96, chi=chi, model__mu=mu)


def relaxed(model, name, shape, lengths):
    energy = Landau(model, make_space(shape, lengths))
    phase = variants(name, len(shape))[0]
    seed = scaled_seed(energy, phase.indices(energy.space.box, 1.0), phase.amplitudes + 0j)
    energy = energy.suited_to(seed)
    return energy, minimise(energy, seed, 1e-11).x


def rescaled(case, energy, field, length):
    """An LB case whose energy density, field and lengths are multiplied by these."""
    tau, gamma = case.model.tau, case.model.gamma
    symbol = energy / field**2 * np.array([1, -2 * length**2, length**4])
    local = energy * np.array([0, 0, tau / 2, -gamma / 6, 1 / 24]) / field ** np.arange(5)
    model = {
        "name": "polynomial",
        "symbol": symbol,
        "local": local,
        "ensemble": case.model.ensemble,
    }
    return load_case(
        case.tables() | {"model": model}, {"domain.L": length * np.array(case.domain.L)}
    )
