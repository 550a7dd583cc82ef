"""Each kind of model, matched to a Landau-Brazovskii one, and written out by hand.

All are ½ u D u + a u²/2 + b u³ + c u⁴, in which one key, called p here, can be swept.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Polynomial

import npss_mpi

#: A second field c adds ½ KAPPA |∇c|² + SOLUTE c²/2 − COUPLING c u².
KAPPA, SOLUTE, COUPLING = 0.7, 0.8, 0.04
#: The second ring of Lifshitz-Petrich: for the decagonal phase, and for the others. There it lies
#: beyond the grid, since the quasicrystals that a near one favours need larger boxes.
GOLDEN, FAR = (1 + 5**0.5) / 2, 12.0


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


def _written_out(material):
    """The coefficients of a symbol that is a polynomial in k², and of the local part."""
    a = material.a[0] + material.a[1] * material.p
    symbol = material.symbol(Polynomial([0, 1]), material.p)
    return symbol.coef.tolist(), [0, 0, a / 2, material.b, material.c]


def _brazovskii(draw):
    tau, gamma = draw.tau, draw.gamma
    keys, local = {"name": "lb", "tau": tau, "gamma": gamma}, ((0, 1.0), -gamma / 6, 1 / 24)
    return Material(keys, "model.tau", tau, _swift_hohenberg, "(1 - K)^2", *local)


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
    q2, step = (GOLDEN, 0.002) if draw.has_quasicrystal else (FAR, 80.0)
    stiffness = (q2**2 - 1) ** 2
    size = (stiffness / 6) ** 0.5
    epsilon, alpha = -draw.tau * stiffness, stiffness * draw.gamma / (2 * size)
    keys = {"name": "lp", "epsilon": epsilon, "alpha": alpha, "q2": q2}

    def symbol(k2, _):
        return ((1 - k2) * (q2**2 - k2)) ** 2

    text, local = f"((1 - K)*({q2**2} - K))^2", ((0, -1), -alpha / 3, 1 / 4)
    return Material(keys, "model.epsilon", epsilon, symbol, text, *local, stiffness, size, step)


def _as_polynomial(material):
    symbol, local = _written_out(material)
    keys = {"name": "polynomial", "symbol": symbol, "local": local}
    return replace(material, keys=keys, swept="model.local.2", p=local[2], a=(0, 2.0))


def material_of(draw):
    plain = _two_rings if draw.has_quasicrystal else _brazovskii
    material = {"pfc": _crystal, "ok": _copolymer, "lp": _two_rings}.get(draw.kind, plain)(draw)
    if draw.kind in ("formula", "python"):
        return replace(material, keys={"name": draw.kind}, swept="p")
    return _as_polynomial(material) if draw.kind == "polynomial" else material


def scripted(material, fields, p):
    """As a script would pass it."""
    a, b, c = material.a[0] + material.a[1] * p, material.b, material.c
    if fields == 1:
        return npss_mpi.Model.from_polynomial(*_written_out(replace(material, p=p)))

    def symbol(k2):
        return np.array([[material.symbol(k2, p), 0 * k2], [0 * k2, KAPPA * k2]])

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
