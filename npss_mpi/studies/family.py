"""A case and its model, as the parameters of a study change them."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from npss_mpi.case.building import build_model
from npss_mpi.case.loading import key_path, load_case
from npss_mpi.case.schema import Case
from npss_mpi.case.thresholds import with_thresholds
from npss_mpi.errors import InputError
from npss_mpi.physics.theory import Theory

#: A script's model, or a function that makes one from parameters given by name.
ModelSource = Theory | Callable[..., Theory] | None


#: The most values in one range, and the most points of a diagram.
MOST_VALUES, MOST_POINTS = 10_000, 1_000_000

Range = tuple[str, list[float]]


def require_few(key: str, count: int) -> None:
    if count > MOST_VALUES:
        raise InputError(f"The range of {key} has {count:,} values. The limit is {MOST_VALUES:,}.")


def axes_of(ranges: list[Range]) -> dict[str, list[float]]:
    """Return the ranges by their keys, if they are distinct and not too long."""
    for key, values in ranges:
        require_few(key, len(values))
    count = math.prod(len(values) for _, values in ranges)
    if count > MOST_POINTS:
        raise InputError(f"The ranges make {count:,} points. The limit is {MOST_POINTS:,}.")
    keys = [key_path(key) if "." in key else key for key, _ in ranges]
    for (key, _), path in zip(ranges, keys, strict=True):
        if keys.count(path) > 1:
            raise InputError(f"{key} has two ranges. Keep one.")
    return dict(ranges)


def sweep_range(ranges: list[Range]) -> Range:
    if len(ranges) != 1:
        raise InputError(f"A sweep is over one parameter, not {len(ranges)}.")
    return axes_of(ranges).popitem()


@dataclass(frozen=True)
class Family:
    case: Case
    source: ModelSource = None

    def takes(self, key: str) -> bool:
        """Return whether this is a parameter of the script's function, rather than a key of the
        case.
        """
        return callable(self.source) and "." not in key

    def _own(self, parameters: Mapping[str, float]) -> Theory | None:
        if not callable(self.source):
            return self.source
        try:
            inspect.signature(self.source).bind(**parameters)
        except TypeError as error:
            raise InputError(f"The model's function does not fit the study: {error}.") from None
        own = self.source(**parameters)
        if not isinstance(own, Theory):
            raise InputError(f"The model's function must return a Model, not {type(own).__name__}.")
        return own

    def at(self, settings: Mapping[str, Any]) -> tuple[Case, Theory | None]:
        """Return the case, with its thresholds, and the script's model if there is one."""
        own = self._own({key: value for key, value in settings.items() if self.takes(key)})
        case = load_case(self.case, {k: v for k, v in settings.items() if not self.takes(k)})
        return with_thresholds(case, build_model(case, own)), own
