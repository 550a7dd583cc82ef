"""The lowest eigenvalues and the index of a stored state."""

from pathlib import Path
from typing import Any

from npss_mpi.arrays import stack
from npss_mpi.case import text
from npss_mpi.case.loading import load_case
from npss_mpi.io.states import STATES, open_states, read_field
from npss_mpi.parallel.team import Team
from npss_mpi.solvers.certificate import Certifier, Demands, Spectrum
from npss_mpi.solvers.nullspace import phase_nullspace
from npss_mpi.workflow.certify import describe_spectrum
from npss_mpi.workflow.single import open_levels
from npss_mpi.workflow.spectra import slides_of

ACCURACY = 0.005


def stored_spectrum(folder: Path, state: str, count: int, team: Team) -> dict[str, Any]:
    """`state` is "parent", "saddle", "product" or a dataset such as "/path/frames/0002"."""
    path = folder if folder.suffix == ".h5" else folder / STATES

    def stored_case() -> dict[str, Any]:
        with open_states(path) as file:
            return text.parse(file.attrs.get("case", ""), str(path))

    launch = dict.fromkeys(("run.process_grid", "run.exchange"))
    case = load_case(team.decide(stored_case), {**launch, "run.until": "certificate"})
    band = case.certificate.zero_band
    with open_levels(case, team) as levels:
        energy, space = levels.fine, levels.fine.space
        x = read_field(str(path), state if "/" in state else f"/{state}/u", space)
        lattice = read_field(str(path), "/parent/u", space) if state == "saddle" else x
        scale = max(energy.mean_curvature(x), 0.01)
        levels.precondition_with(scale)
        null, _ = phase_nullspace(energy, lattice, band)
        levels.precondition_with(scale, null)
        start = [energy.translations(x), null]
        if state == "saddle":
            mode = read_field(str(path), "/saddle/mode", space)
            start += [mode, slides_of(energy, x, mode, lattice)]
        start += [energy.soft_noise(seed) for seed in range(max(count - len(null), 0) + 2)]
        spectrum = Spectrum(space.orthonormal(stack(start, space.size), 0.1))
        del start
        demands = Demands(band, case.certificate.max_iterations, count, ACCURACY, warm_up=25)
        index = Certifier(energy, x, spectrum, demands, lambda: None).certify()
        point = energy.at(x)
    return {
        "status": "not_certified" if index is None else "converged",
        "energy": point.energy,
        "residual": point.residual,
        "index": index,
        **describe_spectrum(spectrum, band),
    }
