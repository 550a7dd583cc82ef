"""What a case's keys must have in common, beyond each one's own range."""

from difflib import get_close_matches
from typing import Any

import numpy as np

from npss_mpi.case.building import build_box, known_phases
from npss_mpi.case.position_formula import PositionFormula
from npss_mpi.case.schema import ANY, MEANING_OF_L, Case, PhaseTable, split_file
from npss_mpi.errors import InputError
from npss_mpi.physics.capabilities import Dynamics, Potentials, require
from npss_mpi.physics.theory import Theory
from npss_mpi.spectral.engines import fast_size
from npss_mpi.structure.phases import DISORDERED, REDEFINABLE, UNIFORM, UNIFORM_NAMES, phase_names
from npss_mpi.structure.placement import UNHOLDABLE, orientations, strain, wave_pairs

#: A phase's spacing in wavelengths lies in this range, or near it.
USUAL_SPACING = (0.6, 1.6)
#: The keys of each shape of a potential, beside its strengths.
SHAPE_KEYS = {
    "spot": ("centre", "size"),
    "wall": ("centre", "size", "edge", "normal"),
    "slit": ("centre", "size", "edge", "normal"),
    "formula": ("formula",),
    "file": ("file",),
}


def suggestion(word: str, choices: list[str]) -> str:
    close = get_close_matches(word[:50], choices, 1)
    return f'Did you mean "{close[0]}"?' if close else f"The choices are {', '.join(choices)}."


def _check_length(name: str, values: list[Any] | None, *allowed: int) -> None:
    if values is not None and len(values) not in allowed:
        wanted = " or ".join(map(str, sorted(set(allowed))))
        raise InputError(f"{name} has {len(values)} entries, but needs {wanted} here.")


def _check_model(case: Case) -> None:
    name = case.model.name
    given = case.model.parameters()
    needed = case.model.kind.needed
    optional = (*case.model.kind.defaults, *case.model.kind.optional)
    optional += ("parameters",) * bool(case.potential.formula and "parameters" not in optional)
    takes = f'The model "{name}" takes {", ".join(needed + optional) or "no parameters"}.'
    for key in given:
        if key not in needed + optional:
            raise InputError(f"model.{key} belongs to another model. {takes}")
    for key in needed:
        if key not in given:
            raise InputError(f"model.{key} is missing. {takes}")
    if not case.model.is_open:
        if case.model.mu is not None:
            raise InputError('model.mu needs model.ensemble = "open": a closed system has its own.')
        for key, state in named_states(case):
            if state in UNIFORM_NAMES[1:] and state not in case.phases:
                raise InputError(
                    f'{key} = "{state}" needs model.ensemble = "open": at a fixed mean there is '
                    "only one uniform state."
                )


def _check_box(case: Case) -> None:
    domain = case.domain
    if bool(domain.L) != bool(domain.N):
        raise InputError(
            f"domain.{'N' if domain.L else 'L'} is missing. Give both L and N for a box, or "
            "neither for the infinite system."
        )
    if not case.infinite:
        _check_length("domain.L", domain.L, 1, domain.dim)
        _check_length("domain.N", domain.N, 1, domain.dim)
        return
    of_a_box = {
        "domain.angles": domain.angles,
        "transition.offset": case.transition.offset,
        "[potential]": case.potential.is_given,
        "[defect]": case.defect.kind,
        "search.site": case.search.site,
        "search.start": case.search.start,
        **{f"A file as {key}": split_file(name) for key, name in named_states(case)},
    }
    for what, value in of_a_box.items():
        if value:
            raise InputError(f"{what} needs a box. Give domain.L and domain.N.")


def _check_potential(case: Case) -> None:
    table, dim = case.potential, case.domain.dim
    given = table.model_dump(exclude={"linear", "quadratic", "shape"}, exclude_none=True)
    if table.shape is None and given:
        key = next(iter(given))
        example = key if key in SHAPE_KEYS else "spot"
        raise InputError(f'potential.{key} needs a potential.shape, such as "{example}".')
    if table.shape and table.h is None and table.m is None:
        raise InputError("potential.shape needs a strength. Give potential.h, potential.m or both.")
    own = SHAPE_KEYS[table.shape] if table.shape else ()
    for key in sorted(given.keys() - {"h", "m", *own}):
        homes = " or a ".join(shape for shape, keys in SHAPE_KEYS.items() if key in keys)
        raise InputError(f"potential.{key} belongs to a {homes}, not to a {table.shape}.")
    if table.shape in ("formula", "file") and table.shape not in given:
        raise InputError(f'potential.shape = "{table.shape}" needs potential.{table.shape}.')
    if table.formula is not None:
        PositionFormula(case)
    if table.normal == "z" and dim == 2:
        raise InputError('potential.normal = "z" needs domain.dim = 3.')
    _check_length("potential.centre", table.centre, dim)


def _check_defect(case: Case) -> None:
    table, parent = case.defect, case.transition.parent
    given = table.model_dump(exclude={"kind"}, exclude_none=True)
    if table.kind is None:
        if given:
            raise InputError(f"defect.{next(iter(given))} needs a defect.kind.")
        return
    needed = "separation" if table.kind == "dislocation-pair" else "angle"
    if list(given) != [needed]:
        raise InputError(f'defect.kind = "{table.kind}" needs defect.{needed}, and no other key.')
    if parent not in ("lam", "hex"):
        raise InputError(
            '[defect] is built into stripes or hexagons. Set transition.from = "lam" or "hex".'
        )
    _check_length("defect.separation", table.separation, 1, 2)
    if table.separation is not None and not any(table.separation):
        raise InputError("defect.separation is zero, at which the two dislocations cancel.")


def _check_waves(name: str, table: PhaseTable, dim: int) -> None:
    """Check the modes or the waves of a phase, and their amplitudes."""
    key, waves = ("modes", table.modes) if table.modes else ("waves", table.waves or [])
    amplitudes = table.amplitudes or [1.0] * len(waves)
    by_field = isinstance(amplitudes[0], list) or len(waves) == 1
    rows = [np.ravel(row) for row in amplitudes] if by_field else [amplitudes]
    for row in rows:
        if any(isinstance(entry, list) for entry in row):
            raise InputError(f"phases.{name}.amplitudes must be numbers, or rows of them.")
        _check_length(f"phases.{name}.amplitudes", list(row), len(waves))
    for wave in waves:
        _check_length(f"A {key[:-1]} in phases.{name}.{key}", wave, dim)
    scaled = np.transpose(waves) / (np.abs(waves).max() or 1)
    if len(wave_pairs(scaled.round(3)) - {(0,) * dim}) < len(waves) or not np.any(rows, 0).all():
        raise InputError(
            f"phases.{name}.{key} must list each pair of waves once, with no zero {key[:-1]} and "
            "no zero amplitude. Negatives are implied."
        )


def _check_own_phases(case: Case) -> None:
    dim = case.domain.dim
    for name, table in case.phases.items():
        if name in (*phase_names(), ANY) and name not in (UNIFORM, *REDEFINABLE):
            raise InputError(f"phases.{name} is the name of a built-in phase. Choose another.")
        if table.waves and table.cell:
            raise InputError(f"phases.{name}.waves are true wavevectors, and need no cell.")
        if not (table.waves or table.cell):
            raise InputError(f"phases.{name}.cell is missing. Add it, or give true waves instead.")
        _check_length(f"phases.{name}.cell", table.cell, 1, dim)
        forms = [form for form in (table.modes, table.waves, table.sites) if form]
        if len(forms) != 1 or (table.sites and table.amplitudes):
            raise InputError(
                f"phases.{name} needs either modes or waves, with any amplitudes, or sites."
            )
        for site in table.sites or []:
            _check_length(f"A site in phases.{name}.sites", site, dim)
        if not table.sites:
            _check_waves(name, table, dim)


def named_states(case: Case) -> list[tuple[str, str]]:
    """Return the key and the value of the parent and of each target."""
    return [("transition.from", case.transition.parent)] + [
        ("transition.to", name) for name in case.transition.targets
    ]


def named_files(case: Case) -> dict[str, tuple[str, str]]:
    """Return the path and the dataset of each field that defines the case, by its key."""
    names = [*named_states(case), *case.potential.files.items()]
    files = {key: split_file(name) for key, name in names}
    return {key: file for key, file in files.items() if file}


def files_read(case: Case) -> list[str]:
    """Return the paths of all files that a run of the case opens."""
    starts = [split_file(name) or (name, "") for name in case.search.start or []]
    return [path for path, _ in (*named_files(case).values(), *starts)]


def check_phase_name(case: Case, key: str, name: str) -> None:
    if name in UNIFORM_NAMES:
        return
    dim = case.domain.dim
    choices = phase_names(dim) + list(case.phases)
    if name in phase_names() and name not in choices:
        raise InputError(
            f'{key} = "{name}" does not exist in {dim}D. Set domain.dim = {5 - dim}, or choose '
            f"from {', '.join(choices)}."
        )
    if name not in choices and any(mark in name for mark in "./\\"):
        raise InputError(
            f"{key} = {name[-80:]!r} is no phase, and no file that can be read. A field's file "
            "ends in .h5, .hdf5, .npy, .npz, .mat or .rf, or in 2D also in .txt or .csv."
        )
    if name not in choices:
        raise InputError(f"{key} = {name[:80]!r} is no known phase. {suggestion(name, choices)}")


def checked(case: Case) -> Case:
    """Return the case with its dependent defaults filled in. Refuse it if its keys disagree."""
    dim = case.domain.dim
    domain = case.domain
    search = case.search
    _check_model(case)
    _check_box(case)
    _check_length("domain.angles", domain.angles, 2 * dim - 3)
    _check_length("transition.rotation", case.transition.rotation, 2 * dim - 3)
    _check_length("transition.offset", case.transition.offset, dim)
    _check_length("search.start", search.start, 1, 2)
    _check_length("search.site", search.site, dim)
    _check_length("run.process_grid", case.run.process_grid, 1, 2)
    _check_own_phases(case)
    _check_potential(case)
    _check_defect(case)
    states = named_states(case)
    for i, (key, name) in enumerate(states):
        if not split_file(name):
            check_phase_name(case, key, name)
        if i > bool(case.defect.kind) and name == states[i - 1][1]:
            raise InputError(f"{key} = {name!r} is the state it starts from. Name another.")
    for name in case.transition.via or []:
        check_phase_name(case, "transition.via", name)
    if ANY in case.transition.to and case.transition.to[1:]:
        raise InputError(f'transition.to = "{ANY}" stands alone, and not in a chain.')
    if case.transition.to == [ANY] and case.transition.via == []:
        raise InputError(f'transition.to = "{ANY}" needs some phases in transition.via.')
    if case.run.until == "rate" and case.rate.kT is None:
        raise InputError(
            'run.until = "rate" needs rate.kT, the temperature in the barrier\'s units.'
        )
    if search.held and not case.transition.to:
        raise InputError("search.held needs a target. Give transition.to.")
    if search.held and search.start:
        raise InputError("search.held starts from droplets of the target. Leave out search.start.")
    if case.path.spectrum and not (case.path.trace and case.path.frames >= 4):
        raise InputError("path.spectrum needs path.trace = true and path.frames of 4 or more.")
    if search.stepper != "semi-implicit" and (search.beta or search.zeta):
        raise InputError('search.beta and search.zeta need search.stepper = "semi-implicit".')
    if search.method != "hisd" and search.index:
        raise InputError('search.index needs search.method = "hisd".')
    if search.method == "string" and not case.transition.to:
        raise InputError('search.method = "string" needs a target. Give transition.to.')
    sides: dict[str, list[Any]] = {"L": domain.L, "N": domain.N}
    lengths = {key: values * dim if len(values) == 1 else values for key, values in sides.items()}
    budget = search.max_iterations or (10_000 if search.stepper == "quasi-newton" else 300_000)
    model = case.model.model_copy(
        update={
            k: v for k, v in case.model.kind.defaults.items() if k not in case.model.parameters()
        }
    )
    search = search.model_copy(update={"max_iterations": budget})
    return case.model_copy(
        update={"model": model, "domain": domain.model_copy(update=lengths), "search": search}
    )


def check_fields(case: Case, theory: Theory) -> None:
    """Refuse a list that needs an entry for each field, and has another length."""
    count = len(theory.fields)
    lists: dict[str, object] = {f"phases.{n}.mean": t.mean for n, t in case.phases.items()}
    lists |= {"rate.mobility": case.rate.mobility, "rate.dynamics": case.rate.dynamics}
    lists |= {"model.ensemble": case.model.ensemble, "model.mu": case.model.mu}
    for name, values in lists.items():
        _check_length(name, values if isinstance(values, list) else None, 1, count)
    for name, table in case.phases.items():
        if np.ndim(table.amplitudes or []) > 1:
            _check_length(f"phases.{name}.amplitudes", table.amplitudes, count)
        elif table.amplitudes and table.wave_count == 1:
            _check_length(f"phases.{name}.amplitudes", table.amplitudes, 1, count)


def check_cells(case: Case, theory: Theory) -> None:
    """Refuse a true edge that is written as `cell`, which makes a phase 2π times too large."""
    for name, table in case.phases.items():
        if table.cell is None:
            continue
        cell = theory.wavenumber * np.resize(table.cell, case.domain.dim)
        if table.sites:
            spacing = (cell.prod() / len(table.sites)) ** (1 / len(cell))
        else:
            spacing = 1 / np.linalg.norm(np.divide(table.modes or [], cell), axis=1).min()
        if theory.forms_patterns and USUAL_SPACING[0] < spacing / (2 * np.pi) < USUAL_SPACING[1]:
            raise InputError(
                f"phases.{name}.cell makes a pattern {spacing:.2g} times as long as the model's "
                f"waves, since an edge is 2*pi*cell. For true lengths, write phases.{name}.edges."
            )


def check_wavenumber(case: Case, theory: Theory) -> None:
    """Refuse a script's model that forgot its wavenumber, at which phases are laid out."""
    named = {name for _, name in named_states(case)} - {DISORDERED, UNIFORM, *case.phases}
    if not (case.model.is_scripted and named & set(phase_names())):
        return
    ours = theory.wavenumber
    best = theory.cheapest_wave()
    if best and (np.abs(np.append(theory.shells[:-1], best) / ours - 1) > UNHOLDABLE).all():
        raise InputError(
            f"The model's wavenumber is {ours:.4g}, but its symbol is least at k = {best:.4g}, "
            "where phases form. Give that as wavenumber."
        )


def check_resolution(case: Case, theory: Theory) -> None:
    """Refuse a box that is too short, or a grid too coarse, for the named phases' waves."""
    box = build_box(case.domain)
    phases = known_phases(case, theory)
    wavenumber = theory.wavenumber
    for key, name in named_states(case):
        if not any(phase.name == name for phase in phases):
            is_blind = name == DISORDERED and not case.transition.targets
            reach = np.ceil(wavenumber * box.lengths) if is_blind else np.zeros(box.dim)
        else:
            phase = orientations([p for p in phases if p.name == name], box, wavenumber)[0]
            droplet_fits = key == "transition.to" and wavenumber * box.lengths.min() >= 2
            if strain(phase, box, wavenumber) > UNHOLDABLE and not droplet_fits:
                raise InputError(
                    f"domain.L = {case.tables()['domain']['L']} is too small to hold the waves of "
                    f'{key} = "{name}". Use at least {4 / wavenumber:.3g}.'
                )
            reach = np.abs(phase.indices(box, wavenumber)).max(axis=1)
        if (3 * reach > np.array(box.shape)).any():
            raise InputError(
                f"domain.N = {case.tables()['domain']['N']} is too coarse for the wavelength of "
                f'{key} = "{name}", which is {2 * np.pi / wavenumber:.3g}. '
                f"It needs {int(3 * reach.max())} to hold it at all; use about "
                f"{fast_size(8 * wavenumber * box.lengths.max())}. {MEANING_OF_L}"
            )


def check_capabilities(case: Case, theory: Theory) -> None:
    """Refuse what the case asks for, if this kind of energy does not offer it."""
    if case.model.mu is not None and not theory.has_reservoir:
        raise InputError("A melt of one kind of chain has no reservoir. Leave out model.mu.")
    if case.potential.is_given:
        require(
            theory.smallest_system(), Potentials, "external potentials", "Leave out [potential]."
        )
    if case.rate.kT is not None:
        require(theory.smallest_system(), Dynamics, "rates", "Leave out rate.kT.")
