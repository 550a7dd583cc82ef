"""The formula of a potential's shape, in the position and the model's parameters."""

from collections.abc import Sequence

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.case.schema import Case
from npss_mpi.formula import FUNCTIONS, OF_NUMBERS, evaluate, parse

AXES = "xyz"


class PositionFormula:
    """Making one refuses a formula that cannot be read."""

    def __init__(self, case: Case) -> None:
        assert case.potential.formula is not None
        keys = case.model.parameters()
        numbers = {name: value for name, value in keys.items() if isinstance(value, float)}
        numbers |= keys.get("parameters", {})
        self._axes = AXES[: case.domain.dim]
        functions = FUNCTIONS | OF_NUMBERS
        text = case.potential.formula
        self._tree = parse(text, "potential.formula", self._axes, numbers, functions=functions)

    def __call__(self, position: Sequence[Array]) -> Array:
        """Return its values, which need not be finite, at coordinates that broadcast together."""
        with np.errstate(all="ignore"):
            values = evaluate(self._tree, dict(zip(self._axes, position, strict=True)))
        return np.broadcast_to(values, np.broadcast_shapes(*(x.shape for x in position)))
