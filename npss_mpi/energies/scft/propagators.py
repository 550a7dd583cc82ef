"""A chain's propagators in given fields, and the densities and the linear response that follow.

Every array here is this rank's block of the grid, or a vector of its modes.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.energies.scft.chain import Block, Chain
from npss_mpi.energies.scft.series import series_for
from npss_mpi.spectral.laplacian import Laplacian, laplacian_on
from npss_mpi.spectral.layout import extent
from npss_mpi.spectral.recurrence import Recurrence
from npss_mpi.spectral.space import Space

#: The two ends that a propagator can start from, as steps through the chain's blocks.
DIRECTIONS = (1, -1)
#: Single precision leaves about this error, as a share of a propagator's start.
SINGLE_ERROR = 3e-7
#: A rough series is cut off where its terms fall under this share of that.
ROUGH_SERIES = 0.01


@dataclass
class Passage:
    """A propagator along one block."""

    combinations: Array  # of its series' terms
    end: Array  # its values at the block's end
    terms: Array | None = None  # kept only for a linear response, and in single precision


class Workspace:
    """What all propagators on a space share: its Laplacians, and room for one series' terms."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self._laplacians: dict[type, Laplacian] = {}
        self._room = np.empty(0)

    def laplacian(self, precision: type = np.float64) -> Laplacian:
        """Return the Laplacian in this precision. Collective."""
        if precision not in self._laplacians:
            self._laplacians[precision] = laplacian_on(self.space.in_precision(precision))
        return self._laplacians[precision]

    def terms(self, start: Array, count: int, precision: type = np.float64) -> Array:
        """Return room for so many terms, with the first filled in. It lasts until the next call."""
        if self._room.size < count * start.size:
            self._room = np.empty(count * start.size)
        terms: Array = self._room.view(precision)[: count * start.size].reshape(count, *start.shape)
        terms[0] = start
        return terms


class BlockOperator:
    """Ĥ of one block: the operator −`diffusivity` Δ + w, with its spectrum mapped onto [−1, 1].

    `extremes` bound the `field` w. A `rough` one works in single precision, with a shorter series.
    """

    def __init__(
        self,
        workspace: Workspace,
        block: Block,
        diffusivity: float,
        field: Array,
        extremes: Array,
        rough: bool,
    ) -> None:
        lowest, highest = extremes
        laplacian = workspace.laplacian()
        width = highest - lowest + diffusivity * laplacian.greatest
        series = series_for(block.length * width / 2)
        self.block = block
        self.series = series.truncated(ROUGH_SERIES * SINGLE_ERROR) if rough else series
        #: The logarithm of the constant factor that the series leaves out.
        self.log_factor = -block.length * lowest
        self._workspace = workspace
        self._is_rough = rough
        # The recurrence needs 2Ĥ.
        self._scale = 2 * block.length / series.a
        self._kinetic = self._scale * diffusivity
        self._local = self._scale * (field - lowest) + (self._kinetic * laplacian.offset - 2)

    def rounding(self) -> Array:
        """Return by how much single precision raises the field."""
        return np.asarray((self._local.astype(np.float32) - self._local) / self._scale)

    def passage(self, start: Array, keep: bool) -> Passage:
        """Return the propagator that has these values at the block's start."""
        count, workspace = self.series.length, self._workspace
        kept = np.empty((count, *start.shape), np.float32) if keep or self._is_rough else None
        if self._is_rough and kept is not None:
            kept[0] = start
            recurrence = Recurrence(kept, self._kinetic, self._local.astype(np.float32))
        else:
            terms = workspace.terms(start, count)
            recurrence = Recurrence(terms, self._kinetic, self._local, kept=kept)
        workspace.laplacian(recurrence.terms.dtype.type).iterate(recurrence)
        return Passage(*self.series.sums(recurrence.terms), kept)

    def response(self, passage: Passage, start: Array, change: Array, error: float) -> Passage:
        """Return how a passage follows a change of its `start` and of the field."""
        assert passage.terms is not None
        series = self.series.truncated(error)
        precision = np.float32 if error > SINGLE_ERROR or self._is_rough else np.float64
        terms = self._workspace.terms(start, series.length, precision)
        local: Array = self._local.astype(precision)
        change = (self._scale * change).astype(precision)
        recurrence = Recurrence(terms, self._kinetic, local, change, passage.terms)
        self._workspace.laplacian(precision).iterate(recurrence)
        return Passage(*series.sums(terms))

    def overlap(self, first: Passage, second: Passage) -> Array:
        """Return the integral of q q† along the block. The `first` may have a shorter series."""
        ours = first.combinations
        weights = (self.block.length * self.series.weights[: len(ours)]).astype(ours.dtype)
        theirs = second.combinations[: len(ours)]
        return np.asarray(np.einsum("i,i...,i...->...", weights, ours, theirs))


class Propagators:
    """The propagators from both ends of the chain, in the `fields` w_A and w_B.

    With `keep`, they hold all terms of their series, which `response` needs. `rough` ones take
    under half the time, and are off by the `error`.
    """

    def __init__(
        self,
        workspace: Workspace,
        chain: Chain,
        fields: Array,
        keep: bool = False,
        rough: bool = False,
    ) -> None:
        self._space = space = workspace.space
        self._chain = chain
        extremes = [[-field.min(initial=np.inf), field.max(initial=-np.inf)] for field in fields]
        bounds = space.comm.max(extremes) * [-1, 1]
        self._operators = []
        for block in chain.blocks:
            kind = block.kind
            own = chain.diffusivity(kind), fields[kind], bounds[kind]
            self._operators.append(BlockOperator(workspace, block, *own, rough))
        self._forward, self._backward = (self._propagate(way, keep) for way in DIRECTIONS)
        self._partition = self._mean(self._forward[-1].end)
        #: ln Q, where Q is the partition function of one chain.
        self.log_partition = sum(operator.log_factor for operator in self._operators)
        self.log_partition += np.log(self._partition) if self._partition > 0 else np.nan
        #: φ_A and φ_B.
        self.densities = np.zeros_like(fields)
        for operator, forward, backward in self._by_block():
            density = operator.overlap(forward, backward) / self._partition
            self.densities[operator.block.kind] += density
            if rough:
                self.log_partition += self._mean(density * operator.rounding())
        # A series' errors are absolute, and a propagator falls most along the longest block.
        self._fall = abs(self._partition) ** max(block.length for block in chain.blocks)
        #: About how far the densities are off.
        self.error = SINGLE_ERROR / self._fall if rough else 0.0

    def _mean(self, values: Array) -> float:
        return float(self._space.comm.sum(values.sum())) / self._space.box.points

    def _by_block(self) -> Iterator[tuple[BlockOperator, Passage, Passage]]:
        return zip(self._operators, self._forward, self._backward, strict=True)

    def _propagate(self, direction: int, keep: bool) -> list[Passage]:
        """Return the passages of the propagator from one end, in the order of the blocks."""
        passages: list[Passage] = []
        end = np.ones(extent(self._space.block))
        for operator in self._operators[::direction]:
            passages.append(operator.passage(end, keep))
            end = passages[-1].end
        return passages[::direction]

    def response(self, changes: Array, error: float) -> Array:
        """Return how φ_A and φ_B follow these changes of w_A and w_B, to this relative error."""
        densities = np.zeros_like(changes)
        for direction in DIRECTIONS:
            end = np.zeros_like(changes[0])
            for operator, *passages in list(self._by_block())[::direction]:
                ours, theirs = passages[::direction]
                kind = operator.block.kind
                changed = operator.response(ours, end, changes[kind], error * self._fall)
                densities[kind] += operator.overlap(changed, theirs)
                end = changed.end
        densities -= self._mean(end) * self.densities
        return np.asarray(densities / self._partition)

    def stretching_weights(self) -> Array:
        """Return −∂ln Q/∂k², for the k² of each entry of a vector. The stress follows from it."""
        space = self._space
        total = space.zeros()
        for operator, forward, backward in self._by_block():
            block = operator.block
            factor = self._chain.diffusivity(block.kind) * block.length / self._partition
            pairs = operator.series.weights, forward.combinations, backward.combinations
            for weight, ours, theirs in zip(*pairs, strict=False):
                total += factor * weight * space.from_grid(ours) * space.from_grid(theirs)
        return total
