"""Progress from rank 0: a live line on a terminal, plain flushed lines in a log."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from npss_mpi.driver.monitor import Callback, Event

LOG_INTERVAL = 10.0  # seconds between progress lines


def on_terminal() -> bool:
    """Return whether the user sees a terminal.

    Open MPI gives its ranks a pseudo-terminal whatever its own output is, so that is looked at.
    """
    if not sys.stdout.isatty() or os.environ.get("TERM") == "dumb":
        return False
    if "OMPI_COMM_WORLD_SIZE" not in os.environ:
        return True
    try:
        return os.readlink(f"/proc/{os.getppid()}/fd/1").startswith(("/dev/pts/", "/dev/tty"))
    except OSError:
        return False


@contextmanager
def display(studying: bool) -> Iterator[Callback]:
    """Yield the callback that prints progress. A study shows its own lines, and not its runs'."""

    def kept(event: Event) -> bool:
        return not (studying and event.stage)

    if not on_terminal():
        last = time.monotonic()

        def log(event: Event) -> None:
            nonlocal last
            if kept(event) if event.message else time.monotonic() - last > LOG_INTERVAL:
                print(event.line, flush=True)
                last = time.monotonic()

        yield log
        return

    from rich.console import Console
    from rich.text import Text

    console = Console()
    with console.status("starting", refresh_per_second=4) as status:

        def show(event: Event) -> None:
            if not event.message:
                status.update(Text(event.line, no_wrap=True, overflow="ellipsis"))
            elif kept(event):
                style = "yellow" if event.message.startswith("Warning") else ""
                console.print(Text(event.message, style), soft_wrap=True)

        yield show
