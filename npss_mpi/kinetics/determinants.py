"""ln det H′_parent − ln det H′_saddle from random probes, where H′ has some directions deflated.

Those get the curvature σ, and each Hessian is scaled by K^½ on both sides, with K = 1/(D + σ). Its
logarithm is then well conditioned, and the mean of z·log(A) z over white noise z is its trace. Both
Hessians get the same z, so only the nucleus leaves any spread.

Most of that spread is in the first few Lanczos steps on the coarse grid, which are cheap. So the
mean is a sum over the levels of Giles' multilevel Monte Carlo: few steps, then what more steps add,
and at last what the user's grid adds in double precision. Each level gets probes of its own, as
many as its spread and its cost call for.
"""

from dataclasses import dataclass, field
from itertools import count

import numpy as np

from npss_mpi.arrays import Array, add_combination
from npss_mpi.errors import Failure
from npss_mpi.multilevel.image_groups import group_count
from npss_mpi.physics.energy import Operator
from npss_mpi.physics.lanczos import Lanczos
from npss_mpi.physics.mode_matrices import matrix_function, times
from npss_mpi.physics.system import System
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.spectral.resample import copier
from npss_mpi.spectral.spaces import Spaces

#: The Lanczos steps of the estimator's levels, as far as they are under half of those that
#: converge.
STEP_COUNTS = (3, 9, 27, 81)
#: A probe has converged once a quarter more steps change it by under this much.
SETTLED = 0.02
#: It gets at most this many steps.
MOST_STEPS = 3000
#: Every level gets this many probes before its spread is believed.
FEWEST = 8
#: A round adds at most this share to a level's probes, and at least BATCH of them.
GROWTH, BATCH = 0.5, 4
#: No group of ranks takes less than this share of a round.
MOST_GROUPS = 32
#: Each level has this many streams of noise to itself, which is also its most probes.
STREAMS = 1_000_000

#: A state, and the orthonormal directions that are deflated at it.
Deflated = tuple[Array, Array]


@dataclass
class EstimatorLevel:
    """A level of the estimator: what `steps` Lanczos steps add to the level before.

    Zero steps stand for as many as converge.
    """

    steps: int
    is_fine: bool
    cost: float  # of one probe, in products times grid points
    samples: list[float] = field(default_factory=list)

    @property
    def variance(self) -> float:
        """The variance of its mean.

        Student's factor allows for a spread that is itself uncertain.
        """
        n = len(self.samples)
        return float(np.var(self.samples, ddof=1)) * (n - 1) / (n - 3) / n if n > 3 else np.inf


def estimate(estimator: list[EstimatorLevel]) -> tuple[float, float]:
    """Return the sum of the levels' means, and its standard error."""
    mean = sum(float(np.mean(level.samples)) for level in estimator if level.samples)
    return mean, float(np.sqrt(sum(level.variance for level in estimator))) if estimator else np.inf


def _scaled(system: System, root: Array, shift: float, x: Array, deflated: Array) -> Operator:
    """Return the operator K^½ H′ K^½ at `x`. `root` is K^½, and `shift` is σ."""
    space = system.space
    hessian = system.hessian(x)
    image = system.space.zeros()

    def apply(vector: Array, out: Array) -> None:
        inner = system.constrain(times(root, vector))
        along = space.gram(deflated, inner).astype(x.dtype)
        add_combination(inner, -along, deflated)
        hessian(inner, image)
        add_combination(
            image, (shift * along - space.gram(deflated, image)).astype(x.dtype), deflated
        )
        out[...] = system.constrain(times(root, image))

    return apply


class Prober:
    """Probes on one grid, in this `precision`. Where ranks are to spare, each group takes some."""

    def __init__(
        self,
        system: System,
        states: tuple[Deflated, Deflated],
        spaces: Spaces,
        precision: type,
        monitor: Monitor,
    ) -> None:
        space = system.space
        shift = system.typical_curvature
        self._comm = system.space.comm
        self.groups = (
            1 if system.potential else group_count(space.box.shape, space.comm.size, MOST_GROUPS)
        )
        if self.groups > 1 or precision is not space.precision:
            inner = spaces.on_groups(space, self.groups, precision)
            system = system.on(inner)
            copy = copier(space, inner)
            states = (
                (copy(states[0][0]), copy(states[0][1])),
                (copy(states[1][0]), copy(states[1][1])),
            )
        root = matrix_function(lambda d: (d + shift) ** -0.5, system.stiffness_matrices())
        self._operators = [
            _scaled(system, root.astype(precision), shift, *deflated) for deflated in states
        ]
        self._system = system
        self._monitor = monitor if self.groups == 1 else Monitor()
        self.points = space.box.points

    def _probe(self, seed: int, step_counts: list[int]) -> list[float]:
        """Return a probe's value at each step count, the steps taken, and the lowest node."""
        z = self._system.noise(seed)
        forms = [Lanczos(self._system.space, operator, z) for operator in self._operators]
        values = []
        steps = 0
        last = np.inf
        for wanted in step_counts:
            for _ in count():
                steps = wanted or min(steps + max(2, steps // 4), MOST_STEPS)
                value = forms[0].log_form(steps) - forms[1].log_form(steps)
                change = abs(value - last)
                last = value
                self._monitor.pulse()
                settled = self._system.space.comm.all(change < SETTLED and not np.isinf(change))
                if wanted or steps == MOST_STEPS or (settled and steps > STEP_COUNTS[1]):
                    break
            values.append(last)
        return [*values, steps, min(form.lowest for form in forms)]

    def probe(self, seeds: list[int], step_counts: list[int]) -> Array:
        """Return a row of `_probe`'s results for each seed, on all ranks."""
        group = self._comm.rank * self.groups // self._comm.size
        rows = np.zeros((len(seeds), len(step_counts) + 2))
        for number in range(group, len(seeds), self.groups):
            rows[number] = self._probe(seeds[number], step_counts)
        leads_group = self._system.space.comm.rank == 0
        return self._comm.sum(rows if leads_group else np.zeros_like(rows))


class MultilevelEstimator:
    """Adds probes to the levels, in place. With no `coarse` prober, all are on the user's grid."""

    def __init__(
        self, estimator: list[EstimatorLevel], fine: Prober, coarse: Prober | None, seed: int
    ) -> None:
        self._levels = estimator
        self._fine = fine
        self._cheap = coarse or fine
        self._first_stream = (seed + 1) * STREAMS * (len(STEP_COUNTS) + 3)
        if not estimator:
            steps = self._cheap.probe([self._first_stream - 1], [0])[0, -2]
            step_counts = [*(n for n in STEP_COUNTS if 2 * n <= steps), 0]
            estimator += [
                EstimatorLevel(n, False, (n or steps) * self._cheap.points) for n in step_counts
            ]
            estimator += (
                [EstimatorLevel(0, True, steps * (fine.points + coarse.points))] if coarse else []
            )

    def _sample(self, number: int, seeds: list[int]) -> list[float]:
        level = self._levels[number]
        before = self._levels[number - 1 : number] if number else []
        if level.is_fine:
            rows = self._fine.probe(seeds, [0])
            values = rows[:, 0] - self._cheap.probe(seeds, [0])[:, 0]
        else:
            rows = self._cheap.probe(seeds, [*(lower.steps for lower in before), level.steps])
            values = rows[:, 1] - rows[:, 0] if before else rows[:, 0]
        if level is self._levels[-1] and (
            rows[:, -2].max() >= MOST_STEPS or rows[:, -1].min() <= 0
        ):
            raise Failure(
                "not_converged",
                "The determinants do not converge: the parent or the saddle has a mode that is all "
                "but free, and no symmetry. Use a finer grid, or a smaller box.",
            )
        return [float(value) for value in values]

    def _next(self, error: float) -> tuple[int, int, float]:
        """Return the level that is furthest behind, the probes to add, and the share of the work
        done.
        """
        sizes = np.array([len(level.samples) for level in self._levels])
        if sizes.min() < FEWEST:
            number = int(np.argmax(sizes < FEWEST))
            return number, FEWEST - sizes[number], 0.0
        costs = np.array([level.cost for level in self._levels])
        spreads = np.sqrt([level.variance for level in self._levels] * sizes)
        wanted = spreads / np.sqrt(costs) * (spreads @ np.sqrt(costs)) / error**2
        if wanted.max() > STREAMS:
            raise Failure(
                "not_converged",
                f"This rate.accuracy would take {wanted.max():.1e} probes. Allow a larger one.",
            )
        number = int(np.argmax(wanted / sizes))
        more = np.clip(wanted[number] - sizes[number], BATCH, GROWTH * sizes[number])
        return number, int(more), float(sizes @ costs / (np.maximum(wanted, sizes) @ costs))

    def refine(self, error: float, monitor: Monitor) -> None:
        """Add probes until the standard error is under this."""
        while (
            min(len(r.samples) for r in self._levels) < FEWEST or estimate(self._levels)[1] > error
        ):
            number, more, share = self._next(error)
            samples = self._levels[number].samples
            first = self._first_stream + number * STREAMS
            seeds = list(range(first + len(samples), first + len(samples) + more))
            at_once = max(self._cheap.groups, 1 if self._levels[number].is_fine else BATCH)
            for start in range(0, more, at_once):
                samples += self._sample(number, seeds[start : start + at_once])
                monitor.expect(share)
                left = estimate(self._levels)[1] / 2
                monitor.record("determinants", residual=left if left < np.inf else None)
