"""The tension between a case's two phases where they coexist, and the classical theory from it."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cache, partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from npss_mpi.arrays import Array, PerField
from npss_mpi.bulk.cell import Bulk
from npss_mpi.bulk.cells import Cells, ensemble_for
from npss_mpi.bulk.faces import Face, faces_of, symmetries
from npss_mpi.bulk.orienting import phases_of
from npss_mpi.bulk.slab import Side, Slabs
from npss_mpi.bulk.wulff import classical, wulff_shape
from npss_mpi.case.building import build_model, parent_ensemble
from npss_mpi.case.loading import load_case
from npss_mpi.case.schema import Case, split_file
from npss_mpi.driver.identity import is_same_digest, require_same_digests
from npss_mpi.driver.launch import Job
from npss_mpi.driver.preflight import require_pencils
from npss_mpi.errors import AGAIN, Failure, InputError, Interrupted
from npss_mpi.io.folder import Summary
from npss_mpi.physics.ensemble import Ensemble
from npss_mpi.spectral.box import Box
from npss_mpi.spectral.directions import span_of
from npss_mpi.spectral.space import Space
from npss_mpi.structure.phases import Phase
from npss_mpi.structure.placement import signed_permutations
from npss_mpi.studies.common import Study, Watch
from npss_mpi.studies.family import Family, ModelSource
from npss_mpi.studies.infinite.boxes import Boxes
from npss_mpi.studies.roots import find_root

TENSION = "tension.json"
#: The range is looked at in this many places, since a phase may not exist at its ends.
PLACES = 9
#: Coexistence is found to this share of the range, unless it lies within the second share of where
#: a phase ends.
ROOT, RESOLUTION = 1e-10, 1e-6


@dataclass(frozen=True)
class Pair:
    """The parent and the target in their stress-free cells, at the parent's chemical potential."""

    cells: Cells
    phases: tuple[Phase | str, Phase | str]
    mu: PerField
    bulks: tuple[Bulk, Bulk]

    @property
    def driving_force(self) -> float | None:
        parent, target = self.bulks
        return parent.energy - target.energy if parent.exists and target.exists else None

    def waves(self, number: int, dim: int) -> Array:
        """Return the main wavevectors of the phase of this number."""
        phase = self.phases[number]
        if isinstance(phase, str):
            return np.empty((0, dim))
        return self.cells.theory.wavenumber * phase.stretched(self.bulks[number].sizes).wavevectors

    def side(self, number: int, face: Face) -> Side:
        """Return the phase of this number, strained as far as the face's cell needs."""
        bulk = self.bulks[number]
        wavenumber = self.cells.theory.wavenumber
        phase = self.phases[number]
        if isinstance(phase, str):
            return Side(bulk.waves, face.cell[:0], bulk.energy)
        phase = phase.stretched(bulk.sizes)
        waves = self.waves(number, len(face.normal))
        shadows = waves - np.outer(waves @ face.normal, face.normal)
        misfit = np.rint(shadows @ np.linalg.pinv(face.cell)) @ face.cell - shadows
        phase = replace(
            phase, basis=phase.basis + np.linalg.lstsq(phase.modes, misfit)[0] / wavenumber
        )
        strained = (
            self.cells.at(phase, Ensemble.at(self.mu)) if np.abs(misfit).max() > 1e-9 else bulk
        )
        return Side(strained.waves, wavenumber * phase.basis, strained.energy)


def _pair(family: Family, key: str, value: float, job: Job) -> Pair:
    case, own = family.at({key: value})
    theory = build_model(case, own)
    names = (case.transition.parent, case.transition.to[0])
    cells = Cells(theory, job.comm, alone=True)
    known = phases_of(case, theory, job.comm)
    parent, target = (next((p for p in known if p.name == name), name) for name in names)
    if isinstance(parent, Phase) and isinstance(target, Phase):  # rotated to share most waves
        first, second = job.comm.decide(lambda: Boxes.of(case, theory).pairs[0])
        parent = first or parent
        target = second or target
    old = cells.at(parent, ensemble_for(parent, parent_ensemble(case, theory), theory), True)
    new = cells.at(target, Ensemble.at(old.mu), True)
    return Pair(cells, (parent, target), old.mu, (old, new))


class Tensions:
    def __init__(self, family: Family, job: Job, key: str, ends: tuple[float, float]) -> None:
        self._family = family
        self._job = job
        self._key = key
        self._dim = family.case.domain.dim
        self._watch = Watch(job)
        self._places = np.linspace(*ends, PLACES).tolist()
        self.pair = cache(self._pair)

    def _pair(self, value: float) -> Pair:
        self._watch.pulse()
        return _pair(self._family, self._key, value, self._job)

    def coexistence(self) -> float:
        """Return the value of the parameter at which the driving force vanishes."""

        def force(value: float) -> float | None:
            return self.pair(value).driving_force

        width = abs(self._places[-1] - self._places[0])
        for ends in pairwise(self._places):
            root = find_root(force, ends, ROOT * width, RESOLUTION * width)
            if root is not None:
                return root
        forces = map(force, self._places)
        known = [force for force in forces if force is not None]
        found = (
            f"the driving force runs from {min(known):.3g} to {max(known):.3g}"
            if known
            else "they do not both exist"
        )
        raise Failure(
            "no_coexistence",
            f"No coexistence was found from {PLACES} values of {self._key} in this range: {found} "
            "at those. Narrow the range, or move it: `npss phases` shows where nucleation ends.",
        )

    def faces(self, pair: Pair) -> tuple[list[Face], list[Array]]:
        """Return the faces that fit both lattices, and the symmetries that relate equal ones."""
        theory, dim = pair.cells.theory, self._dim
        first, second = sorted((pair.waves(n, dim) for n in (1, 0)), key=lambda waves: -len(waves))
        rotations = [np.eye(dim), -np.eye(dim)]
        if theory.is_isotropic and len(first):
            rotations = symmetries(np.vstack([first, second]))
        elif theory.is_isotropic:
            rotations = signed_permutations(dim)
        return faces_of(first, second, rotations, theory.wavenumber), rotations

    def of_face(self, pair: Pair, face: Face) -> Summary:
        theory = pair.cells.theory
        entry = {"normal": (face.normal.round(12) + 0.0).tolist()}
        least = Space(
            Box.from_edges(np.eye(self._dim), [4] * self._dim), fields=theory.fields, engine="scipy"
        )
        system = theory.system(least).conserving(False).at_mu(pair.mu)
        try:
            sides = pair.side(0, face), pair.side(1, face)
            return entry | asdict(Slabs(system, face, sides, self._job.comm, self._watch).tension())
        except Failure as failure:
            return entry | {"tension": None, "message": str(failure)}

    def classical(self, volume: float) -> list[Summary]:
        forces = ((place, self.pair(place).driving_force) for place in self._places)
        rows = (
            {self._key: v, "driving_force": f, **classical(volume, self._dim, f)} for v, f in forces
        )
        return [row for row in rows if row["classical_barrier"]]


def _measure(study: Study, tensions: Tensions, key: str, results: Summary) -> tuple[str, str]:
    job = study.job
    done = study.earlier.get("faces", [])
    results["coexistence"] = value = job.comm.decide(partial(float, tensions.coexistence()))
    pair = tensions.pair(value)
    faces, rotations = job.comm.decide(lambda: tensions.faces(pair))
    sizes = [bulk.size for bulk in pair.bulks if bulk.size]
    results["wavenumber"] = pair.cells.theory.wavenumber / sizes[-1] if sizes else None
    results["mu"], results["faces"] = pair.cells.theory.users_mu(pair.mu), list(done)
    job.say(
        f"Resuming; {len(done)} faces are done"
        if done
        else f"The phases coexist at {key} = {value:.7g}"
    )
    if not faces:
        raise Failure(
            "no_face", "No flat face fits both lattices, as is always so for a quasicrystal's."
        )
    for face in faces[len(done) :]:
        entry = tensions.of_face(pair, face)
        results["faces"].append(entry)
        found = entry.get("message") or f"tension {entry['tension']:.6g}"
        job.say(f"Normal {np.round(face.normal, 4).tolist()}: {found}")
        job.control.advanced = True
        study.save("running", "It was under way when this was written.", **results)
    known = [entry for entry in results["faces"] if entry["tension"]]
    normals = np.array([entry["normal"] @ rotation for entry in known for rotation in rotations])
    values = np.repeat([entry["tension"] for entry in known], len(rotations))
    if len(known) < len(faces):
        return "incomplete", f"Only {len(known)} of {len(faces)} faces have a tension."
    said = f"At {key} = {value:.7g} the tension is {values.min():.6g}"
    said += f" to {values.max():.6g}, on {len(known)} faces." if known[1:] else "."
    if len(span_of(normals)) < normals.shape[1]:
        return "converged", f"{said} These faces enclose no shape."
    shape = job.comm.decide(lambda: wulff_shape(normals, values))
    results |= {"wulff": asdict(shape), "classical": tensions.classical(shape.volume)}
    return "converged", said


def run_tension(
    case: Case, job: Job, key: str, ends: tuple[float, float], source: ModelSource = None
) -> Summary:
    """Return the content of tension.json. The case's box is not used."""
    names = [case.transition.parent, *case.transition.targets]
    if len(names) != 2 or any(map(split_file, names)):
        raise InputError("A tension needs two named phases, as transition.from and transition.to.")
    unboxed = dict.fromkeys(
        (
            "domain.L",
            "domain.N",
            "domain.angles",
            "transition.offset",
            "search.site",
            "search.start",
        )
    )
    if case.potential.is_given or case.defect.kind:
        raise InputError(
            "A tension is that of the bulk phases. Leave out [potential] and [defect]."
        )
    family = Family(load_case(case, unboxed), source)
    results = Summary()
    if not (key.lower().startswith("model.") or family.takes(key)) or ends[0] == ends[1]:
        raise InputError("--over takes a parameter under model and two ends, as model.tau=0:0.05.")
    own, _ = (family.at({key: end})[1] for end in ends)
    if build_model(family.case, own).is_costly:
        raise InputError("This kind of energy does not support tensions. Use `npss sweep`.")
    require_pencils(job.comm)
    study = Study(
        TENSION, family.case, replace(job, own=own), range={"key": key, "ends": list(ends)}
    )
    with threadpool_limits(1, "blas"), study.claimed():
        if own is not None:
            results["files"] = {"model": own.digest()}
            require_same_digests(study.earlier.get("files", {}), results["files"], job.folder, case)
        try:
            return study.save(
                *_measure(study, Tensions(family, job, key, ends), key, results), **results
            )
        except Failure as failure:
            return study.save(failure.status, str(failure), **results)
        except Interrupted:
            results = {"faces": study.earlier.get("faces", [])} | results
            return study.save("interrupted", f"Stopped with some faces to do. {AGAIN}", **results)


def _material(case: Case) -> dict[str, Any]:
    """Return all that a tension depends on, by the keys' names."""
    tables = case.record()
    model = {f"model.{key}": value for key, value in tables["model"].items()}
    if case.model.mu is None:  # then the parent's own holds, in either ensemble
        del model["model.ensemble"]
    ends = {f"transition.{key}": tables["transition"][key] for key in ("from", "to")}
    return model | ends | {"domain.dim": case.domain.dim, "phases": tables["phases"]}


def _require_same_material(found: Summary, folder: Path, family: Family, point: Summary) -> None:
    """Refuse a sweep's `point` that differs from the tension's case in any other key."""
    key = found["range"]["key"]
    end = found["range"]["ends"][0]
    said = f"--tension {folder} is of another model, dimension or pair of phases"
    try:
        case, own = family.at(point | {key: end})
    except InputError:
        raise InputError(f"{said}: this one has no {key}.") from None
    theirs = _material(load_case(found["case"], {key: end} if "." in key else {}))
    ours = _material(case)
    for name in sorted(theirs | ours):
        if theirs.get(name) != ours.get(name):
            raise InputError(
                f"{said}: {name} is {theirs.get(name)} there, but {ours.get(name)} here."
            )
    digest = found.get("files", {}).get("model")
    if own is not None and digest and not is_same_digest(digest, own.digest()):
        raise InputError(f"{said}: the script's model differs.")


def classical_columns(
    folder: Path, family: Family, points: list[Summary], job: Job
) -> Callable[[float | None], Summary]:
    """Return the function from a driving force to a sweep's classical barrier and radius.

    It uses the Wulff shape in a tension's `folder`. The `points` are the settings at which it is
    wanted.
    """
    found = replace(job, folder=folder).stored(TENSION)
    if "wulff" not in found:
        raise InputError(
            f"--tension {folder} holds no Wulff shape. Run `npss tension` there first."
        )
    for point in points:
        _require_same_material(found, folder, family, point)
    return partial(classical, found["wulff"]["volume"], family.case.domain.dim)
