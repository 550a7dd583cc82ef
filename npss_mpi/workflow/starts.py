"""Where each attempt at a search starts, on the coarse level."""

from functools import partial
from pathlib import Path

import numpy as np

from npss_mpi.arrays import Array, stack
from npss_mpi.case.schema import Case, split_file
from npss_mpi.io.states import open_states, read_field
from npss_mpi.models.landau import Landau
from npss_mpi.models.placement import peak_position
from npss_mpi.models.transplant import transplant
from npss_mpi.solvers.edge import track_edge
from npss_mpi.solvers.lobpcg import Lobpcg
from npss_mpi.solvers.minimise import minimise
from npss_mpi.solvers.search import SearchState
from npss_mpi.solvers.seed import Droplets
from npss_mpi.workflow.ends import descends_home
from npss_mpi.workflow.ledger import Field, Landmarks, Ledger
from npss_mpi.workflow.levels import Levels
from npss_mpi.workflow.monitor import Monitor
from npss_mpi.workflow.placing import first_guess

#: The first attempt starts from this share of the critical droplet's radius. Later ones climb all
#: the way, from this share of a droplet's amplitude.
FIRST_RADIUS = 0.6
LATER_AMPLITUDE = 0.15
#: These attempts, counted from 0, track the basin's edge instead.
EDGE_ATTEMPTS = (2, 5, 7)
#: A candidate tries this many sites before the target is turned.
SITES = 4
#: Two stored nuclei that differ by more than this share are not on one smooth branch.
JUMP = 0.2


def _site(energy: Landau, parent: Array, target: Array, number: int, seed: int) -> Array:
    """First where both phases peak, then the extremes of their difference, then anywhere."""
    space = energy.space
    if number >= SITES:
        return np.random.default_rng([seed, number]).uniform(size=space.box.dim)
    a, b = ((1, 1), (1, -1), (-1, -1), (-1, 1))[number]
    values = space.to_grid(a * parent + b * target)
    if number == 0 and space.team.max(-values.min()) > 1.01 * space.team.max(values.max()):
        values = -values  # phases of negative amplitude
    return peak_position(space, values)


def _target(case: Case, ledger: Ledger, turn: int) -> Array:
    marks, energy = ledger.get("landmarks", Landmarks), ledger.levels.coarse
    name = case.transition.to[0]
    if not turn or split_file(name):
        return np.asarray(marks.target[0])
    return minimise(energy, first_guess(case, energy, name, marks.parent, turn), 1e-6).x


def pushed(
    case: Case, ledger: Ledger, change: Array, direction: Array, caution: float
) -> SearchState:
    """The parent plus `change`, or plus the user's kick along it, about to climb `direction`."""
    marks, space = ledger.get("landmarks", Landmarks), ledger.levels.coarse.space
    guide = direction[None].copy()
    space.project_out(guide, marks.null)
    guide /= space.norm(guide[0])
    if case.search.kick is not None:
        change = change * (case.search.kick / space.norm(change))
    guided = case.search.stepper == "quasi-newton" and bool(case.transition.to)
    trust = case.search.step * caution
    return SearchState(marks.parent + change, guide.copy(), marks.null, guide[: int(guided)], trust)


def _on_edge(
    case: Case, ledger: Ledger, monitor: Monitor, droplet: Array, seed: int
) -> SearchState | None:
    """A start on the rim of the parent's basin, toward a droplet whose symmetry is broken."""
    marks, energy = ledger.get("landmarks", Landmarks), ledger.levels.coarse
    space, noise = energy.space, energy.soft_noise(case.search.seed + seed, energy.scale)
    ray = droplet + 0.1 * space.norm(droplet) / space.norm(noise) * noise

    def returns(x: Array) -> bool:
        return descends_home(ledger, monitor, Field(x.copy()), x, None)

    found = track_edge(energy, marks.parent, ray, returns)
    if found is None:
        return None
    modes = space.orthonormal((found - marks.parent)[None])
    return SearchState.near_saddle(found, modes, case.search.step / 3)


def toward_target(
    case: Case, ledger: Ledger, monitor: Monitor, candidate: int, attempt: int, size: float
) -> SearchState:
    """A droplet somewhat under the critical size, so that the first barrier is met from below.

    `size` scales its window, by what went wrong in the earlier attempts.
    """
    marks, energy, search = ledger.get("landmarks", Landmarks), ledger.levels.coarse, case.search
    turn, number = divmod(candidate, SITES)
    target = _target(case, ledger, turn)
    site = _site(energy, marks.parent, target, number + attempt // 2, search.seed)
    droplets = Droplets(
        energy, marks.parent, target, site if search.site is None else np.array(search.site)
    )
    if search.radius is None:
        found = droplets.critical(search.width, monitor.pulse)
        radius, width = found.radius, found.width
        ceiling = found.energy + 4 * abs(found.energy - marks.energy)
    else:
        radius, width, ceiling = search.radius, search.width or search.radius / 2, None
    ledger.results["search"]["window"] = {
        "site": droplets.site.tolist(),
        "radius": radius,
        "width": width,
    }
    guide = droplets.change(size * radius, width * max(size, 1.0))
    if attempt in EDGE_ATTEMPTS and (
        state := _on_edge(case, ledger, monitor, droplets.change(1.3 * radius, width), attempt)
    ):
        return state
    change = LATER_AMPLITUDE * guide if attempt else droplets.change(FIRST_RADIUS * radius, width)
    state = pushed(case, ledger, change, guide, 1.0 if attempt < 3 else 0.5)
    state.ceiling = ceiling if search.kick is None else None
    return state


def blind(case: Case, ledger: Ledger, monitor: Monitor, number: int) -> SearchState:
    """A kick along the softest positive mode. Later tries start from a soft wave packet instead."""
    marks, energy = ledger.get("landmarks", Landmarks), ledger.levels.coarse
    space, seed = energy.space, 1000 * case.search.seed + number
    noise = energy.soft_noise(seed, energy.scale)
    if number % 2:
        site = np.random.default_rng(seed).uniform(size=space.box.dim)
        period = 2 * np.pi / energy.model.wavenumber
        noise = Droplets(energy, 0 * noise, noise, site).change(period, period)
    solver = Lobpcg(energy, energy.hessian(marks.parent), [noise], marks.null)
    solver.converge(lambda values: 0.05 * np.abs(values), 3 if number % 2 else 300, monitor.pulse)
    mode = solver.vectors[0]
    kick = 0.02 * (space.norm(marks.parent) or np.sqrt(energy.scale))
    state = pushed(case, ledger, kick * mode, mode, 1.0)
    state.ceiling = marks.energy + max(abs(marks.energy), energy.scale**2)
    return state


def widen(state: SearchState, energy: Landau, index: int | None, seed: int) -> None:
    """Make it HiSD's start: the nullspace is climbed too, rather than avoided."""
    space, count = energy.space, index or len(state.null) + 1
    noise = [energy.soft_noise(seed + i) for i in range(count - len(state.null) - 1)]
    state.modes = space.orthonormal(stack([state.modes, state.null, *noise], space.size))[:count]
    state.null = state.guide = space.no_vectors()


def _stored_nucleus(levels: Levels, path: str) -> tuple[Array, Array]:
    """Another run's saddle less its parent, and its mode."""
    space, names = levels.fine.space, ("/saddle/u", "/parent/u", "/saddle/mode")
    with open_states(Path(path)) as file:
        stretch = 2 * np.pi * space.box.lengths / np.linalg.norm(file.attrs["edges"], axis=1)
        centre = file["/saddle/centre"][()]

        def carried(name: str) -> Array:
            if np.allclose(stretch, 1):
                return levels.down(read_field(path, name, space))
            planes = partial(map, file[name].__getitem__)
            return transplant(planes, file[name].shape, stretch, centre, levels.coarse.space)

        saddle, parent, mode = map(carried, names)
    return saddle - parent, mode


def from_nucleus(case: Case, ledger: Ledger, change: Array, mode: Array) -> SearchState:
    """The parent with a nucleus that was found elsewhere."""
    space, parent = ledger.levels.coarse.space, ledger.get("landmarks", Landmarks).parent
    return SearchState.near_saddle(parent + change, space.orthonormal(mode[None]), case.search.step)


def from_stored(case: Case, ledger: Ledger, paths: list[str]) -> SearchState:
    """The last run's nucleus in this run's parent; with two runs, one equal step further."""
    space = ledger.levels.coarse.space
    nuclei = [_stored_nucleus(ledger.levels, path) for path in paths]
    (change, mode), step = nuclei[-1], nuclei[-1][0] - nuclei[0][0]
    if space.norm(step) < JUMP * space.norm(change):
        change = change + step
    return from_nucleus(case, ledger, change, mode)
