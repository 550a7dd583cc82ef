"""Strings in a basin: how they start, when they have settled, and where their top is."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from npss_mpi.arrays import Array
from npss_mpi.errors import Failure
from npss_mpi.multilevel.basin import Basin
from npss_mpi.multilevel.image_groups import ImageGroups, group_count
from npss_mpi.parallel.memory import shortage
from npss_mpi.search.droplets import LEAST_RADIUS, Droplets, Window
from npss_mpi.solvers.lbfgs import ENERGY_NOISE
from npss_mpi.solvers.monitor import Monitor
from npss_mpi.solvers.polyline import Profile, point_at, profile
from npss_mpi.solvers.search import SearchState
from npss_mpi.solvers.string import FIRST_ERROR, RAW_ITERATIONS, String, StringSolver, end_of
from npss_mpi.spectral.vectors import gram_schmidt
from npss_mpi.structure.nucleus import measure

#: A first string has this many images.
IMAGES = 14
#: One that cuts corners, or follows one that was lost, has this many times as many.
REFINEMENT = 1.4
#: None has more than this many, which bounds the memory.
MOST_IMAGES = 36
#: The most vectors that strings hold: two sets of images, one's momenta, and one in being spaced.
VECTORS = 4 * MOST_IMAGES
#: A string cuts corners if its segments rise by over this share above its images.
CORNERS = 0.03
#: The metric's shift is at least this share of the greatest local curvature, for stability.
STIFFEST = 0.35
#: If fewer droplets than this span the barrier, as next to a spinodal, they are made smaller.
FEWEST_DROPLETS = 4
#: The wall of a string's first droplets is this many periods wide, which is about a crystal's.
WALL = 0.4
#: A string's top swings with its momentum, and so is averaged over this many steps.
STRETCH = 10
#: It has settled once that average falls by under this share from one such stretch to the next.
SETTLED = 3e-3
#: It has not while its top still swings by this share, as it does after the raw droplets' fall.
SWING = 0.08
#: It gets at most this many steps at a time, since only its top's place is wanted.
LONGEST_STRING = 250
#: Two tops that agree to this share are those of one path.
AGREEMENT = 0.01
#: A whole path ends this share of its top below the parent, or else in the product itself.
END_DEPTH = 0.25
#: Stage II's trust radius at the top is this many spacings of the images, so that it stays near.
TOP_TRUST = 0.3
#: A finer string spans this many images on each side of the top.
ZOOM_REACH = 2
#: A push off a ridge fades over this share of the top's distance from the parent.
PUSH_REACH = 0.4
#: While a path is still sought, its profile may come from gradients this many scales off.
PROFILE_ERROR = 2e-4


def image_count(strings_lost: int) -> int:
    return min(round(IMAGES * REFINEMENT**strings_lost), MOST_IMAGES)


def require_memory(basin: Basin) -> None:
    space = basin.levels.coarse.space
    short = shortage(space.comm, 8 * VECTORS * float(space.comm.max(space.size)))
    if short:
        raise Failure(
            "out_of_memory",
            f"The string that this transition calls for {short} Resume on more nodes.",
        )


def growing(
    basin: Basin,
    droplets: Droplets,
    start: Array,
    radii: tuple[float, float],
    width: float,
    deepest: float = 0.0,
) -> list[Array]:
    """Return `start` with ever larger droplets, until one is well below the parent or fills the
    box.
    """
    system = basin.levels.coarse
    images = []
    heights = [0.0]
    for radius in radii[0] + (radii[1] - radii[0]) * np.linspace(0, 1, 2 * IMAGES + 1)[1:] ** 1.5:
        images.append(start + droplets.change(radius, width))
        system.allow_error(FIRST_ERROR * system.scales.gradient)
        heights.append(system.value(images[-1]) - basin.parent.energy)
        if end_of(heights, 0.0, deepest):
            break
    if len(images) < FEWEST_DROPLETS and radius - radii[0] > LEAST_RADIUS * width:
        smaller = radii[0], radii[0] + 2 * (radius - radii[0])
        return growing(basin, droplets, start, smaller, width, deepest)
    return images


def from_droplets(
    basin: Basin, droplets: Droplets, window: Window | None, count: int, deepest: float
) -> String:
    """Return a string of growing droplets.

    They get the `window`'s wall if that has shown the nucleus to be faint and wide.
    """
    parent = basin.parent.x
    wall = WALL * basin.levels.coarse.scales.period
    if window is not None and window.radius < window.width:
        wall = max(wall, window.width)
    images = growing(basin, droplets, parent, (0, droplets.reach + wall), wall, deepest)
    has_fixed_end = basin.levels.coarse.value(images[-1]) - basin.parent.energy < deepest < 0
    return String([parent, *images], not has_fixed_end, count, deepest=deepest)


def filling(basin: Basin, x: Array, target: Array) -> list[Array]:
    """Return images with ever more of the target around its drop in `x`, while that gains."""
    system = basin.levels.coarse
    wall = WALL * basin.levels.coarse.scales.period
    shape = measure(system, x - basin.parent.x)
    droplets = Droplets(system, x, target, shape.centre)
    radii = np.linspace(shape.radius, droplets.reach + 3 * wall, IMAGES)
    images = [x, *(x + droplets.change(radius, wall) for radius in radii)]
    return images[1 : 1 + int(np.argmin([system.value(image) for image in images]))]


def through_state(basin: Basin, x: Array, target: Array, count: int) -> String:
    """Return a string with ever more of the nucleus in `x`, and then of the target around it."""
    system, parent = basin.levels.coarse, basin.parent.x
    shape = measure(system, x - parent)
    wall = WALL * system.scales.period
    inner = Droplets(system, parent, x, shape.centre, wobble=0)
    images = [
        parent + inner.change(radius, wall)
        for radius in np.linspace(0, shape.radius, count // 2)[1:]
    ]
    return grown_on(basin, [parent, *images, x], target, count)


def grown_on(basin: Basin, images: list[Array], target: Array, count: int) -> String:
    """Return a string of these images, and then ever more of the target around the last nucleus."""
    system = basin.levels.coarse
    x = images[-1]
    shape = measure(system, x - basin.parent.x)
    wall = WALL * system.scales.period
    outer = Droplets(system, x, target, shape.centre, wobble=0)
    later = growing(basin, outer, x, (shape.radius / 2, outer.reach + wall), wall)
    return String([*images, *later], True, count)


def pushed(basin: Basin, string: String, top: Array, push: Array) -> String:
    """Return the string with its images near the `top` moved by about this vector.

    A string over a saddle of index 2 lies on a ridge, and its symmetry may hold it there.
    """
    space = basin.levels.coarse.space
    reach = PUSH_REACH * space.norm(top - basin.parent.x)
    first, *inner, last = string.images
    moved = [x + np.exp(-((space.norm(x - top) / reach) ** 2)) * push for x in inner]
    return replace(string, images=[first, *moved, last], heights=[], tops=[])


def solver(basin: Basin, string: String) -> StringSolver:
    """Return the string's solver, whose metric is D + σ.

    σ comes from the curvatures at both ends, and in the phase that the string grows into.
    """
    system = basin.levels.coarse
    null = basin.phases.null
    target = basin.phases.target
    space = system.space
    ends = [string.images[0], string.images[-1]]
    shifts = [system.mean_curvature(x) for x in ends]
    ends += [target.x] if target else []
    shifts += [STIFFEST * system.curvature_range(x)[1] for x in ends]
    metric = system.stiffness() + max(shifts)
    if len(null):
        gram = space.gram(null, null * metric)
        null = space.comm.decide(lambda: gram_schmidt(gram, 1e-6)) @ null
    spaces = basin.levels.spaces
    count = group_count(space.box.shape, space.comm.size, string.count - 1)
    groups = ImageGroups(system, spaces.on_groups(space, count)) if spaces and count > 1 else None
    return StringSolver(system, string, basin.parent.energy, metric, null, groups)


def settled(string: String) -> bool:
    """Return whether the string's top has stopped falling, or it has had its share of steps."""
    count = len(string.tops)
    if count < 2 * STRETCH or count >= LONGEST_STRING:
        return count >= LONGEST_STRING
    if string.free_end and string.heights[-1] >= 0 and count < 3 * RAW_ITERATIONS:
        return False
    before, recent = np.reshape(string.tops[-2 * STRETCH :], (2, STRETCH)).mean(axis=1)
    steady = np.ptp(string.tops[-2 * STRETCH :]) < SWING * abs(recent)
    return bool(steady and before - recent < SETTLED * abs(recent))


def enough_strings(tops: list[float], counts: tuple[int, int]) -> bool:
    """Return whether these tops suffice. That of a string which found no path is infinite.

    `counts` are the fewest and the most strings.
    """
    fewest, most = counts
    lowest = sorted(tops)
    if len(tops) < fewest:
        return False
    return len(tops) >= most or lowest[1] <= (1 + AGREEMENT) * lowest[0]


def relax_string(
    basin: Basin,
    string: String,
    monitor: Monitor,
    spend: Callable[[], object],
    enough: Callable[[], bool] = lambda: False,
) -> None:
    """Step until it has settled or is `enough`. `spend` is called before each iteration."""
    stepper = None
    while not (settled(string) or enough()):
        spend()
        stepper = stepper or solver(basin, string)
        stepper.step()
        if len(string.tops) % (2 * STRETCH) == 0 and len(string.tops) > RAW_ITERATIONS:
            found = profile_of(basin, string.images, Monitor(), FIRST_ERROR)
            if found.top > (1 + CORNERS) * max(found.of_images()):
                string.count = max(string.count, min(round(REFINEMENT * string.count), MOST_IMAGES))
        monitor.record("string", basin.parent.energy + string.tops[-1])


def profile_of(
    basin: Basin, images: list[Array], monitor: Monitor, error: float = PROFILE_ERROR
) -> Profile:
    system = basin.levels.coarse
    system.allow_error(error * system.scales.gradient)
    return profile(system, images, basin.parent.energy, monitor.pulse)


def top_of_whole(basin: Basin, string: String, monitor: Monitor) -> float:
    """Return the string's top, or infinity unless it rises and then ends below the parent."""
    found = profile_of(basin, string.images, monitor)
    noise = ENERGY_NOISE * (abs(basin.parent.energy) + found.top)
    return found.top if found.top_place and found.heights[-1] < -noise else np.inf


def is_whole(string: String, found: Profile) -> bool:
    """Return whether the string of this profile goes as deep as a reported path must."""
    return found.heights[-1] <= min(-END_DEPTH * found.top, string.deepest)


def spacing_at(basin: Basin, images: list[Array], place: float) -> float:
    """Return the distance between the two images around this place."""
    i = min(int(place), len(images) - 2)
    return basin.levels.coarse.space.norm(images[i + 1] - images[i])


def start_at(basin: Basin, images: list[Array], place: float) -> SearchState:
    """Return a start for Stage II at this place on the string, along its tangent."""
    space = basin.levels.coarse.space
    x = point_at(images, place)
    ahead = min(place + 0.5, len(images) - 1)
    behind = max(place - 0.5, 0)
    modes = space.orthonormal((point_at(images, ahead) - point_at(images, behind))[None])
    trust = TOP_TRUST * spacing_at(basin, images, place) / space.norm(x - basin.phases.parent)
    return SearchState.near_saddle(x, modes, trust)


def refined(basin: Basin, string: String, monitor: Monitor, spend: Callable[[], object]) -> String:
    """Return the string, with a finer one relaxed between images on either side of its top.

    If it is far below the parent by then, the finer one has a free end: a fixed one would draw all
    its images down the slope.
    """
    found = profile_of(basin, string.images, monitor)
    top = round(found.top_place)
    heights = found.of_images()
    first = max(top - ZOOM_REACH, 0)
    last = min(top + ZOOM_REACH, len(string.images) - 1)
    deep = [i for i in range(1, last + 1) if heights[i] < -found.top and i > found.top_place]
    free = bool(deep) and not first
    last = deep[0] if free else last
    part = String(string.images[first : last + 1], free, IMAGES)
    relax_string(basin, part, monitor, spend)
    images = [*string.images[:first], *part.images, *string.images[last if free else last + 1 :]]
    return String(images, string.free_end, min(len(images), MOST_IMAGES), deepest=string.deepest)
