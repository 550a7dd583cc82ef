"""Checkpoints of earlier format versions, as today's state.

Version 1 held `results` (the summary's sections), `notes` (where each stage stood) and solvers'
`states` by name. The driving force, which it lacks, and the path stage are computed anew.

Version 2 had today's layout, and differs in a few classes. Its steps are measured anew, and its
product is named anew, since both could be wrong.
"""

from dataclasses import replace
from typing import Any

from npss_mpi.arrays import Array, stack
from npss_mpi.driver import storage
from npss_mpi.driver.state import Accounts, RunState
from npss_mpi.io.checkpoint import Checkpoint
from npss_mpi.multilevel.basin import CoarsePhases, Material
from npss_mpi.multilevel.levels import Level, Levels
from npss_mpi.search.droplets import Window
from npss_mpi.search.progress import (
    Attempt,
    Candidate,
    Climb,
    ConvergedClimb,
    LeftSaddle,
    Progress,
    SmallBoxSaddle,
    Start,
    Task,
)
from npss_mpi.solvers.certificate import Eigenvalues, Spectrum
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.solvers.probe import ProbeState
from npss_mpi.solvers.relaxation import Relaxation
from npss_mpi.solvers.search import SearchState, Segment
from npss_mpi.spectral.spaces import Grid
from npss_mpi.stages import target
from npss_mpi.stages.certificate import Certificate, CertificateWork, Proving
from npss_mpi.stages.parent import Parent, ParentWork
from npss_mpi.stages.pathway import Joining
from npss_mpi.stages.problem import Problem
from npss_mpi.stages.product import Descent, Growing, ProductWork
from npss_mpi.stages.saddle import Approach, Saddle
from npss_mpi.stages.setting import Setting
from npss_mpi.stages.stability import Stable
from npss_mpi.stages.target import Target, TargetWork
from npss_mpi.structure.nucleus import Shape
from npss_mpi.structure.warnings import RunWarning

#: Version 1's classes that are today's too. The others are read as dictionaries.
KINDS = {
    "Field": Relaxation,
    "SearchState": SearchState,
    "Spectrum": Spectrum,
    "ProbeState": ProbeState,
}


class Version1:
    def __init__(
        self, problem: Problem, checkpoint: Checkpoint, levels: Levels, grid: Grid | None
    ) -> None:
        self._problem = problem
        self._checkpoint = checkpoint
        self._levels = levels
        self._grid = grid
        document = checkpoint.document
        self._results, self._notes, self._states = (
            document[k] for k in ("results", "notes", "states")
        )

    def _vector(self, name: str, level: Level) -> Array:
        """Return a vector, which version 1 stored as values on the user's grid."""
        space, reader = self._levels.fine.space, self._checkpoint.reader
        x = space.from_grid(space.comm.agree(lambda: reader.block(name, space.block)))
        x = self._levels.fine.constrain(x)
        return self._levels.down(x) if level == "coarse" else x

    def _state(self, name: str) -> Any:
        def decode(entry: dict[str, Any]) -> Any:
            if "vector" in entry:
                return self._vector(entry["vector"], level)
            if "kind" in entry:
                return KINDS.get(entry["kind"], dict)(
                    **{k: decode(v) for k, v in entry["parts"].items()}
                )
            if "list" in entry:
                return [decode(row) for row in entry["list"]]
            if "block" in entry:
                return stack(
                    [decode(row) for row in entry["block"]], self._levels.system(level).space.size
                )
            return entry["value"]

        if name not in self._states:
            return None
        level = self._states[name]["level"]
        return decode(self._states[name])

    def _warnings(self, *kinds: str) -> list[RunWarning]:
        return [
            RunWarning(**warning)
            for warning in self._results["warnings"]
            if warning["kind"] in kinds
        ]

    def _setting(self, parent: Parent) -> Setting | None:
        """Return the setting, or None where version 1's too strict test had refused the target."""
        marks = self._state("landmarks")
        problem = self._problem
        judged = None
        if marks is None or (problem.target and not len(marks["target"])):
            return None
        if problem.target:
            judged = Target(**self._results["target"])
            judged.driving_force = parent.energy - (judged.energy or 0.0)
            if problem.variants(problem.target):
                anew, _ = target.judge(problem, parent, problem.target, TargetWork(), Monitor())
                judged = replace(judged, driving_force=anew.driving_force, mean=anew.mean)
        material = Material(marks["target"][0]) if judged else None
        numbers = marks["parent"], marks["energy"], marks["null"], marks["null_values"]
        phases = CoarsePhases(*numbers, material, self._notes["scale"])
        return Setting(judged, self._grid, phases, self._warnings("strained"))

    def _progress(self) -> Progress:
        log = self._results["search"]
        notes = self._notes["search"]
        start = Start.DROPLET if self._problem.target else Start.KICK
        progress = Progress(
            candidate=notes["candidate"],
            begun=notes["candidate"] + 1,
            failures=notes["attempt"],
            window=Window(**log["window"]) if "window" in log else None,
            iterations=log["iterations"],
            recoveries=log["recoveries"],
            climbs=[ConvergedClimb(**climb) for climb in log["legs"]],
            segments=[Segment(**segment) for segment in log.get("segments", [])],
            left=[LeftSaddle(**saddle) for saddle in log.get("left", [])],
            from_small_box=SmallBoxSaddle(**log["pilot"]) if "pilot" in log else None,
        )
        saddle = self._state("saddle")
        if saddle:
            numbers = (self._results["saddle"][key] for key in ("energy", "residual", "barrier"))
            rest = None, progress.window, progress.candidate, 0, Attempt(start)
            progress.found = [Candidate(saddle["x"], saddle["mode"], *numbers, *rest)]  # type: ignore[call-arg]
        state = self._state("search")
        if state:
            state.segments = [Segment(**segment) for segment in state.segments]
            climb = Climb(self._states["search"]["level"], state)
            progress.attempt = Attempt(
                start, Task[notes["task"].upper()], climb, on_site=notes["checked"]
            )
        elif notes["task"] == "start" and progress.begun > 1:
            progress.attempt = Attempt(start)
        elif notes["task"] == "start":
            progress.begun = 0
        return progress

    def _later_stages(self, state: RunState, found: Candidate) -> None:
        entry = self._results["saddle"]
        band = self._problem.thresholds.zero_band
        numbers = found.energy, found.residual, found.barrier, None, Shape(**entry["nucleus"])
        state.saddle = Saddle(
            found.x, found.mode, *numbers, Approach(), self._warnings("touches_images")
        )
        if "certificate" not in self._notes["done"]:
            spectrum = self._state("spectrum")
            if spectrum:
                fine = self._states["spectrum"]["level"] == "fine"
                state.work.append(
                    CertificateWork(Proving.FINE if fine else Proving.SLIDES, spectrum)
                )
            return
        values = entry["eigenvalues"], entry["eigenvalue_residuals"]
        state.certificate = Certificate(found.mode, Eigenvalues(1, *values, band, entry["risk"]))

    def migrated(self) -> RunState:
        results = self._results
        notes = self._notes
        thresholds = self._problem.thresholds
        state = RunState(
            path_begun="path" in notes["begun"], accounts=Accounts(notes["rows"], results["cost"])
        )
        case = self._checkpoint.document["case"]
        relaxed = self._state("parent")
        # In other units than the usual, its fixed thresholds may have passed what is wrong.
        strict = (
            case["search"]["tolerance"] <= thresholds.tolerance
            and case["certificate"]["zero_band"] == thresholds.zero_band
        )
        if "parent" not in results or "parent_missing" in notes or not strict:
            state.work.append(ParentWork(None if "parent_missing" in notes else relaxed))
            return state
        entry = results["parent"]
        mu = self._problem.system.chemical_potential(relaxed.x)
        numbers = entry["energy"], entry["residual"], entry["phase"], mu
        state.parent = Parent(relaxed.x, *numbers, self._warnings("unresolved"))
        state.setting = self._setting(state.parent)
        if state.setting is None or "parent" not in notes["done"]:
            return state
        state.stable = Stable(None)
        state.search = self._progress() if "search" in notes else None
        if state.search and "saddle" in notes["done"]:
            self._later_stages(state, state.search.found[0])
        return state


def _product_task(parts: dict[str, Any]) -> Growing:
    descent = parts["descent"]
    is_first = parts["first"] is None
    if descent is None:
        return Growing.UNAIDED if is_first else Growing.TRIALS
    if descent.level == "fine":
        return Growing.POLISH
    return Growing.UNAIDED if is_first else Growing.DESCEND


def from_version_2(holds_origin: bool, kind: str, parts: dict[str, Any]) -> Any:
    """Return the object of a stored class of version 2, as `storage.make` does for today's."""
    if kind in ("NearMiss", "Step"):
        return None
    if kind == "Material":  # a closed box's vectors held no mean
        parts["x"] = parts["x"].copy()
        parts["x"][: int(holds_origin)] += parts.pop("extra_mean")
    elif kind == "CertificateWork":
        coarse = Proving.COARSE if parts["slides"] else Proving.SLIDES
        parts["task"] = Proving.FINE if parts.pop("level") == "fine" else coarse
    elif kind == "PathwayWork":
        parts["task"] = Joining.CHECK if parts.pop("descended") else Joining.HOME
    elif kind == "ProductWork":
        parts["task"] = _product_task(parts)
    elif kind == "RunState" and parts["product"]:
        product = parts.pop("product")
        descent = Descent("fine", Relaxation(product.x))
        parts["work"].append(ProductWork(Growing.POLISH, descent, pinning=product.pinning))
    return storage.make(kind, {k: v for k, v in parts.items() if k not in ("near_miss", "steps")})
