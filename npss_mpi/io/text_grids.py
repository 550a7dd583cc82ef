"""A field as a table of text: a row for each x, or a row for each point.

Headings and labels are told from values by what a periodic field cannot be: words, or numbers that
rise evenly from one rim to the other. What could be read in two ways is refused.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, islice, pairwise
from pathlib import Path

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.errors import InputError
from npss_mpi.io.reader import Block
from npss_mpi.io.text_lines import EVERY_LINE, MISSING, Line, lines_of, numbers
from npss_mpi.spectral.layout import extent

#: Coordinates that were rounded for printing may be off by this share of their spacing.
ROUNDING = 0.1
#: A list of points has at most this many columns.
POINT_COLUMNS = 8
#: The headings of a point's coordinates, as ParaView and people write them.
AXES = [re.compile(rf"{axis}|points[:_]({i}|{axis})", re.I) for i, axis in enumerate("xyz")]


def _spacing(values: Array | None) -> float:
    """Return the spacing of numbers that rise or fall evenly, and else zero."""
    if values is None or len(values) < 3 or not np.isfinite(values).all():
        return 0.0
    even, step = np.linspace(values[0], values[-1], len(values), retstep=True)
    return float(step) if np.abs(values - even).max() <= ROUNDING * abs(step) else 0.0


def _is_words(cells: list[str]) -> bool:
    is_word = (numbers([cell]) is None and not MISSING.fullmatch(cell) for cell in cells)
    return bool(cells) and all(is_word)


@dataclass(frozen=True)
class Rows:
    """A table with a row for each x."""

    path: Path
    span: range  # of the lines that hold values
    first: int  # the cell at which they start
    shape: tuple[int, ...]
    note: str  # what was left out

    def read(self, block: Block) -> Array:
        lines = islice(lines_of(self.path, self.span), block[0].start, block[0].stop)
        return np.array([line.values(self.path, self.first)[block[1]].copy() for line in lines])


@dataclass(frozen=True)
class Points:
    """A table with a row for each point, in any order."""

    path: Path
    span: range
    axes: dict[int, Array]  # the grid's coordinates, by their column
    column: int  # of the values
    note: str

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    def read(self, block: Block) -> Array:
        places = {
            column: {x: i for i, x in enumerate(axis[part].tolist())}
            for (column, axis), part in zip(self.axes.items(), block, strict=True)
        }
        values = np.empty(extent(block))
        seen = np.zeros(extent(block), bool)
        for line in lines_of(self.path, self.span):
            row = line.values(self.path).tolist()
            place = tuple(known.get(row[column], -1) for column, known in places.items())
            if -1 not in place:
                values[place] = row[self.column]
                seen[place] = True
        if not seen.all():
            raise InputError(f"{self.path} lists some points twice, and others not at all.")
        return values


def _of_width(path: Path, lines: Iterator[Line], width: int) -> Iterator[Line]:
    for line in lines:
        if len(line.cells) != width:
            raise InputError(
                f"{path}, line {line.number}: {len(line.cells)} numbers, where others have {width}."
            )
        yield line


def _distinct(path: Path, span: range, columns: list[int]) -> tuple[list[Array], int]:
    """Return the values that occur in each of these columns, ascending, and the number of rows."""
    found = [set[float]() for _ in columns]
    count = 0
    for line in lines_of(path, span):
        count += 1
        for values, value in zip(found, line.values(path)[columns].tolist(), strict=True):
            values.add(value)
    return [np.sort(list(values)) for values in found], count


def _points(path: Path, span: range, heading: list[str], columns: list[int], name: str) -> Points:
    others = [cell for i, cell in enumerate(heading) if i not in columns and cell]
    if name not in others and (name or len(others) != 1):
        present = ", ".join(others) or "none"
        raise InputError(f"{path} has the columns of values {present}; write FILE:NAME for one.")
    coordinates, count = _distinct(path, span, columns)
    axes = {column: x for column, x in zip(columns, coordinates, strict=True) if len(x) > 1}
    if math.prod(map(len, axes.values())) != count or not all(map(_spacing, axes.values())):
        raise InputError(f"{path} lists {count} points, which are not those of an even grid.")
    name = name or others[0]
    return Points(path, span, axes, heading.index(name), f"the column {name} of a list of points")


def _refuse_bare_points(path: Path, span: range, width: int) -> None:
    distinct, count = _distinct(path, span, list(range(width)))
    axes = [len(values) for values in distinct if _spacing(values)]
    if count in (math.prod(sizes) for dim in (2, 3) for sizes in combinations(axes, dim)):
        raise InputError(
            f"{path} looks like a list of points. Give it a heading that says which column is "
            "which, such as x,y,u."
        )


def _refuse_labels_inside(path: Path, span: range, heading: list[str], first: int) -> None:
    """Refuse a table in which a data frame's index has become an inner column."""
    rows = (line.values(path, first) for line in lines_of(path, span))
    steps = (after - before for before, after in pairwise(rows))
    step = next(steps)
    even = step != 0
    count = 2
    for other in steps:
        even = even & (np.abs(other - step) <= ROUNDING * np.abs(step))
        count = count + 1
    if count > 4 and np.count_nonzero(even) == 1:
        raise InputError(
            f"{path}: its column {heading[first + np.argmax(even)]} seems to count the rows. Make "
            "it the first, or leave it out."
        )


def _is_scale(cells: list[str], beside: list[str]) -> bool:
    """Return whether a row or a column counts or measures the others, unlike that `beside` it."""
    return bool(_spacing(numbers(cells)) and not _spacing(numbers(beside)))


def _require_rising(path: Path, what: str, cells: list[str]) -> None:
    values = numbers(cells)
    if len(cells) > 2 and values is not None and _spacing(values) <= 0:
        raise InputError(
            f"{path}: its first {what} seems to hold labels, but they do not rise evenly, as a "
            "grid's coordinates do. Sort the table, or save its values alone."
        )


def _start(path: Path, lines: Iterator[Line]) -> tuple[list[str], Line, Line]:
    """Return the last line of words, and the first two lines of the table.

    Titles are passed over.
    """
    words = list[str]()
    for first in lines:
        if 2 * sum(_is_words([cell]) for cell in first.cells) >= len(first.cells):
            words = first.cells
            continue
        second = next(lines, None)
        if second is not None:
            return words, first, second
    raise InputError(f"{path} holds no table of numbers.")


def _rows(path: Path, span: range, words: list[str], first: Line, later: list[Line]) -> Rows:
    """Return the layout of a table with a row for each x, less any heading and labels.

    Of the `later` lines, all but the next have only their first two cells.
    """
    corner, *top = first.cells
    second = later[0].cells
    width = len(second)
    labels = [line.cells[0] for line in later]
    beside = [line.cells[:2][-1] for line in later]

    # R leaves out the corner above its labels. Others leave it empty, or name the labels there.
    lacks_corner = len(first.cells) == width - 1 and _is_scale(first.cells, [])
    has_corner = _is_scale(top, []) and (
        numbers([corner]) is None or (_is_scale(top, second[1:]) and _is_scale(labels, beside))
    )
    has_heading = lacks_corner or has_corner or _is_scale(first.cells, second)
    if has_heading:
        _require_rising(path, "row", top)
        span = range(later[0].number, span.stop)
    else:
        next(_of_width(path, iter(later), len(first.cells)))
        labels.insert(0, corner)
        beside.insert(0, first.cells[:2][-1])

    is_indented = len(words) > 3 and (len(words) == width - 1 or not words[0])
    look_like_labels = _is_scale(labels, beside) or _is_words(labels) or not any(labels)
    has_labels = lacks_corner or has_corner or is_indented or look_like_labels
    first_value = 1 if has_labels else 0
    if has_labels:
        _require_rising(path, "column", labels)
    elif width <= POINT_COLUMNS:
        _refuse_bare_points(path, span, width)
    if len(words) == width + 1:
        raise InputError(f"{path} has {len(words)} headings, but {width} columns.")
    if len(words) == width:
        _refuse_labels_inside(path, span, words, first_value)

    parts = {"its heading": has_heading or words, "its row labels": has_labels}
    left_out = [part for part, is_there in parts.items() if is_there]
    note = f"without {' and '.join(left_out)}" if left_out else ""
    return Rows(path, span, first_value, (len(labels), width - first_value), note)


def read_table(path: Path, name: str = "", span: range = EVERY_LINE) -> Rows | Points:
    """Return how the table in these lines is laid out.

    `name` picks a column of a list of points.
    """
    lines = lines_of(path, span)
    words, first, second = _start(path, lines)
    rest = [Line(x.number, x.cells[:2]) for x in _of_width(path, lines, len(second.cells))]
    span = range(first.number, span.stop)
    axes = [i for axis in AXES for i, cell in enumerate(words) if axis.fullmatch(cell)]
    if len(axes) > 1 and len(words) == len(first.cells) == len(second.cells):
        return _points(path, span, words, axes, name)
    if name:
        raise InputError(f"{path} is one table, and has no array {name}. Leave out :{name}.")
    return _rows(path, span, words, first, [second, *rest])
