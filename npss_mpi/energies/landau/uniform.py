"""Uniform states: the minima of u D(0) u/2 + f(u) − μ u."""

from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
from scipy import optimize

from npss_mpi.arrays import Array, per_field
from npss_mpi.physics.ensemble import Ensemble
from npss_mpi.physics.theory import Uniform

if TYPE_CHECKING:
    from npss_mpi.energies.landau.model import Model

#: Uniform states are sought out to this many amplitude scales.
REACH = 1e3
#: Along each line at most this many minima are followed, for at most this many steps.
MOST_DIPS, MOST_STEPS = 8, 100


def directions(count: int) -> Array:
    """Return unit steps along each of this many fields, and the diagonal between them all."""
    return np.unique([*np.eye(count), np.ones(count)], axis=0)[::-1]


def _dips(line: "Model", mu: float, amplitude: float) -> list[float]:
    """Return the uniform minima of a model of one field. The first is the disordered state.

    That is the one whose basin holds u = 0. If u = 0 is unstable and lies between two minima, it is
    the higher of them, which is the one that can transform.
    """
    stiffness = float(line.symbol(np.zeros(1))[0])

    def slope(u: Array) -> Array:
        return np.asarray(stiffness * u + line.df(u) - mu)

    def root(low: float, high: float) -> float:
        u = optimize.brentq(lambda u: slope(np.array([u]))[0], low, high, xtol=1e-15 * amplitude)
        return float(u) if abs(u) > 1e-14 * amplitude else 0.0

    half = amplitude * np.geomspace(1e-4, REACH, 2000)
    trials = np.concatenate([-half[::-1], half])
    with np.errstate(all="ignore"):
        slopes = slope(trials)
    dips = [
        root(*trials[i : i + 2])
        for i in np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0))[: 4 * MOST_DIPS]
    ]
    around = [u for u in dips if u <= 0][-1:] + [u for u in dips if u >= 0][:1]
    if not around:
        return []
    if stiffness + line.at(line.d2f, 0.0)[0] <= 0:
        first = max(around, key=lambda u: u * (stiffness * u / 2 - mu) + line.at(line.f, u)[0])
    else:
        first = around[0 if slope(np.zeros(1))[0] > 0 else -1]
    return [first, *(u for u in dips if u != first)]


def minima(model: "Model", ensemble: Ensemble) -> list[Uniform]:
    """Return the disordered state, and then the other uniform minima from the lowest on.

    With several fields, they are reached from the minima along some lines through zero.
    """
    count = len(model.fields)
    scales = model.scales
    mu = ensemble.mu
    free = ~ensemble.conserved
    stiffness = np.reshape(model.symbol(np.zeros(1)), (count, count))
    stiffness = np.where(np.outer(free, free), stiffness, 0.0)

    def energy(u: Array) -> float:
        return float(u @ (stiffness @ u / 2 - mu) + model.at(model.f, u)[0])

    def slope(u: Array) -> Array:
        return np.asarray(free * (stiffness @ u - mu + model.at(model.df, u)))

    def curvature(u: Array) -> Array:
        matrix = stiffness + model.at(model.d2f, u)
        return np.where(np.outer(free, free), matrix, scales.curvature * np.eye(count))

    def relaxed(u: Array) -> Array | None:
        options = {"gtol": 1e-13 * scales.gradient, "initial_trust_radius": scales.amplitude / 20}
        options |= {"max_trust_radius": REACH * scales.amplitude, "maxiter": MOST_STEPS}
        with np.errstate(all="ignore"), suppress(ValueError):  # where it overflows
            u = optimize.minimize(energy, u, (), "trust-exact", slope, curvature, options=options).x
            for _ in range(2):  # the energy's round-off stops it short
                u = u - np.linalg.lstsq(curvature(u), slope(u), 1e-9)[0]
            return u if np.abs(slope(u)).max() < 1e-8 * scales.gradient else None
        return None

    lines = np.eye(count)[free]
    lines = (
        np.vstack(
            [
                directions(len(lines)),
                np.random.default_rng(0).normal(size=(4 * (len(lines) - 1), len(lines))),
            ]
        )
        @ lines
    )
    starts = []
    for line in lines:
        amplitude = scales.amplitude / float(np.linalg.norm(line))
        dips = _dips(model.along(line), float(mu @ line), amplitude)
        starts += [t * line for t in dips[:MOST_DIPS]]
    if count > 1 and np.linalg.eigvalsh(curvature(np.zeros(count)))[0] > 0:
        starts.insert(0, np.zeros(count))
    found: list[Array] = []
    for u in map(relaxed, starts) if count > 1 else starts:
        if u is not None and all(
            np.abs(u - known).max() > 1e-6 * scales.amplitude for known in found
        ):
            found.append(u)
    others = sorted(found[1:], key=lambda u: float(f"{energy(u):.10g}"))
    return [Uniform(per_field(u), energy(u)) for u in found[:1] + others]
