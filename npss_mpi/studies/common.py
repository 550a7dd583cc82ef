"""What studies share: a folder of runs, and groups of ranks."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from npss_mpi.case.checks import check_phase_name
from npss_mpi.case.schema import Case
from npss_mpi.errors import AGAIN, InputError
from npss_mpi.io.folder import SUMMARY, read_json_if_there, write_json
from npss_mpi.models.model import Model
from npss_mpi.parallel.team import Team
from npss_mpi.workflow.identity import require_same
from npss_mpi.workflow.monitor import Control
from npss_mpi.workflow.single import claim, run_single


def stored(path: Path, team: Team) -> dict[str, Any]:
    """A JSON file's content, or nothing if it is not there."""
    return team.decide(lambda: read_json_if_there(path))


class Study:
    """A folder whose `file` says what is being studied, and holds the results so far."""

    def __init__(self, file: Path, team: Team, control: Control, identity: dict[str, Any]) -> None:
        self.folder, self.team, self.control = file.parent, team, control
        self._file, self._identity = file, identity
        self.earlier: dict[str, Any] = {}

    @contextmanager
    def claimed(self, fresh: bool) -> Iterator[None]:
        with claim(self.folder, self.team, self.control, fresh):
            self.earlier = stored(self._file, self.team)
            if self.earlier:
                for name, asked in self._identity.items():
                    require_same(self.earlier.get(name, {}), asked, self.folder)
            else:
                self.save("running", "It had only begun when this was written.")
            yield

    def save(self, status: str, message: str, **results: Any) -> dict[str, Any]:
        document = {"status": status, "message": message, **self._identity, **results}
        self.team.decide(lambda: write_json(self._file, document))
        return stored(self._file, self.team)

    def say(self, message: str) -> None:
        self.control.say(self.team, message)

    def must_stop(self, team: Team) -> bool:
        return bool(team.max(self.control.reason()))

    def run(self, case: Case, name: str, team: Team, own: Model | None = None) -> dict[str, Any]:
        """The summary of the run in a subfolder, which is started or resumed unless it is done."""
        folder = self.folder / name
        summary = stored(folder / SUMMARY, team)
        if summary.get("status") == "converged" and summary["case"] == case.tables():
            return summary
        if self.must_stop(team):
            return {"status": "interrupted", "message": f"Stopped before {name}. {AGAIN}"}
        return run_single(case, folder, team, self.control, own=own)


def phases_to_consider(case: Case, names: list[str] | None) -> list[str]:
    """The user's, or else the paper's for this model and dimension, and the case's own."""
    if names is None:
        names = ["lam", "hex", *(["bcc"] if case.domain.dim == 3 else []), *case.phases]
        if case.model.name == "lp" and case.domain.dim == 2:
            names += ["lq", "ddqc"]
    for name in names:
        check_phase_name(case, "--phases", name)
    return [name for name in dict.fromkeys(names) if name != "dis"]


def group_of(team: Team, groups: int) -> int:
    if not 1 <= groups <= team.size:
        raise InputError(f"--groups {groups} needs from 1 to {team.size}, the number of ranks.")
    return team.rank * groups // team.size
