"""Random transitions, over the whole region in which a nucleus exists.

Parameters are drawn first. Of the ordered pairs of phases that can nucleate there, the one that has
been drawn least is taken. Every third case is then moved toward coexistence.
"""

import tempfile
from collections import Counter
from collections.abc import Iterator
from itertools import cycle, permutations

import numpy as np
from common import Json

import npss_mpi
from npss_mpi.bulk.cells import Cells
from npss_mpi.bulk.coexistence import BulkPhases
from npss_mpi.case.building import build_model
from npss_mpi.parallel.communicator import Communicator
from npss_mpi.structure.phases import CATALOGUE
from npss_mpi.studies.infinite.boxes import Boxes

FAMILIES = {
    ("lb", 2): ("dis", "lam", "hex"),
    ("lb", 3): ("dis", "lam", "hex", "bcc", "fcc", "gyroid", "a15"),
    ("lp", 2): ("dis", "lam", "hex", "lq", "ddqc"),
    ("pfc", 2): ("dis", "lam", "hex"),
    ("pfc", 3): ("dis", "lam", "hex", "bcc"),
    ("solute", 2): ("dis", "lam", "hex"),
    ("solute", 3): ("dis", "lam", "hex", "bcc"),
    ("ok", 2): ("dis", "lam", "hex"),
    ("ok", 3): ("dis", "lam", "hex", "bcc"),
}
SOLUTE = {
    "name": "formula",
    "fields": ["u", "c"],
    "symbol": ["(1 - k2)^2", "kappa*k2"],
    "local": "tau*u^2/2 - gamma*u^3/6 + u^4/24 + a*c^2/2 - g*c*u^2 - h*c*u",
}
#: A box's least side in periods, by dimension.
SIDES = {2: 22, 3: 6.5}
#: The share of its driving force that a case keeps when it is moved toward coexistence.
NEARER = 0.3
#: A driving force under this share of the parent's or the target's depth is all but none, and no
#: box of these sizes holds its nucleus.
FAINTEST = 0.01


def parameters(random: np.random.Generator, name: str) -> Json:
    """Phase boundaries lie near fixed values of τ/γ² or ε/α², so that ratio is what is drawn."""
    if name in ("pfc", "ok"):  # the melt's spinodal is where 3 mean² is the depth
        depth = random.uniform(0.05, 0.3)
        mean = round(np.sqrt(depth / 3) * random.uniform(0.35, 1.2), 4)
        if name == "pfc":
            return {"name": name, "r": round(-depth, 4), "mean": mean}
        sigma = round((1 - depth) / 2, 4)
        return {"name": name, "epsilon": sigma**0.5, "sigma": sigma, "mean": mean}
    if name == "solute":
        a, pattern = random.uniform(0.2, 2), parameters(random, "lb")
        # The solute takes g²/2a from the quartic's 1/24.
        drawn = {"a": a, "kappa": np.exp(random.uniform(-2, 1)), "h": random.uniform(-0.1, 0.1)}
        drawn |= {"g": random.uniform(-0.8, 0.8) * np.sqrt(a / 24)}
        numbers = {key: pattern[key] for key in ("tau", "gamma")}
        return SOLUTE | {"parameters": numbers | {k: round(float(v), 4) for k, v in drawn.items()}}
    warm = random.random() < 0.3
    ratio = random.uniform(0.01, 0.17) if warm else -np.exp(random.uniform(-4, 2))
    if name == "lb":
        gamma = random.uniform(0.2, min(1.5, np.sqrt(0.6 / abs(ratio))))
        return {"name": name, "tau": round(ratio * gamma**2, 5), "gamma": round(gamma, 3)}
    alpha, ratio = random.uniform(0.5, 1.1), ratio / 2 if warm else ratio / 10
    return {"name": name, "epsilon": round(-ratio * alpha**2, 5), "alpha": round(alpha, 3)}


def without_box(model: Json, dim: int, pair: tuple[str, str]) -> npss_mpi.Case:
    transition = dict(zip(("from", "to"), pair, strict=True))
    return npss_mpi.load_case({"model": model, "domain": {"dim": dim}, "transition": transition})


def bulk(model: Json, dim: int) -> BulkPhases:
    names = FAMILIES["solute" if "fields" in model else model["name"], dim]
    phases = {name: next((p for p in CATALOGUE if p.name == name), name) for name in names}
    built = build_model(without_box(model, dim, ("dis", "hex")))
    return BulkPhases(Cells(built, Communicator()), phases, resize=False)


def can_nucleate(phases: BulkPhases, dim: int, parent: str, target: str) -> bool:
    force, state = phases.driving_force(parent, target), phases.own(parent)
    if not force or force < FAINTEST * max(abs(state.energy), abs(state.energy - force)):
        return False
    return phases.lowest_curvature(parent, dim) > (0 if parent == "dis" else -1e-5)


def toward_coexistence(model: Json, dim: int, pair: tuple[str, str]) -> Json:
    """By one secant step in the temperature, if a nucleus still exists there."""
    key, step = {"lb": "tau", "lp": "epsilon"}.get(model["name"], "mean"), 1e-3
    here, beside = (
        bulk(model | {key: model[key] + s}, dim).driving_force(*pair) for s in (0, step)
    )
    if beside is None:
        return model
    moved = model | {key: round(model[key] + (1 - NEARER) * here * step / (here - beside), 5)}
    return moved if abs(moved[key]) < 0.7 and can_nucleate(bulk(moved, dim), dim, *pair) else model


def transitions(seed: int, families: list[tuple[str, int]]) -> Iterator[npss_mpi.Case]:
    """Cases with no box, from the families in turn."""
    random, drawn = np.random.default_rng(seed), Counter()
    for number, (name, dim) in enumerate(cycle(families)):
        pair = None
        while pair is None:
            model = parameters(random, name)
            phases, pairs = bulk(model, dim), list(permutations(FAMILIES[name, dim], 2))
            pairs.sort(key=lambda pair: (drawn[name, dim, pair], random.random()))
            pair = next((pair for pair in pairs if can_nucleate(phases, dim, *pair)), None)
        drawn[name, dim, pair] += 1
        yield without_box(
            toward_coexistence(model, dim, pair) if number % 3 == 2 and name != "solute" else model,
            dim,
            pair,
        )


def in_a_box(case: npss_mpi.Case, closed: bool) -> npss_mpi.Case | None:
    """In a small box that fits the parent; None if the box unsettles it, or spoils the target.

    A closed box is opened unless the target is lower in it, or in two dimensions nearly so.
    """
    model, dim = build_model(case), case.domain.dim
    boxes = Boxes.of(case, model)
    lengths = boxes.lengths(SIDES[dim])
    strong = (
        case.model.name == "lp" or (case.model.gamma or 0) > 1.1 or (case.model.tau or 0) < -0.4
    )
    shape = boxes.shape(lengths, 9 if strong else 7.5)
    box = {"domain.L": lengths, "domain.N": shape, "model.wavenumber": boxes.wavenumber}
    for ensemble in ["closed"] * closed + ["open"]:
        boxed = npss_mpi.load_case(case, box | {"model.ensemble": ensemble})
        with tempfile.TemporaryDirectory() as folder:
            trial = npss_mpi.load_case(boxed, {"run.until": "parent", "run.report": False})
            found = npss_mpi.run(trial, folder).summary
        target = found.get("target", {})
        if found["status"] == "converged" and None not in (
            target["energy"],
            target["driving_force"],
        ):
            margin = (0.1 if dim == 2 and ensemble == "closed" else -0.1) * target["driving_force"]
            if (
                target["driving_force"] > 0
                and target["energy"] < found["parent"]["energy"] + margin
            ):
                return boxed
    return None
