"""Each kind of model, matched to a Landau-Brazovskii one, and written out by hand.

All are ½ u D u + a u²/2 + b u³ + c u⁴, in which one key, called p here, can be swept.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import npss_mpi

#: A second field c adds ½ KAPPA |∇c|² + SOLUTE c²/2 − COUPLING c u².
KAPPA, SOLUTE, COUPLING = 0.7, 0.8, 0.04
#: The second ring of Lifshitz-Petrich. It lies beyond the grid, since the quasicrystals that
#: a near one favours need far larger boxes.
Q2 = 12.0


@dataclass(frozen=True)
class Material:
    keys: dict  # of [model]
    swept: str
    p: float
    symbol: Callable  # of k² and p
    symbol_text: str  # in K, which stands for k², and p
    a: tuple[float, float]  # its constant, and its slope with p
    b: float
    c: float
    stiffness: float = 1.0  # its curvatures over Landau-Brazovskii's
    size: float = 1.0  # its field over that one's
    step: float = 0.004  # of p in a sweep

    def local(self, p, u, solute=None):
        f = (self.a[0] + self.a[1] * p) * u**2 / 2 + self.b * u**3 + self.c * u**4
        return f if solute is None else f + SOLUTE * solute**2 / 2 - COUPLING * solute * u**2


def _swift_hohenberg(k2, _):
    return (1 - k2) ** 2


def _brazovskii(draw):
    tau, gamma = draw.tau, draw.gamma
    keys, swept, p, slope = {"name": draw.kind}, "p", tau, 1.0
    if draw.kind == "lb":
        keys, swept = keys | {"tau": tau, "gamma": gamma}, "model.tau"
    if draw.kind == "polynomial":
        keys |= {"symbol": [1, -2, 1], "local": [0, 0, tau / 2, -gamma / 6, 1 / 24]}
        swept, p, slope = "model.local.2", tau / 2, 2.0
    return Material(keys, swept, p, _swift_hohenberg, "(1 - K)^2", (0, slope), -gamma / 6, 1 / 24)


def _crystal(draw):
    mean = -draw.gamma / 6**0.5
    r = draw.tau - 3 * mean**2
    keys, local = {"name": "pfc", "r": r, "mean": mean}, ((3 * mean**2, 1), mean, 1 / 4)
    return Material(keys, "model.r", r, _swift_hohenberg, "(1 - K)^2", *local, size=6**-0.5)


def _copolymer(draw):
    s = 1 / (2 + draw.gamma**2 / 2 - draw.tau)
    size = (s / 6) ** 0.5
    mean = -draw.gamma * size
    keys = {"name": "ok", "epsilon": s**0.5, "sigma": s, "mean": mean}

    def symbol(k2, p):
        return s * k2 + p / np.where(k2, k2, np.inf)

    local = (3 * mean**2 - 1, 0), mean, 1 / 4
    return Material(keys, "model.sigma", s, symbol, f"{s!r}*K + p/K", *local, s, size, 0.001)


def _two_rings(draw):
    stiffness = (Q2**2 - 1) ** 2
    size = (stiffness / 6) ** 0.5
    epsilon, alpha = -draw.tau * stiffness, stiffness * draw.gamma / (2 * size)
    keys = {"name": "lp", "epsilon": epsilon, "alpha": alpha, "q2": Q2}

    def symbol(k2, _):
        return ((1 - k2) * (Q2**2 - k2)) ** 2

    text, local = f"((1 - K)*({Q2**2} - K))^2", ((0, -1), -alpha / 3, 1 / 4)
    return Material(keys, "model.epsilon", epsilon, symbol, text, *local, stiffness, size, 80.0)


def material_of(draw):
    return {"pfc": _crystal, "ok": _copolymer, "lp": _two_rings}.get(draw.kind, _brazovskii)(draw)


def scripted(material, fields, p):
    """As a script would pass it."""
    a, b, c = material.a[0] + material.a[1] * p, material.b, material.c
    if fields == 1:
        return npss_mpi.Model.from_polynomial([1, -2, 1], [0, 0, a / 2, b, c])

    def symbol(k2):
        return np.array([[(1 - k2) ** 2, 0 * k2], [0 * k2, KAPPA * k2]])

    def slope(x):
        u, s = x
        pattern = a * u + 3 * b * u**2 + 4 * c * u**3 - 2 * COUPLING * s * u
        return np.array([pattern, SOLUTE * s - COUPLING * u**2])

    def curvature(x):
        u, s = x
        pattern, mixed = a + 6 * b * u + 12 * c * u**2 - 2 * COUPLING * s, -2 * COUPLING * u
        return np.array([[pattern, mixed], [mixed, SOLUTE + 0 * u]])

    def local(x):
        return material.local(p, *x)

    return npss_mpi.Model(symbol, local, slope, curvature, fields=("u", "c"))
