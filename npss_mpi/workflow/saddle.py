"""The second stage: from the parent to a saddle, going back whenever a search is lost.

An attempt goes through these tasks, and the ledger's notes say which is next.

    start    a droplet, a blind kick or a stored nucleus
    climb    NPSS or HiSD on the coarse level
    lower    look for a second unstable mode; if there is one, step along it and climb again
    connect  make sure that one side descends to the parent
    polish   converge on the user's grid
"""

from dataclasses import asdict
from typing import Any

import numpy as np

from npss_mpi.arrays import Array, add_scaled, stack
from npss_mpi.case.schema import Case
from npss_mpi.errors import Failure
from npss_mpi.models.landau import Landau
from npss_mpi.models.nucleus import measure
from npss_mpi.solvers.certificate import Demands, Spectrum
from npss_mpi.solvers.grid_slide import pinned, pinning_shift
from npss_mpi.solvers.hisd import Hisd
from npss_mpi.solvers.lobpcg import Lobpcg
from npss_mpi.solvers.npss import Npss
from npss_mpi.solvers.search import Astray, Goal, Origin, Search, SearchState
from npss_mpi.solvers.steppers import QuasiNewton, SemiImplicit, Stepper
from npss_mpi.workflow import advice, ends, spectra, starts
from npss_mpi.workflow.ledger import Field, Landmarks, Ledger, Saddle
from npss_mpi.workflow.monitor import Monitor
from npss_mpi.workflow.parent import prepare_preconditioner, target_trouble
from npss_mpi.workflow.relaxing import relax

#: The step along a second unstable mode, over the distance from the parent.
SLIDE = 0.15
MOST_SLIDES = 12


def step_down(
    energy: Landau, x: Array, parent: Array, along: Array, modes: Array, trust: float
) -> SearchState:
    """A search that leaves the saddle `x` along an unstable direction, and climbs only `modes`."""
    space = energy.space
    x = x.copy()
    add_scaled(x, SLIDE * space.norm(x - parent) / space.norm(along), along)
    return SearchState(x, modes.copy(), space.no_vectors(), space.no_vectors(), trust, stage=2)


class SaddleStage:
    def __init__(self, case: Case, ledger: Ledger, monitor: Monitor) -> None:
        self._case, self._ledger, self._monitor = case, ledger, monitor
        self._levels, self._marks = ledger.levels, ledger.get("landmarks", Landmarks)
        self._band = case.certificate.zero_band
        self._notes = ledger.notes.setdefault(
            "search", {"task": "start", "candidate": 0, "attempt": 0}
        )
        log: dict[str, Any] = {"iterations": 0, "recoveries": [], "legs": [], "candidates": []}
        self._log = ledger.results.setdefault("search", log)

    def run(self) -> None:
        notes, search = self._notes, self._case.search
        while notes["candidate"] < search.candidates or notes["task"] != "start":
            if notes["attempt"] >= search.attempts:
                if "saddle" not in self._ledger and notes["candidate"] + 1 >= search.candidates:
                    raise Failure(
                        "not_converged",
                        f"No saddle was found in {search.attempts} attempts: the last "
                        f"{self._log['recoveries'][-1]}. Raise search.attempts to go on.",
                    )
                notes.update(candidate=notes["candidate"] + 1, attempt=0)
                continue
            try:
                notes["task"] = getattr(self, "_" + notes["task"])()
            except Astray as trouble:
                self._log["recoveries"].append(str(trouble))
                self._monitor.say(f"The search {trouble}; going back")
                self._ledger.drop("search", "spectrum", "descent")
                if notes.pop("leaving", False):
                    notes["candidate"] = 0
                size = trouble.size * (notes["size"] if notes["attempt"] else 1.0)
                if not 0.15 < size < 3:  # that way led nowhere: try the other
                    size = 0.4 if size > 1 else 1.3
                notes.update(task="start", attempt=notes["attempt"] + 1, size=size)

    def _start(self) -> str:
        case, ledger, notes = self._case, self._ledger, self._notes
        candidate, attempt = notes["candidate"], notes["attempt"]
        size = notes["size"] if attempt else 1.0
        warm = case.search.start is not None and not (candidate or attempt)
        if "obstacle" in ledger:  # a minimum that lay between the last saddle and the parent
            change = ledger.get("obstacle", Field).x - self._marks.parent
            state = starts.pushed(case, ledger, 0.2 * change, change, 0.5)
        elif case.search.start is not None and warm:
            state = starts.from_stored(case, ledger, case.search.start)
        elif case.transition.to:
            state = starts.toward_target(case, ledger, self._monitor, candidate, attempt, size)
        else:
            state = starts.blind(
                case, ledger, self._monitor, candidate * case.search.attempts + attempt
            )
        if case.search.method == "hisd" and not warm:
            space = self._levels.coarse.space
            k = case.search.index or len(state.null) + 1
            noise = [
                self._levels.coarse.soft_noise(case.search.seed + i)
                for i in range(k - len(state.null) - 1)
            ]
            state.modes = space.orthonormal(stack([state.modes, state.null, *noise], space.size))[
                :k
            ]
            state.null = state.guide = space.no_vectors()
        ledger.drop("obstacle")
        ledger.hold("search", state, "coarse")
        prepare_preconditioner(ledger, state.x)
        notes.update(slides=0, checked=warm)
        return "climb"

    def _search(self) -> Search:
        """The solver for the ledger's search, on its level."""
        ledger, settings, state = (
            self._ledger,
            self._case.search,
            self._ledger.get("search", SearchState),
        )
        level = ledger.level("search")
        energy = self._levels.energy(level)
        origin = Origin(self._marks.parent, self._marks.energy)
        goal = Goal(settings.tolerance, self._band)
        if level == "fine":
            origin = Origin(ledger.get("parent", Field).x, ledger.results["parent"]["energy"])
        elif energy is not self._levels.fine:
            # The first saddle is often on the wrong site, and is wanted only roughly.
            goal = Goal(np.inf, self._band, goal.settled if self._notes["checked"] else 1e-4)
        stepper: Stepper
        if settings.stepper == "semi-implicit":
            stepper = SemiImplicit(energy, settings.beta, settings.zeta)
        else:
            short = (
                level == "fine"
                and energy is not self._levels.coarse
                and "leaving" not in self._notes
            )
            stepper = QuasiNewton(energy, self._band, memory=5 if short else 12)
        if settings.method == "hisd":
            return Hisd(stepper, origin, goal, state)
        return Npss(stepper, origin, goal, state, settings.renew_below)

    def _converge(self) -> Search:
        search, ledger, settings = self._search(), self._ledger, self._case.search
        level, state, notes = ledger.level("search"), search.state, self._notes
        energy = self._levels.energy(level)
        mark = notes.setdefault(
            "leg", [self._log["iterations"], *map(self._monitor.total, ("transforms", "seconds"))]
        )
        while not search.converged:
            if self._log["iterations"] >= (settings.max_iterations or 0):
                raise Failure(
                    "not_converged",
                    f"The search was at a gradient of {search.point.residual:.1e} after "
                    f"{settings.max_iterations} iterations. Raise search.max_iterations to go on.",
                )
            search.step()
            self._log["iterations"] += 1
            task = "polish" if level == "fine" else "stage I" if state.stage == 1 else "stage II"
            self._monitor.record(task, search.point, state.curvatures[0])
            try:
                search.check()
            except Astray:
                del notes["leg"]
                raise
            slow = level == "fine" and state.iteration % (2 * search.stepper.pace) == 0
            if slow and not search.converged and pinned(energy, search.point):
                self._slide_over_grid(search, energy)
        spent = [self._log["iterations"], *map(self._monitor.total, ("transforms", "seconds"))]
        leg = {
            key: now - then
            for key, now, then in zip(
                ("iterations", "transforms", "seconds"), spent, mark, strict=True
            )
        }
        self._log["legs"].append({"level": level, "k": len(state.modes), **leg})
        if state.segments[1:] or "segments" not in self._log:
            self._log["segments"] = state.segments
        del notes["leg"]
        return search

    def _slide_over_grid(self, search: Search, energy: Landau) -> None:
        shift = pinning_shift(energy, search.point, search.goal.tolerance, self._band)
        if shift is not None:
            state = search.state
            state.x = energy.space.shifted(state.x, shift)
            state.modes = np.array([energy.space.shifted(mode, shift) for mode in state.modes])
            search.point = energy.at(state.x)

    def _climb(self) -> str:
        self._converge()
        return "lower"

    def _lower(self) -> str:
        state, energy = self._ledger.get("search", SearchState), self._levels.coarse
        settled = self._notes["checked"]
        found = self._count_unstable(state) if len(state.modes) > 1 else self._find_slide(state)
        self._notes["checked"] = found is None or len(state.modes) == 1
        prepare_preconditioner(self._ledger, state.x)
        if found is None:
            state.modes, state.curvatures = state.modes[:1], state.curvatures[:1]
            return "connect" if settled else "climb"
        self._notes["slides"] += 1
        if self._notes["slides"] > MOST_SLIDES:
            raise Astray("kept finding saddles of higher index")
        self._ledger.hold(
            "search", step_down(energy, state.x, self._marks.parent, *found, state.trust), "coarse"
        )
        return "climb"

    def _find_slide(self, state: SearchState) -> tuple[Array, Array] | None:
        """A symmetric start often ends on the wrong site, and a short look finds that."""
        energy, space = self._levels.coarse, self._levels.coarse.space
        if self._notes["checked"] or not space.norm(self._marks.parent):
            return None
        known = space.orthonormal(stack([state.modes, energy.translations(state.x)], space.size))
        slides = spectra.slides_of(energy, state.x, state.modes[0], self._marks.parent)
        solver = Lobpcg(energy, energy.hessian(state.x), slides, known)

        def clearly_negative() -> bool:
            self._monitor.pulse()
            return bool(solver.values[0] < -3 * self._band)

        solver.converge(np.abs, 16, clearly_negative)
        if solver.values[0] >= -self._band:
            return None
        self._monitor.say("This site has a second unstable mode; sliding off it")
        # A little of each other mode breaks the symmetries that the first one keeps.
        weights = np.where(solver.values < -self._band, 1.0, 0.1) / np.sqrt(
            1 + np.arange(len(solver.values))
        )
        return weights @ solver.vectors, state.modes

    def _count_unstable(self, state: SearchState) -> tuple[Array, Array] | None:
        """HiSD's downward search: from index k, step along the k-th mode and climb the others."""
        ledger, energy = self._ledger, self._levels.coarse
        if "spectrum" not in ledger:
            start = spectra.suspects(
                energy, state.x, state.modes, self._marks, self._case.search.seed
            )
            ledger.hold("spectrum", Spectrum(start), "coarse")
        demands = Demands(self._band, 10 * spectra.COARSE_BUDGET, warm_up=15)
        spectra.certifier(ledger, self._monitor, state.x, demands, "index").certify()
        spectrum = ledger.get("spectrum", Spectrum)
        index = self._log["legs"][-1]["index"] = spectrum.negative(self._band)
        ledger.drop("spectrum")
        self._monitor.say(f"HiSD with k = {len(state.modes)} reached a saddle of index {index}")
        return (spectrum.modes[index - 1], spectrum.modes[: index - 1]) if index > 1 else None

    def _connect(self) -> str:
        ledger, marks, energy = self._ledger, self._marks, self._levels.coarse
        state, space = ledger.get("search", SearchState), energy.space
        if "descent" not in ledger:
            step = ends.step_off(space, state.x, state.modes[0], marks.parent)
            ledger.hold("descent", Field(state.x + 5 * step), "coarse")
        descent, top = ledger.get("descent", Field), energy.value(state.x)
        home = ends.is_parent(space, marks.parent, marks.energy, state.x, top, 5e-3)
        stride, tolerance = (
            0.15 * space.norm(state.x - marks.parent),
            1e-5 * np.sqrt(energy.scale * (top - marks.energy)),
        )
        below = marks.energy - 0.01 * (top - marks.energy)
        end = relax(
            energy,
            descent,
            self._monitor,
            "connect",
            tolerance,
            stride=lambda: stride,
            enough=lambda point: point.energy < below or home(point),
        )
        ledger.drop("descent")
        if not home(end):
            if end.energy >= below and not self._notes.get("obstructed"):
                ledger.hold("obstacle", descent, "coarse")
            self._notes["obstructed"] = "obstacle" in ledger
            raise Astray("reached a saddle that does not descend to the parent", 0.6)
        # The parent's harmonics beyond the cutoff are right everywhere but in the nucleus.
        x = self._levels.up(state.x - marks.parent) + ledger.get("parent", Field).x
        none = self._levels.fine.space.no_vectors()
        fine = SearchState(x, self._levels.up(state.modes), none, none, state.trust, stage=2)
        fine.curvatures = state.curvatures
        ledger.hold("search", fine)
        return "polish"

    def _polish(self) -> str:
        search, ledger, notes = self._converge(), self._ledger, self._notes
        point, state, origin = search.point, search.state, search.origin
        del search
        space = self._levels.fine.space
        barrier = (point.energy - origin.energy) * space.box.volume
        leaving = notes.pop("leaving", False)
        ranked = self._log["candidates"]
        ranked.append({"barrier": barrier, **self._log.get("window", {})})
        ranked.sort(key=lambda entry: entry["barrier"])
        if "saddle" not in ledger or barrier < ledger.results["saddle"]["barrier"]:
            ledger.hold("saddle", Saddle(state.x, state.modes[0]))
            ledger.results["saddle"] = {
                "energy": point.energy,
                "residual": point.residual,
                "barrier": barrier,
                "index": None,
                "eigenvalues": [],
                "curvature": state.curvatures[0],
            }
        self._monitor.say(f"Saddle: energy {point.energy:.12g}, barrier {barrier:.7g}")
        ledger.drop("search")
        if not leaving:
            notes.update(candidate=notes["candidate"] + 1, attempt=0)
        return "start"


def run_saddle(case: Case, ledger: Ledger, monitor: Monitor) -> None:
    if trouble := target_trouble(ledger):
        raise trouble
    prepare_preconditioner(ledger)
    SaddleStage(case, ledger, monitor).run()
    levels, x = ledger.levels, ledger.get("saddle", Saddle).x
    coarse = levels.coarse
    change = ends.difference(
        coarse.space, levels.down(x), ledger.get("landmarks", Landmarks).parent
    )
    shape = measure(coarse.space, change, coarse.model.wavenumber)
    ledger.results["saddle"]["nucleus"] = asdict(shape)
    axes = " x ".join(f"{a:.1f}" for a in shape.semi_axes)
    monitor.say(f"Nucleus: radius {shape.radius:.1f}, semi-axes {axes}")
    warnings = ledger.results["warnings"]
    warnings[:] = [w for w in warnings if w["kind"] != "touches_images"]
    advice.warn_of_contact(monitor, shape)
    if not any(w["kind"] == "unresolved" for w in warnings):
        advice.warn_of_grid(monitor, levels.fine.space, x, "nucleus")
