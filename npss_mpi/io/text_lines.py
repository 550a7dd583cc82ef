"""The lines of a table of text as cells, however a program or a spreadsheet saved it."""

import codecs
import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.errors import InputError

EVERY_LINE = range(1, 1 << 62)
#: What programs write where a value is missing or could not be computed.
MISSING = re.compile(r"|[-?]|n/?a|<na>|null|none|missing|#n/?[av]|#[\w/]+[!?]|err:\d+", re.I)
#: Lines that start with these are comments.
COMMENTS = ("#", "%", "!", "//", "sep=")
#: A typeset minus and spaces, DOS's end of file, and a byte-order mark that is out of place.
TIDY = str.maketrans({"\N{MINUS SIGN}": "-", "\xa0": " ", "\x1a": "", "\ufeff": ""})
#: The exponent of Fortran's double precision, and a decimal comma. Python would read 1_0 as 10.
AS_PYTHON = str.maketrans({"D": "e", "d": "e", ",": ".", "_": "?"})


@dataclass(frozen=True)
class Line:
    number: int
    cells: list[str]

    def values(self, path: Path, first: int = 0) -> Array:
        """Return the cells from `first` on, which must be numbers."""
        found = numbers(self.cells[first:])
        if found is None:
            cell = next(cell for cell in self.cells[first:] if numbers([cell]) is None)
            what = repr(cell[:40]) if cell else "an empty cell"
            raise InputError(f"{path}, line {self.number} is not all numbers: it has {what}.")
        return found


def numbers(cells: list[str]) -> Array | None:
    try:
        return np.array([cell.translate(AS_PYTHON) for cell in cells], float)
    except ValueError:
        return None


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(4)
    if start in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        return "utf-32"
    if start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return "utf-16"
    if b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def _text(path: Path) -> Iterator[tuple[int, str]]:
    with path.open(encoding=_encoding(path), errors="replace") as file:
        for number, line in enumerate(file, 1):
            yield number, line.translate(TIDY).rstrip()


def _cells(line: str) -> list[str]:
    """Return a line's cells.

    Commas part them, unless something else does: then they are decimal.
    """
    bare = re.sub(r'"[^"]*"', "_", line)
    gap = next((gap for gap in ";|" if gap in bare), " ")
    if gap == " " and "," in bare and not re.search(r"[^,\s]\s+[^,\s]", bare):
        gap = ","
    elif gap == " " and "\t" in bare and not re.search(r"\d +[-+.\d]", bare):
        gap = "\t"
    elif gap == " " and "," in bare and not re.search(r"\d\s+[-+.\d]", bare):
        gap = ","  # names with spaces in them
    text = line.replace("\t", " ").strip() if gap == " " else line
    cells = [
        cell.strip() for cell in next(csv.reader([text], delimiter=gap, skipinitialspace=True), [])
    ]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def lines_of(path: Path, span: range) -> Iterator[Line]:
    """Yield the lines of these numbers that are neither blank nor comments."""
    for number, text in _text(path):
        if number not in span:
            continue
        start = re.split(r"[,;|\s]", text.lstrip(), maxsplit=1)[0]
        if start.startswith(COMMENTS) and not MISSING.fullmatch(start):
            continue
        cells = _cells(text)
        if cells:
            yield Line(number, cells)


def octave_variables(path: Path) -> dict[str, tuple[tuple[int, ...], range]]:
    """Return each variable's shape and lines, if the file is in Octave's own text format."""
    starts: dict[str, int] = {}
    shapes: dict[str, list[int]] = {}
    for number, text in _text(path):
        key, _, value = text.partition(": ")
        if key == "# name":
            starts[value], shapes[value] = number, []
        elif starts and key in ("# rows", "# columns") and value.isdecimal():
            shapes[next(reversed(starts))].append(int(value))
        elif starts and key == "# ndims":
            raise InputError(f"{path}: Octave's text is read only for matrices. Save with -v7.")
    ends = [*starts.values(), EVERY_LINE.stop][1:]
    return {
        name: (tuple(shapes[name]), range(start, end))
        for (name, start), end in zip(starts.items(), ends, strict=False)
    }
