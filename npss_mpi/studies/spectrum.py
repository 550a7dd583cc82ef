"""The lowest eigenvalues and the index of a stored state."""

from pathlib import Path
from typing import Any

from npss_mpi.arrays import stack
from npss_mpi.case.loading import load_case
from npss_mpi.driver.launch import open_problem
from npss_mpi.driver.summary import describe_spectrum
from npss_mpi.errors import InputError
from npss_mpi.io.given_fields import read_state
from npss_mpi.io.states import STATES
from npss_mpi.multilevel.levels import Levels
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.parallel.memory import shortage
from npss_mpi.physics.system import System
from npss_mpi.physics.theory import Theory
from npss_mpi.solvers.certificate import Certifier, Spectrum, SpectrumGoal
from npss_mpi.solvers.nullspace import phase_nullspace
from npss_mpi.structure.spectra import slides_of
from npss_mpi.studies.dynamics.sources import OF_LAUNCH, stored_case

#: A residual over its eigenvalue, and the preconditioner's least shift in curvature scales.
ACCURACY, LEAST_SHIFT = 0.005, 0.01
#: The most eigenvalues, whose cost grows as their number cubed.
MOST_VALUES = 500
#: The eigensolver's memory for each of them and each entry of a vector.
BYTES_EACH = 64


def _require_same_energy(system: System, path: Path, tolerance: float) -> None:
    """Refuse an energy in which the stored parent is not at rest.

    A script's model and a potential's files are not stored, and may have changed.
    """
    if system.at(read_state(str(path), "/parent/u", system)).residual > tolerance:
        raise InputError(
            f"The parent in {path} is not at rest in this energy. Is the model, or the "
            "potential's file, not the one that the run had?"
        )


def stored_spectrum(
    folder: Path, state: str, count: int, comm: Communicator, own: Theory | None = None
) -> dict[str, Any]:
    """Return the lowest eigenvalues and the index of a stored state.

    `state` is "parent", "saddle", "product" or a dataset such as "/path/frames/0002".
    """
    path = folder if folder.suffix == ".h5" else folder / STATES

    if not 1 <= count <= MOST_VALUES:
        raise InputError(f"--count {count} must lie between 1 and {MOST_VALUES}.")
    case = load_case(
        comm.decide(lambda: stored_case(path)), {**OF_LAUNCH, "run.until": "certificate"}
    )
    with open_problem(case, comm, own) as problem:
        system = problem.system
        space = problem.system.space
        band = problem.thresholds.zero_band
        if 4 * count > space.dimension:
            raise InputError(
                f"--count {count} is too many for a grid of {space.box.points} points."
            )
        short = shortage(comm, BYTES_EACH * count * float(comm.max(space.size)))
        if short:
            raise InputError(f"--count {count} {short}")
        x = read_state(str(path), state if "/" in state else f"/{state}/u", system)
        lattice = read_state(str(path), "/parent/u", system) if state == "saddle" else x
        system = system.at_mu(problem.parent_ensemble.mu)
        if problem.parent_ensemble.is_closed and not system.ensemble.is_closed:
            parent = read_state(str(path), "/parent/u", system)
            system = system.at_mu(system.chemical_potential(parent))
        if own is not None or case.potential.is_given:
            _require_same_energy(system, path, case.search.tolerance or 0.0)
        shift = max(system.mean_curvature(x), LEAST_SHIFT * system.scales.curvature)
        null, _ = phase_nullspace(system.suited_to(x, shift), lattice, band)
        system = Levels(system, system).preconditioned(lattice, null, shift).fine
        start = [system.generators(x), null]
        if state == "saddle":
            mode = read_state(str(path), "/saddle/mode", system)
            start += [mode, slides_of(system, x, mode, lattice)]
        start += [system.soft_noise(seed) for seed in range(max(count - len(null), 0) + 2)]
        spectrum = Spectrum(space.orthonormal(system.constrain(stack(start, space.size)), 0.1))
        del start
        goal = SpectrumGoal(
            band,
            case.certificate.max_iterations,
            count,
            ACCURACY,
            warm_up=25,
            seed=case.search.seed,
        )
        index = Certifier(system, x, spectrum, goal, lambda: None).certify()
        point = system.at(x)
    return {
        "status": "not_certified" if index is None else "converged",
        "energy": point.energy,
        "residual": point.residual,
        **describe_spectrum(spectrum.verdict(band)),
    }
