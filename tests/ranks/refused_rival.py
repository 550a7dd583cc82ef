"""Two searches side by side, of which one is refused on its own group of ranks: FOLDER."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from fakes import found
from support import melt

from npss_mpi import InputError
from npss_mpi.driver.launch import Job
from npss_mpi.driver.monitor import Control
from npss_mpi.parallel.launch import world
from npss_mpi.studies.routes import graph


def search(case, *_):
    if case.transition.to == ["lam"]:
        raise InputError("No room.")
    return found("hex", 1.0)


graph.run_or_recall = search
known = graph.Graph(melt(), Job(Path(sys.argv[1]), world(), Control()))
parent = known.begin(".", found("hex"))
searches = [graph.Search(parent, {"transition.to": name}, name) for name in ("hex", "lam")]
print(",".join(way.status for way in known.search(searches, groups=2, optional=True)) + ";")
