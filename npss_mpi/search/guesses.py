"""Where a climb starts, on the coarse level."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from npss_mpi.arrays import Array, stack
from npss_mpi.io.given_fields import open_field, read_state
from npss_mpi.io.states import open_states, unknowns_of
from npss_mpi.multilevel.basin import Basin, Material
from npss_mpi.multilevel.levels import Levels
from npss_mpi.multilevel.small_box import Nucleus
from npss_mpi.multilevel.transplant import transplant
from npss_mpi.physics.system import System
from npss_mpi.search.droplets import Droplets, Window
from npss_mpi.search.plan import Plan
from npss_mpi.solvers import lobpcg
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.solvers.search import SearchState
from npss_mpi.spectral.positions import coordinates, peak_position

#: A climb starts from this share of the critical droplet's radius, to meet the barrier from below.
BELOW_CRITICAL = 0.6
#: It has run away at this many times that droplet's height.
CEILING = 5
#: HiSD follows no guide, and a droplet with a sharp wall shrinks away under it. One whose wall is
#: this share of its radius lies largely between the phases, where the growth mode is unstable.
#: A user's radius gets this wall too, if no width is given.
WIDE_WALL = 0.5
#: A faint droplet has this share of the target's amplitude, and so lies well before the saddle.
FAINT_AMPLITUDE = 0.15
#: The weights of parent and target in the fields whose peaks are tried as sites, in turn.
SITES = ((1, 1), (1, -1), (-1, -1), (-1, 1))
#: A blind kick is this share of the parent's amplitude, which keeps it within the basin.
KICK = 0.02
#: A wave packet gets only this many iterations of the eigensolver, or it would spread out.
PACKET_BUDGET = 3
#: Two stored nuclei that differ by more than this share are not on one smooth branch.
JUMP = 0.2


def choose_site(
    basin: Basin, plan: Plan, target: Material, number: int, near: list[float] | None = None
) -> list[float]:
    """Return the site of this number, in fractions of the edges.

    The first is where both phases peak. Then come the extremes of their difference, and then random
    places. With `near`, it is within about a period of that place.
    """
    system, space = basin.levels.coarse, basin.levels.coarse.space
    if plan.settings.site is not None:
        return plan.settings.site
    if near is not None and not system.theory.forms_patterns:
        return near
    if number >= len(SITES) and near is None:
        return list(
            np.random.default_rng([plan.settings.seed, number]).random(space.box.dim).tolist()
        )
    a, b = SITES[number % len(SITES)]
    values = space.scalar.to_grid(
        space.first(space.with_mean(a * basin.parent.x + b * target.x, 0.0))
    )
    deepest, highest = space.comm.max([-values.min(initial=0.0), values.max(initial=0.0)])
    if number == 0 and deepest > 1.01 * highest:
        values = -values  # phases of negative amplitude
    if near is not None:
        squares = sum(x * x for x in coordinates(space, np.array(near)))
        values *= np.exp(-squares / system.scales.period**2)
    return list(peak_position(space, values).tolist())


def choose_window(droplets: Droplets, basin: Basin, plan: Plan, monitor: Monitor) -> Window:
    """Return the user's window, or else that of the critical droplet."""
    radius, width = plan.settings.radius, plan.settings.width
    if radius is not None:
        return Window(droplets.site, radius, width or WIDE_WALL * radius)
    return droplets.critical(basin.parent.energy, width, monitor.pulse)


def _pushed(basin: Basin, plan: Plan, change: Array, direction: Array) -> SearchState:
    """Return the parent plus `change`, or plus the user's kick along it, about to climb
    `direction`.
    """
    phases = basin.phases
    space = basin.levels.coarse.space
    settings = plan.settings
    guide = direction[None].copy()
    space.project_out(guide, phases.null)
    guide /= space.norm(guide[0])
    if settings.kick is not None:
        change = change * (settings.kick / space.norm(change))
    guided = settings.stepper == "quasi-newton" and plan.target is not None
    x = phases.parent + change
    return SearchState(x, guide.copy(), phases.null, guide if guided else guide[:0], settings.step)


def from_droplet(
    basin: Basin, plan: Plan, droplets: Droplets, window: Window, faint: bool
) -> SearchState:
    """Return a start from a droplet that is somewhat smaller, or much fainter, than critical."""
    radius = BELOW_CRITICAL * window.radius if faint else window.radius
    width = window.width
    if plan.settings.method == "hisd" and plan.settings.width is None:
        width = max(width, WIDE_WALL * radius)
    guide = droplets.change(radius, width)
    change = FAINT_AMPLITUDE * guide if faint else droplets.change(BELOW_CRITICAL * radius, width)
    state = _pushed(basin, plan, change, guide)
    if window.height is not None and plan.settings.kick is None:
        state.ceiling = basin.parent.energy + CEILING * abs(window.height)
    return state


def from_kick(basin: Basin, plan: Plan, number: int, monitor: Monitor) -> SearchState:
    """Return a start along the softest positive mode, as in the paper.

    Every second attempt takes a soft wave packet instead.
    """
    phases, system = basin.phases, basin.levels.coarse
    space = system.space
    scales = system.scales
    seed = 1000 * plan.settings.seed + number
    noise = system.soft_noise(seed, system.typical_curvature)
    packet = number % 2
    if packet:
        site = np.random.default_rng(seed).random(space.box.dim).tolist()
        droplets = Droplets(system, 0 * noise, noise, site)
        noise = droplets.change(scales.period, scales.period)
    budget = PACKET_BUDGET if packet else lobpcg.BUDGET
    _, mode = lobpcg.lowest_mode(system, phases.parent, [noise], phases.null, monitor.pulse, budget)
    # A uniform parent has no amplitude: take that at which f″ has changed by a typical curvature.
    softness = system.typical_curvature / scales.curvature
    kick = KICK * (space.modulation(phases.parent) or scales.amplitude * np.sqrt(softness))
    state = _pushed(basin, plan, kick * mode, mode)
    depth = abs(phases.energy - system.value(space.zeros()))
    state.ceiling = phases.energy + max(depth, scales.energy * softness**2)
    return state


def widen(state: SearchState, system: System, index: int | None, seed: int) -> None:
    """Make the state HiSD's start: the nullspace is climbed too, rather than avoided."""
    space = system.space
    count = index or len(state.null) + 1
    noise = [system.soft_noise(seed + i) for i in range(count - len(state.null) - 1)]
    state.modes = space.orthonormal(stack([state.modes, state.null, *noise], space.size))[:count]
    state.null = state.guide = space.no_vectors()


def from_nucleus(basin: Basin, plan: Plan, nucleus: Nucleus) -> SearchState:
    """Return a start from the parent with a nucleus that was found elsewhere."""
    system = basin.levels.coarse
    change, mode = map(system.constrain, nucleus)
    modes = system.space.orthonormal(mode[None])
    return SearchState.near_saddle(basin.parent.x + change, modes, plan.settings.step)


def _read_nucleus(levels: Levels, path: str) -> Nucleus:
    """Return a stored run's nucleus and growth mode, on this box's coarse level."""
    space, coarse = levels.fine.space, levels.coarse.space

    def placing() -> tuple[Array, Array, tuple[int, ...]]:
        with open_states(Path(path)) as file:
            return file.attrs["edges"], file["/saddle/centre"][()], file["/saddle/u"].shape

    edges, centre, shape = space.comm.decide(placing)
    stretch = 2 * np.pi * space.box.lengths / np.linalg.norm(edges, axis=1)

    def planes(dataset: str, wanted: Array) -> Iterator[Array]:
        with open_field(path, dataset) as source:
            whole = [slice(0, n) for n in source.shape[1:]]
            yield from (source.block((slice(i, i + 1), *whole), path)[0] for i in wanted)

    def carried(name: str) -> Array:
        if np.allclose(stretch, 1):
            return levels.down(read_state(path, name, levels.fine))
        fields = [partial(planes, dataset) for dataset in unknowns_of(name, levels.fine)]
        moved = transplant(fields, shape, stretch, centre, coarse, space.comm.agree)
        return np.linalg.solve(levels.fine.theory.mixing, coarse.parts(moved)).ravel()

    saddle, parent, mode = map(carried, ("/saddle/u", "/parent/u", "/saddle/mode"))
    return saddle - parent, mode


def stored_nucleus(levels: Levels, paths: list[str]) -> Nucleus:
    """Return the last run's nucleus; or with two runs, their extrapolation by one step."""
    space = levels.coarse.space
    nuclei = [_read_nucleus(levels, path) for path in paths]
    change, mode = nuclei[-1]
    step = change - nuclei[0][0]
    return change + step if space.norm(step) < JUMP * space.norm(change) else change, mode
