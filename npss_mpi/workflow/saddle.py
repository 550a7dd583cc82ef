"""The second stage: from the parent to a saddle, going back whenever a search is lost.

An attempt goes through these tasks, and the ledger's notes say which is next.

    start    a droplet, a blind kick, or the nucleus of a stored run or of a smaller box
    climb    NPSS or HiSD on the coarse level
    lower    look for a second unstable mode; if there is one, step along it and climb again
    connect  make sure that one side descends to the parent
    polish   converge on the user's grid
"""

from dataclasses import asdict
from typing import Any

from npss_mpi.case.schema import Case
from npss_mpi.errors import Failure
from npss_mpi.models.nucleus import measure
from npss_mpi.solvers.search import Astray, SearchState
from npss_mpi.workflow import advice, ends, lowering, starts
from npss_mpi.workflow.landmarks import prepare_preconditioner
from npss_mpi.workflow.ledger import Field, Landmarks, Ledger, Saddle
from npss_mpi.workflow.legs import converge
from npss_mpi.workflow.monitor import Monitor
from npss_mpi.workflow.parent import target_trouble
from npss_mpi.workflow.pilot import fly_pilot


class SaddleStage:
    def __init__(self, case: Case, ledger: Ledger, monitor: Monitor) -> None:
        self._case, self._ledger, self._monitor = case, ledger, monitor
        self._levels, self._marks = ledger.levels, ledger.get("landmarks", Landmarks)
        notes = {"task": "start", "candidate": 0, "attempt": 0, "size": 1.0}
        log: dict[str, Any] = {"iterations": 0, "recoveries": [], "legs": [], "candidates": []}
        self._notes = ledger.notes.setdefault("search", notes)
        self._log = ledger.results.setdefault("search", log)

    def run(self) -> None:
        notes, search = self._notes, self._case.search
        tasks = {
            "start": self._start,
            "climb": self._climb,
            "lower": self._lower,
            "connect": self._connect,
            "polish": self._polish,
        }
        while notes["task"] != "done":
            if notes["attempt"] < search.attempts:
                try:
                    notes["task"] = tasks[notes["task"]]()
                except Astray as trouble:
                    self.go_back(trouble)
            elif "saddle" in self._ledger or notes["candidate"] + 1 < search.candidates:
                notes["task"] = self._next_candidate()
            else:
                raise Failure(
                    "not_converged",
                    f"No saddle was found in {search.attempts} attempts: the last "
                    f"{self._log['recoveries'][-1]}. Raise search.attempts to go on."
                    + advice.of_crowding(self._levels.fine.space.box, self._log.get("window")),
                )

    def _next_candidate(self) -> str:
        if self._notes["candidate"] + 1 == self._case.search.candidates:
            return "done"
        self._notes.update(candidate=self._notes["candidate"] + 1, attempt=0, size=1.0)
        return "start"

    def go_back(self, trouble: Astray) -> None:
        self._log["recoveries"].append(str(trouble))
        self._monitor.say(f"The search {trouble}; going back")
        self._ledger.drop("search", "spectrum", "descent")
        size = trouble.size * self._notes["size"]
        if not 0.15 < size < 3:  # that way led nowhere: try the other
            size = 0.4 if size > 1 else 1.3
        self._notes.pop("leg", None)
        if self._log.pop("pilot", None):  # the plain search has its attempts yet to make
            self._notes.update(task="start")
        else:
            self._notes.update(task="start", attempt=self._notes["attempt"] + 1, size=size)

    def _start(self) -> str:
        case, ledger, monitor = self._case, self._ledger, self._monitor
        candidate, attempt, size = (self._notes[key] for key in ("candidate", "attempt", "size"))
        first = not (candidate or self._log["recoveries"])
        if "obstacle" in ledger:  # a minimum that lay between the last saddle and the parent
            change = ledger.get("obstacle", Field).x - self._marks.parent
            state = starts.pushed(case, ledger, 0.2 * change, change, 0.5)
        elif first and case.search.start:
            state = starts.from_stored(case, ledger, case.search.start)
        elif case.transition.to:
            state = starts.toward_target(case, ledger, monitor, candidate, attempt, size)
            if nucleus := first and fly_pilot(case, ledger, monitor, _search):
                state = starts.from_nucleus(case, ledger, *nucleus)
        else:
            state = starts.blind(case, ledger, monitor, candidate * case.search.attempts + attempt)
        borrowed = first and bool(case.search.start or "pilot" in self._log)
        if case.search.method == "hisd" and not borrowed:
            starts.widen(state, self._levels.coarse, case.search.index, case.search.seed)
        ledger.drop("obstacle")
        ledger.hold("search", state, "coarse")
        prepare_preconditioner(ledger, state.x)
        self._notes.update(slides=0, checked=borrowed)
        return "climb"

    def _climb(self) -> str:
        checked = self._notes["checked"]
        converge(self._case, self._ledger, self._monitor, rough=not checked)
        return "connect" if checked else "lower"

    def _lower(self) -> str:
        ledger, state = self._ledger, self._ledger.get("search", SearchState)
        look = lowering.count_unstable if len(state.modes) > 1 else lowering.find_slide
        way = look(self._case, ledger, self._monitor)
        prepare_preconditioner(ledger, state.x)
        self._notes["checked"] = way is None or len(state.modes) == 1
        if way is None:
            state.modes, state.curvatures = state.modes[:1], state.curvatures[:1]
            return "climb"
        self._notes["slides"] += 1
        if self._notes["slides"] > lowering.MOST_SLIDES:
            raise Astray("kept finding saddles of higher index")
        space, parent = self._levels.coarse.space, self._marks.parent
        lowered = lowering.step_down(space, state.x, parent, way, state.trust)
        ledger.hold("search", lowered, "coarse")
        return "climb"

    def blocked_by(self, minimum: Field) -> Astray:
        """A saddle descends to this coarse `minimum`, at which the next attempt may aim."""
        above = self._levels.coarse.value(minimum.x) > self._marks.energy
        self._notes["obstructed"] = above and not self._notes.get("obstructed")
        if self._notes["obstructed"]:
            self._ledger.hold("obstacle", minimum, "coarse")
        return Astray("reached a saddle that does not descend to the parent", 0.6)

    def _connect(self) -> str:
        ledger, marks, space = self._ledger, self._marks, self._levels.coarse.space
        state = ledger.get("search", SearchState)
        if "descent" not in ledger:
            step = ends.step_off(space, state.x, state.modes[0], marks.parent)
            ledger.hold("descent", Field(state.x + 5 * step), "coarse")
        descent = ledger.get("descent", Field)
        connected = ends.descends_home(ledger, self._monitor, descent, state.x, "connect")
        ledger.drop("descent")
        if not connected:
            raise self.blocked_by(descent)
        # The parent's harmonics beyond the cutoff are right everywhere but in the nucleus.
        x = self._levels.up(state.x - marks.parent) + ledger.get("parent", Field).x
        fine = SearchState.near_saddle(x, self._levels.up(state.modes), state.trust)
        fine.curvatures = state.curvatures
        ledger.hold("search", fine)
        return "polish"

    def _polish(self) -> str:
        ledger, search = self._ledger, converge(self._case, self._ledger, self._monitor)
        point, state = search.point, search.state
        barrier = (point.energy - search.origin.energy) * self._levels.fine.space.box.volume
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
            }
        self._monitor.say(f"Saddle: energy {point.energy:.12g}, barrier {barrier:.7g}")
        ledger.drop("search")
        return self._next_candidate()


def _search(case: Case, ledger: Ledger, monitor: Monitor) -> None:
    SaddleStage(case, ledger, monitor).run()


def reopen_search(ledger: Ledger) -> None:
    """Withdraw the saddle, and all that later stages made of it."""
    del ledger.results["saddle"], ledger.results["search"]["candidates"][0]
    ledger.results.pop("path", None)
    ledger.drop("saddle", "spectrum", "backward")
    ledger.notes["done"][:] = ["parent"]


def run_saddle(case: Case, ledger: Ledger, monitor: Monitor) -> None:
    if trouble := target_trouble(ledger):
        raise trouble
    prepare_preconditioner(ledger)
    _search(case, ledger, monitor)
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
