"""Cases from a seed, drawn so that every two features that can meet soon do."""

from collections import Counter
from dataclasses import dataclass
from itertools import combinations

import numpy as np

#: Where each transition has a small nucleus, in the Landau-Brazovskii model: the ranges of γ, and
#: of τ/γ². Every other kind of model is matched to that one. The decagonal phase has a second ring.
REGIONS = {
    ("dis", "hex"): ((1.0, 1.3), (0.055, 0.085)),
    ("lam", "hex"): ((0.27, 0.33), (-2.55, -2.3)),
    ("hex", "lam"): ((0.2, 0.24), (-6.8, -5.8)),
    ("lam", "lam"): ((0.08, 0.1), (-70.0, -55.0)),
    ("dis", "decagonal"): ((0.45, 0.52), (0.07, 0.085)),
    ("decagonal", "dis"): ((0.5, 0.65), (0.15, 0.16)),
}
#: The choices of each feature. One that stands twice is drawn more often.
FEATURES = {
    "kind": ("lb", "lp", "pfc", "ok", "polynomial", "formula", "python"),
    "fields": (1, 1, 2),
    "ensemble": ("closed", "open"),
    "phases": tuple(REGIONS),
    "parent": ("name", "name", "file", "defect", "built"),
    "potential": (None, None, None, None, "spot", "wall", "file", "formula"),
    "target": ("name", "name", "any", "waves"),
    "box": (True, True, True, False),
    "rate": (False, False, False, True),
    "study": ("run", "run", "run", "sweep", "evolve", "escapes"),
}
#: Each case is the one of this many candidates whose pairs of features are the rarest so far.
CANDIDATES = 5


@dataclass(frozen=True)
class Draw:
    kind: str
    fields: int
    ensemble: str
    phases: tuple[str, str]
    parent: str
    potential: str | None
    target: str
    box: bool
    rate: bool
    study: str
    tau: float = 0.0
    gamma: float = 0.0
    strength: float = 1.0  # of the potential, over a mild one's
    coldness: float = 1.0  # a typical kT over this case's
    accuracy: float = 0.5  # of ln J
    seed: int = 0
    apart: float = 2.9  # the stripes between two dislocations

    @property
    def has_quasicrystal(self):
        return "decagonal" in self.phases

    @property
    def is_possible(self):
        if self.fields == 2 and self.kind not in ("formula", "python"):
            return False
        if not self.box and (self.parent != "name" or self.potential):
            return False
        if self.study == "escapes" and not self.rate:
            return False
        if self.target == "waves" and self.phases[1] in ("dis", "lam"):
            return False
        if self.has_quasicrystal and self.kind in ("lb", "pfc", "ok"):  # they have one ring
            return False
        if self.parent in ("defect", "built"):
            return self.phases[0] == "lam"
        return self.phases != ("lam", "lam")

    def pairs(self):
        return list(combinations(((name, getattr(self, name)) for name in FEATURES), 2))

    def __str__(self):
        flags = {
            "two fields": self.fields == 2,
            f"parent as {self.parent}": self.parent != "name",
            f"potential as {self.potential}": self.potential,
            self.target: self.target != "name",
            "no box": not self.box,
            "rate": self.rate,
            self.study: self.study != "run",
        }
        words = [self.kind, "-".join(self.phases), self.ensemble]
        return ", ".join([*words, *(word for word, is_there in flags.items() if is_there)])


def _candidate(random):
    while True:
        choices = {name: values[random.integers(len(values))] for name, values in FEATURES.items()}
        gamma, ratio = (random.uniform(*ends) for ends in REGIONS[choices["phases"]])
        strength = random.choice([-1, 1]) * random.uniform(0.5, 1.5)
        numbers = {"tau": ratio * gamma**2, "gamma": gamma, "strength": strength}
        numbers = {name: round(float(value), 4) for name, value in numbers.items()}
        draw = Draw(**choices, **numbers, seed=int(random.integers(10**6)))
        if draw.is_possible:
            return draw


def draws(seed, count):
    random, seen, found = np.random.default_rng(seed), Counter(), []
    for _ in range(count):
        candidates = [_candidate(random) for _ in range(CANDIDATES)]
        found.append(max(candidates, key=lambda draw: sum(not seen[p] for p in draw.pairs())))
        seen.update(found[-1].pairs())
    return found


def unmet_pairs(drawn):
    """The pairs of choices that can meet, but do in none of these cases."""
    random = np.random.default_rng(0)
    possible = {pair for _ in range(5000) for pair in _candidate(random).pairs()}
    return possible - {pair for draw in drawn for pair in draw.pairs()}
