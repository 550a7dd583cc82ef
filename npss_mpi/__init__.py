"""Critical nuclei, barriers and paths between ordered phases, by MPI-parallel saddle search.

Only the names below are public. Each is imported on first use, so importing the package is quick,
starts no MPI and changes nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from npss_mpi.errors import InputError
from npss_mpi.version import __version__

if TYPE_CHECKING:
    from npss_mpi.api import load_run, principal_angles, run
    from npss_mpi.api_studies import (
        escapes,
        evolve,
        landscape,
        phase_diagram,
        spectrum,
        sweep,
        tension,
    )
    from npss_mpi.case.loading import load_case
    from npss_mpi.case.schema import Case
    from npss_mpi.driver.monitor import Event
    from npss_mpi.energies.landau.model import Model
    from npss_mpi.results import Run

__all__ = [
    "Case",
    "Event",
    "InputError",
    "Model",
    "Run",
    "__version__",
    "escapes",
    "evolve",
    "landscape",
    "load_case",
    "load_run",
    "phase_diagram",
    "principal_angles",
    "run",
    "spectrum",
    "sweep",
    "tension",
]

_HOMES = {
    "Case": "case.schema",
    "Event": "driver.monitor",
    "Model": "energies.landau.model",
    "Run": "results",
    "load_case": "case.loading",
    "load_run": "api",
    "principal_angles": "api",
    "run": "api",
    **dict.fromkeys(
        ("escapes", "evolve", "landscape", "phase_diagram", "spectrum", "sweep", "tension"),
        "api_studies",
    ),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'npss_mpi' has no attribute {name!r}")
        import_module("npss_mpi.parallel.launcher").prepare_mpi()
        return getattr(import_module(f"npss_mpi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
