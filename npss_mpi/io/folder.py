"""The text files of a run's folder. Rank 0 alone calls these."""

import csv
import json
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from npss_mpi.errors import Damaged, InputError
from npss_mpi.io.atomic import replacing
from npss_mpi.io.checkpoint import CURRENT, PREVIOUS
from npss_mpi.io.states import STATES
from npss_mpi.io.versions import FORMAT_VERSION, require_known

SUMMARY, HISTORY, REPORT = "summary.json", "history.csv", "report.png"
COLUMNS = ("iteration", "stage", "task", "energy", "residual", "curvature", "transforms", "seconds")
COMPETITORS, DIRECT, EVOLVE = "leads.json", "direct-way", "evolve.json"
ESCAPES = "escapes.json"
#: The content of a JSON file.
Summary = dict[str, Any]
#: What runs and studies write, and so all that --fresh may move.
OURS = re.compile(
    "|".join(
        map(re.escape, (SUMMARY, HISTORY, REPORT, STATES, CURRENT, PREVIOUS, COMPETITORS, DIRECT))
    )
    + r"|(sweep|phases|landscape|evolve|escapes|tension)\.(json|csv|png)"
    + r"|(step|point|search|box|trial)-\d+|plots|paraview"
    + r"|(boundaries|series)\.csv|frames|evolution\.vtkhdf|way-to-[\w.-]+"
)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, "utf-8", newline="")


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    document = {"format_version": FORMAT_VERSION, **content}
    write_text(path, json.dumps(document, indent=2, allow_nan=False) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    try:
        document: dict[str, Any] = json.loads(path.read_bytes())
        version = int(document["format_version"])
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Is this a run's folder?") from None
    except (ValueError, KeyError, TypeError):
        raise Damaged(f"{path} is damaged, or was not written by npss.") from None
    require_known(version, path)
    return document


def read_json_if_there(path: Path) -> dict[str, Any]:
    return read_json(path) if os.path.exists(path) else {}


def write_table(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)))
        writer.writeheader()
        writer.writerows(rows)


def read_table(path: Path) -> list[dict[str, Any]]:
    """Return the rows of a CSV file of ours, with numbers, truth values and gaps as such."""

    def value(text: str) -> Any:
        with suppress(ValueError):
            return (
                float(text)
                if text[-1:].isdigit()
                else {"": None, "True": True, "False": False}.get(text, text)
            )
        return text

    with path.open(encoding="utf-8", newline="") as file:
        return [{key: value(text) for key, text in row.items()} for row in csv.DictReader(file)]


def set_aside(folder: Path, reads: Sequence[str] = ()) -> Path | None:
    """Move an earlier run's files into a new subfolder, and return that.

    Nothing is moved if that would take away a file which the command `reads`.
    """
    old = [path for path in folder.iterdir() if OURS.fullmatch(path.name)]
    if not old:
        return None
    for name in reads:
        if any(Path(name).resolve().is_relative_to(path.resolve()) for path in old):
            raise InputError(
                f"--fresh would move away {name}, which this command reads. Choose another --out."
            )
    names = (folder / f"previous-{number}" for number in count(1))
    archive = next(name for name in names if not name.exists())
    archive.mkdir()
    for path in old:
        path.replace(archive / path.name)
    return archive


class History:
    """history.csv, cut back to the `rows` that the checkpoint knows of."""

    def __init__(self, folder: Path, rows: int) -> None:
        path = folder / HISTORY
        kept = [row for row in _history_rows(path) if int(row[0]) <= rows]
        write_text(path, "".join(",".join(row) + "\n" for row in [COLUMNS, *kept]))
        self._file = path.open("a", encoding="utf-8", buffering=1)

    def add(self, row: Mapping[str, Any]) -> None:
        print(*("" if row[c] is None else row[c] for c in COLUMNS), sep=",", file=self._file)

    def close(self) -> None:
        self._file.close()


def _history_rows(path: Path) -> list[list[str]]:
    """Return the whole rows of the history. A killed job can leave half of one."""
    lines = path.read_text("utf-8", errors="replace").split("\n")[1:-1] if path.exists() else []
    rows = [line.split(",") for line in lines]
    return [row for row in rows if len(row) == len(COLUMNS) and row[0].isdecimal()]


def read_history(folder: Path) -> list[dict[str, Any]]:
    def value(column: str, text: str) -> Any:
        kind = {"stage": str, "task": str, "iteration": int, "transforms": int}.get(column, float)
        return kind(text) if text else None

    rows = _history_rows(folder / HISTORY)
    return [{c: value(c, text) for c, text in zip(COLUMNS, row, strict=True)} for row in rows]
