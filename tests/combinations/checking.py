"""Running a drawn case and its equivalents, and finding what is wrong with their answers."""

import math
from dataclasses import dataclass, field, replace
from itertools import count

import h5py
from independent_fields import Coupled
from independent_verdicts import fault
from support import TESTS, contents, finish, start, summary_of

from combinations.materials import KAPPA
from combinations.posing import Posed, walltime
from npss_mpi import InputError

#: Saddles on neighbouring sites of a lattice differ by up to this share, and so may two answers.
SITES = 0.01
#: Two estimates may differ by this many of their joint standard errors.
SIGMAS = 3.5
#: Two parents are one state if their driving forces agree to this share.
SAME_PARENT = 2e-4
VARIATIONS = ("spelling", "units", "order", "shift", "mirror", "grid", "folder", "restart", "ranks")
#: Warnings that tell the user not to rely on the last percent.
DOUBTS = {"unresolved", "grid_error"}
#: Those that say that a rate is only an order of magnitude.
ROUGH_RATES = {"no_cell", "soft_mode"}
#: Names that a folder's contents have too.
FOLDERS = ("box-large", "way-to-hex-held", "direct-way", "point-001")


class TooSlow(Exception):
    """A command did not end within its wall time."""


@dataclass
class Answer:
    """What a user would quote, in the units of the case as it was drawn."""

    labels: dict = field(default_factory=dict)
    numbers: dict = field(default_factory=dict)  # each with how far it may be off
    warnings: set = field(default_factory=set)
    has_failed: bool = False  # whether any run said that it fell short
    guessed: dict = field(default_factory=dict)  # the driving force in each parent that was a guess

    def add(self, name, summary, units):
        self.warnings |= {warning["kind"] for warning in summary.get("warnings", [])}
        self.labels[f"{name}status"] = summary["status"]
        if summary["status"] != "converged":
            self.has_failed = True
            return
        if "parent_changed" in self.warnings:
            self.guessed[name] = summary["target"]["driving_force"] / units.energy
        route, limit, rate = summary["route"], summary.get("limit"), summary.get("rate")
        self.labels[f"{name}route"] = [leg["to"] for leg in route["legs"]], route["reached"]
        error = SITES * route["barrier"] + (limit["error"] if limit else 0)
        self.numbers[f"{name}barrier"] = route["barrier"] / units.barrier, error / units.barrier
        if rate:
            power = {"volume": 2, "area": 1, "length": 1}.get(rate["per"], 0)
            value = rate.get("renormalised_log_rate", rate["log_rate"])
            self.labels[f"{name}per"] = rate["per"]
            is_rough = ROUGH_RATES & {warning["kind"] for warning in summary["warnings"]}
            self.numbers[f"{name}ln J"] = (
                value + power * math.log(units.length),
                SIGMAS * rate["error"] + error / rate["kT"] + math.log(10) * bool(is_rough),
            )

    def has_other_parent(self, other):
        """A rough guess can relax to another arrangement of its defects on another grid."""
        return any(
            not math.isclose(self.guessed[name], other.guessed[name], rel_tol=SAME_PARENT)
            for name in self.guessed.keys() & other.guessed.keys()
        )

    def may_lie_above(self, other):
        """A run that says that a lower way may exist does not excuse another's higher barrier."""
        names = [name for name in self.numbers.keys() & other.numbers.keys() if "barrier" in name]
        pairs = [(self.numbers[name], other.numbers[name]) for name in names]
        is_lower = any(b - a > math.hypot(first, second) for (a, first), (b, second) in pairs)
        return "unsettled" in self.warnings and not is_lower

    def differences(self, other):
        found = [
            f"{name} is {label}, or {other.labels.get(name)}"
            for name, label in self.labels.items()
            if label != other.labels.get(name)
        ]
        for name in self.numbers.keys() & other.numbers.keys():
            (ours, first), (theirs, second) = self.numbers[name], other.numbers[name]
            if abs(ours - theirs) > math.hypot(first, second):
                found.append(f"{name} is {ours:.6g}, or {theirs:.6g}")
        return found


def runs_in(posed, folder):
    """The folder of each value of p."""
    if posed.draw.study != "sweep":
        return [folder]
    return [folder / f"point-{number + 1:03d}" for number in range(len(posed.values))]


def answer_in(posed, folder):
    answer, units = Answer(), posed.units
    for number, run in enumerate(runs_in(posed, folder)):
        answer.add(f"point {number + 1}: " * bool(number), summary_of(run), units)
    if posed.draw.study == "evolve" and answer.labels["status"] == "converged":
        run, evolved = summary_of(folder), summary_of(f"{folder}-evolved", "evolve")
        answer.labels["evolution"] = evolved["status"]
        if not posed.draw.rate:  # else it is noisy
            height = run["saddle"]["energy"] - run["parent"]["energy"]
            answer.numbers["fall"] = (run["saddle"]["energy"] - evolved["energy"]) / height, 0.05
    if posed.draw.study == "escapes" and answer.labels["status"] == "converged":
        counted = summary_of(f"{folder}-escapes", "escapes")
        answer.labels["trials end"] = counted["status"] in ("converged", "too_rare")
        answer.labels["escapes per"] = counted["per"]
    return answer


def _stop_early(posed, folder):
    """Begin it, and stop after a number of steps that the seed picks."""
    steps, last = count(), 5 + posed.draw.seed % 200
    posed.perform(folder, lambda event: not event.message and next(steps) == last)


def solve(draw, variations, folder):
    """The answer to the case, posed with these variations."""
    posed = Posed(draw, variations, folder / "inputs")
    out = folder / (FOLDERS[draw.seed % len(FOLDERS)] if "folder" in variations else "run")
    posed.write_inputs()
    if "restart" in variations:
        _stop_early(posed, out)
    if "ranks" in variations:
        ranks = 3 if draw.seed % 5 == 0 else 2
        done = finish(start(*posed.command(out), ranks=ranks, cwd=TESTS), 3 * walltime(draw))
        assert done.returncode in (0, 75), done.stdout + done.stderr
        has_ended = done.returncode == 0
    else:
        has_ended = posed.perform(out)
    if not has_ended:
        raise TooSlow(f"with {', '.join(variations) or 'no variation'}")
    return answer_in(posed, out)


def _energy_of(posed, p, folder):
    """The independent code's, for the run in this folder."""
    material, summary = posed.material, summary_of(folder)
    summary["case"]["model"] |= {"parameters": None, "fields": summary["fields"]}
    if posed.draw.kind == "ok":  # whose mean is conserved in any box
        summary["case"]["model"]["ensemble"] = "closed"

    def model(_):
        def symbol(k2, _):
            return [material.symbol(k2, p), KAPPA * k2][: posed.draw.fields]

        return symbol, lambda u, *more: material.local(p, u, *more) + (h + m * u / 2) * u

    h = m = 0.0
    with h5py.File(folder / "states.h5") as file:
        if "potential" in file:
            h, m = file["potential/linear"][()], file["potential/quadratic"][()]
    energy = Coupled(summary, model)
    # The constant and linear terms that a named model has are left out here, so μ is found anew.
    force = energy.gradient(energy.load(folder, "/parent/u"))
    energy.mu = energy.mu + force.mean(energy.axes, keepdims=True)
    return energy, summary


def independent_faults(draw, folder):
    """What code that shares nothing with the package finds wrong with each leg."""
    posed, found = Posed(draw, (), folder / "inputs"), []
    for p, run in zip(posed.values, runs_in(posed, folder / "run"), strict=True):
        summary = summary_of(run)
        for leg in summary["route"]["legs"] if summary["status"] == "converged" else []:
            box = run / leg["folder"]
            if limit := summary_of(box).get("limit"):
                box /= limit["boxes"][-1]["folder"]
            energy, stored = _energy_of(posed, p, box)
            found.append(fault(energy, box, stored, {"dots": draw.phases[1]}))
    return [wrong for wrong in found if wrong]


def changed(draw):
    """The case with one input changed, enough to change its answer."""
    other = {"closed": "open", "open": "closed"}[draw.ensemble]
    changes = [{"tau": round(0.9 * draw.tau, 4)}, {"ensemble": other}]
    changes += [{"strength": -draw.strength}] * (2 if draw.potential else 0)
    changes += [{"apart": 2.0}] * (2 if draw.parent in ("defect", "built") else 0)
    changes += [{"coldness": 2.0}] * (2 if draw.rate else 0)
    return replace(draw, **changes[draw.seed % len(changes)])


def rerun_faults(draw, folder):
    """A changed case in the finished folder must be refused, or equal a fresh run."""
    other, before = changed(draw), contents(folder / "run")
    try:
        again = solve(other, (), folder)
    except InputError:
        is_whole = draw.rate or contents(folder / "run") == before
        return [] if is_whole else ["a refused rerun has changed the folder"]
    fresh = solve(other, (), folder / "fresh")
    return [f"in a rerun, {said}" for said in again.differences(fresh)]


@dataclass
class Verdict:
    answer: Answer
    faults: list  # of the runs that reported success
    excused: list  # differences that a warning or a status had announced


def _sharper_differences(draw, variations, folder):
    """Of hundreds of random estimates some disagree by chance. A fault outlasts more probes."""
    sharper = replace(draw, accuracy=draw.accuracy / 3)
    return solve(sharper, (), folder).differences(solve(sharper, variations, folder / "varied"))


def examine(draw, folder, variations=VARIATIONS):
    """Run the case as it is, with all these variations at once, and again with a changed input."""
    answer, other = solve(draw, (), folder), solve(draw, variations, folder / "varied")
    verdict = Verdict(answer, independent_faults(draw, folder), [])
    is_told = answer.has_failed or other.has_failed or DOUBTS & (answer.warnings | other.warnings)
    is_told = is_told or answer.has_other_parent(other)
    is_told = is_told or answer.may_lie_above(other) or other.may_lie_above(answer)
    differences = answer.differences(other)
    if differences and all("ln J" in said for said in differences):
        differences = _sharper_differences(draw, variations, folder / "sharper")
    (verdict.excused if is_told else verdict.faults).extend(differences)
    verdict.faults += rerun_faults(draw, folder)
    return verdict
