"""The lowest eigenpairs of a state, found on the coarse level and finished on the fine."""

from dataclasses import replace

import numpy as np

from npss_mpi.arrays import Array, stack
from npss_mpi.models.landau import Landau
from npss_mpi.models.nucleus import measure, sliding_modes, turning_modes
from npss_mpi.solvers.certificate import Certifier, Demands, Spectrum
from npss_mpi.workflow.ledger import Landmarks, Ledger
from npss_mpi.workflow.monitor import Monitor

#: The coarse level only prepares the fine one, so it gets no more iterations than this.
COARSE_BUDGET = 300
#: Iterations that every start vector gets, since a slide's curvature starts far above its end.
WARM_UP = 15


def slides_of(energy: Landau, x: Array, mode: Array, parent: Array) -> Array:
    """The ways in which a nucleus moves against its parent; in disorder it can only turn."""
    space = energy.space
    centre = np.array(measure(space, x - parent, energy.model.wavenumber).centre)
    return (
        sliding_modes(space, mode, centre)
        if space.norm(parent)
        else turning_modes(space, x, centre)
    )


def start_spectrum(ledger: Ledger, x: Array, modes: Array, seed: int) -> None:
    """Begin a coarse saddle's spectrum from its modes, translations, phasons, slides and noise."""
    energy, marks = ledger.levels.coarse, ledger.get("landmarks", Landmarks)
    slides = slides_of(energy, x, modes[0], marks.parent)
    rows = [modes, energy.translations(x), marks.null, slides, energy.soft_noise(seed)]
    ledger.hold("spectrum", Spectrum(energy.space.orthonormal(stack(rows, x.size), 0.3)), "coarse")


def certifier(ledger: Ledger, monitor: Monitor, x: Array, demands: Demands, task: str) -> Certifier:
    """The certifier of the ledger's spectrum, at `x` on the same level."""
    state = ledger.get("spectrum", Spectrum)

    def watch() -> None:
        if state.probe is not None:
            monitor.record("probe", residual=state.probe.risk)
        else:
            wanted = state.residuals[: demands.wanted(np.array(state.values))]
            monitor.record(task, curvature=state.values[0], residual=max(wanted))

    return Certifier(ledger.levels.energy(ledger.level("spectrum")), x, state, demands, watch)


def lift_spectrum(ledger: Ledger, monitor: Monitor, x: Array, demands: Demands) -> None:
    """Converge a coarse spectrum of the fine state `x` roughly, and move it to the fine level."""
    if ledger.level("spectrum") == "coarse":
        levels, state = ledger.levels, ledger.get("spectrum", Spectrum)
        # The coarse grid can pin the translations above the band, in front of the modes wanted.
        symmetries = max(levels.fine.space.box.dim, len(ledger.get("landmarks", Landmarks).null))
        rough = replace(
            demands,
            least=symmetries + 2,
            warm_up=WARM_UP,
            budget=min(COARSE_BUDGET, demands.budget),
            guards=1,
            width=None,
            accuracy=0.3,
        )
        certifier(ledger, monitor, levels.down(x), rough, "coarse eigenvalues").converge()
        # The exact translations replace the coarse ones, which lack their finest harmonics.
        exact, space = levels.fine.translations(x), levels.coarse.space
        rough_ones = space.orthonormal(levels.down(exact))
        others = space.orthonormal(stack([rough_ones, state.modes], space.size), 0.5)[len(exact) :]
        modes = stack([exact, *map(levels.up, others)], x.size)
        ledger.hold("spectrum", Spectrum(modes, iteration=state.iteration))
