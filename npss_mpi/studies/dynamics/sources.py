"""Where an evolution starts: a case's parent, a run's nucleus, or any stored state."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.case import text
from npss_mpi.case.building import build_model, dynamics_in_open_box
from npss_mpi.case.loading import CaseSource, key_path, load_case
from npss_mpi.case.schema import Case, split_file
from npss_mpi.errors import InputError
from npss_mpi.io.folder import SUMMARY
from npss_mpi.io.given_fields import read_state
from npss_mpi.io.result import RateResult
from npss_mpi.io.states import STATES, open_states
from npss_mpi.io.stored import Stored
from npss_mpi.physics.system import System
from npss_mpi.search.crossing import step_off
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.stages import parent
from npss_mpi.stages.problem import Problem

#: A run's nucleus is pushed toward growth until its energy falls by this share of the barrier.
PUSH = 0.002
#: The keys of a stored case that belong to its own launch.
OF_LAUNCH = dict.fromkeys(("run.process_grid", "run.exchange"))


@dataclass(frozen=True)
class Source:
    path: str | None = None  # of a stored state; None for the case's parent
    dataset: str = ""
    pushed: bool = False
    centre: list[float] | None = None  # of the nucleus, if there is one
    reservoir: str = ""  # the dataset of the state whose chemical potential holds
    noise: int | None = None  # where the noise had got to, if an evolution stored the state
    rate: RateResult | None = None  # that a run has found, if no setting has changed its case

    def at_parent(self) -> "Source":
        """Return the source, with a run's parent in place of its nucleus."""
        return replace(self, dataset=self.reservoir, pushed=False) if self.pushed else self

    @property
    def fields(self) -> dict[str, tuple[str, str]]:
        """The path and the dataset of each stored field that the evolution depends on."""
        if self.path is None:
            return {}
        return {"source": (self.path, self.dataset), "reservoir": (self.path, self.reservoir)}

    @property
    def name(self) -> str:
        return "the pushed nucleus" if self.pushed else self.dataset or "the parent"


def stored_case(path: Path) -> dict[str, Any]:
    """Return the tables of the case that a states.h5 was made for."""
    with open_states(path) as file:
        if "case" not in file.attrs:
            raise InputError(f"{path} holds no case. Name it as transition.from in a case file.")
        return text.parse(file.attrs["case"], str(path))


def _noise_of(states: Any) -> int | None:
    """Return where an evolution's noise had got to in this frame, or None for a run's state.

    Frames of earlier releases do not say, and the bits of their time stand in for it.
    """
    if "noise" in states:
        return int(states["noise"][()])
    return int(np.float64(states["time"][()]).view(np.uint64)) if "time" in states else None


def _dynamics_behind(run: Stored) -> dict[str, Any]:
    """Return the keys that give an infinite system's open box the dynamics of that system."""
    if "limit" not in run.summary:
        return {}
    case = load_case(run.summary["case"])
    if not any(case.model.closed):
        return {}
    always_conserved = [False] if case.model.is_scripted else build_model(case).always_conserved
    return dynamics_in_open_box(case, always_conserved)


def read_source(given: CaseSource, settings: Mapping[str, Any]) -> tuple[Case, Source]:
    """Return the case and the source of a case, a run's folder, or FILE.h5:DATASET.

    The stored ones bring their own case.
    """
    name = os.fspath(given) if isinstance(given, str | os.PathLike) else ""
    rate = None
    if os.path.exists(Path(name, SUMMARY)) and os.path.isdir(name):
        run = Stored(name)
        name = str(run.box / STATES)
        changed = {key_path(key)[0] for key in settings} - {("search", "seed")}
        if run.summary.get("rate") and all(path[0] == "run" for path in changed):
            rate = RateResult(**run.summary["rate"])
        settings = {**_dynamics_behind(run), **settings}
    elif os.path.isdir(name):
        name = str(Path(name, STATES))
    file = split_file(name)
    if not file:
        return load_case(given, {"run.until": "parent", **settings}), Source()
    path, dataset = file
    case = load_case(stored_case(Path(path)), {**OF_LAUNCH, "run.until": "parent", **settings})
    with open_states(Path(path)) as states:
        usual = (name for name in ("/saddle/u", "/state/u", "/parent/u") if name in states)
        chosen = dataset or next(usual, "/state/u")
        if chosen not in states:
            raise InputError(f"{path} has no dataset {chosen}.")
        centres = [
            states[name][()].tolist() for name in ("/saddle/centre", "centre") if name in states
        ]
        reservoir = "/parent/u" if "/parent/u" in states else chosen
        noise = _noise_of(states)
    pushed = chosen == "/saddle/u" and not dataset
    return case, Source(path, chosen, pushed, next(iter(centres), None), reservoir, noise, rate)


def _pushed(system: System, saddle: Array, mode: Array, parent: Array) -> Array:
    """Return the saddle, moved a little way along its unstable mode toward growth.

    The energy sets the step. The distance from the parent would not do, since it grows as the
    saddle's lattice slides along a free or nearly free mode.
    """
    space = system.space
    barrier = system.value(saddle) - system.value(parent)
    product = space.zeros()
    system.hessian(saddle)(mode, product)
    curvature = space.dot(mode, product) / space.dot(mode, mode)
    length = np.sqrt(2 * PUSH * abs(barrier / curvature))
    parent = system.aligned(parent, saddle)
    return saddle - step_off(system, saddle, mode, parent, length / space.norm(saddle - parent))


def starting_state(
    problem: Problem, source: Source, monitor: Monitor, say: Callable[[str], None]
) -> tuple[System, Array]:
    """Return the energy at the reservoir's μ, and the first state. A file's is not relaxed."""
    system, ensemble = problem.system, problem.parent_ensemble
    if source.path is None and not split_file(problem.case.transition.parent):
        found = parent.run(problem, parent.ParentWork(), monitor)
        say(f"Starting from the relaxed {found.phase}")
        return system.at_mu(found.mu), found.x
    path = source.path
    if path is None:
        x = reservoir = parent.first_guess(problem)
    else:
        x, reservoir = (read_state(*file, system) for file in source.fields.values())
    say(f"Starting from {source.name}" + (f" of {path}" if path else ""))
    mu = system.bulk().chemical_potential(reservoir) if ensemble.is_closed else ensemble.mu
    system = system.at_mu(mu)
    if path and source.pushed:
        x = _pushed(system, x, read_state(path, "/saddle/mode", system), reservoir)
    return system, system.constrain(x)
