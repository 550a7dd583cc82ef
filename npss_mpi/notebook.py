"""How results and progress look in a notebook."""

import io
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from html import escape
from typing import TYPE_CHECKING, Any

from npss_mpi.driver.monitor import Callback, Event

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Seconds between two updates of the progress line.
UPDATE_EVERY = 0.5
#: A study shows this many rows, and leaves out these columns.
MOST_ROWS, LENGTHY = 20, ("message", "folder", "search_transforms", "first_phase_changes")


def _cell(value: Any) -> str:
    return (
        "" if value is None else escape(f"{value:.6g}" if isinstance(value, float) else str(value))
    )


def _table(rows: Sequence[Sequence[Any]], heading: Sequence[str] = ()) -> str:
    lines = [[f"<th>{_cell(name)}</th>" for name in heading]]
    lines += [
        [f'<td style="text-align: left">{_cell(value)}</td>' for value in row] for row in rows
    ]
    return "<table>" + "".join(f"<tr>{''.join(line)}</tr>" for line in lines if line) + "</table>"


def run_as_html(summary: dict[str, Any]) -> str:
    saddle, limit, rate = (summary.get(name, {}) for name in ("saddle", "limit", "rate"))
    legs = summary.get("route", {}).get("legs", [])
    rivals = summary.get("rivals", [])

    def with_error(value: float | None, error: float | None) -> str | None:
        return None if value is None else f"{value:.6g}" + (f" ± {error:.2g}" if error else "")

    facts = [
        ("status", summary["status"]),
        ("barrier", with_error((limit or saddle).get("barrier"), limit.get("error"))),
        ("index", saddle.get("index")),
        ("radius of the nucleus", saddle.get("nucleus", {}).get("radius")),
        ("product", summary.get("product", {}).get("name")),
        (
            "route",
            " → ".join([legs[0]["from"], *(leg["to"] for leg in legs)]) if legs[1:] else None,
        ),
        (
            "competing phases",
            ", ".join(f"{r['phase']}: {r['barrier']:.4g}" for r in rivals) if rivals[1:] else None,
        ),
        (
            f"ln J, per {rate.get('per')} and time",
            with_error(rate.get("log_rate"), rate.get("error")),
        ),
        *(("warning", warning["message"]) for warning in summary.get("warnings", [])),
    ]
    return f"<p>{escape(summary['message'])}</p>" + _table([f for f in facts if f[1] is not None])


def study_as_html(message: str, rows: list[dict[str, Any]]) -> str:
    names = dict.fromkeys(
        name for row in rows for name, value in row.items() if value not in (None, "")
    )
    columns = [name for name in names if name not in LENGTHY]
    table = _table([[row.get(name) for name in columns] for row in rows[:MOST_ROWS]], columns)
    more = f"<p>The first {MOST_ROWS} of {len(rows)} rows.</p>" if len(rows) > MOST_ROWS else ""
    return f"<p>{escape(message)}</p>{table}{more}"


def _png(figure: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def shown(figure: "Figure") -> "Figure":
    """Return the figure, which a notebook then shows even if pyplot was never imported."""
    vars(figure)["_repr_png_"] = partial(_png, figure)
    return figure


@contextmanager
def progress(callback: Callback | None) -> Iterator[Callback | None]:
    """Yield the caller's callback; or else, in a notebook, one that shows a live line."""
    shell = "IPython" in sys.modules and sys.modules["IPython"].get_ipython()
    if callback or not hasattr(shell, "kernel"):
        yield callback
        return
    display = sys.modules["IPython"].display.display
    line = display({"text/plain": "starting"}, raw=True, display_id=True)
    last = 0.0

    def show(event: Event) -> None:
        nonlocal last
        if time.monotonic() > last + UPDATE_EVERY:
            line.update({"text/plain": event.line}, raw=True)
            last = time.monotonic()

    yield show
    line.update({"text/plain": ""}, raw=True)
