"""Panels of fields. Only a plane, or a thinned copy, of a stored grid is ever read."""

from functools import cached_property
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.colors import LightSource, LogNorm
from matplotlib.figure import SubFigure
from matplotlib.transforms import Affine2D
from scipy import ndimage
from scipy.linalg import block_diag

from npss_mpi.arrays import Array
from npss_mpi.case.building import build_box
from npss_mpi.case.schema import Domain
from npss_mpi.io.stored import Stored

#: A wider plane of a lattice is cropped about the nucleus, or its lattice would be a blur.
WIDEST = 360
#: The envelope is smooth, and is thinned to this many points along each axis.
SMOOTH = {2: 400, 3: 80}
#: A potential is outlined if it has at most this many separate parts.
MOST_OUTLINES = 4
AXES = "xyz"
TITLES = {"parent": "Parent", "saddle": "Critical nucleus", "product": "Product"}


def _is_everywhere(strength: Array) -> bool:
    """Return whether a potential has many separate parts, as a guiding pattern has."""
    is_strong = strength > strength.max() / 2
    return bool(is_strong.all() or ndimage.label(is_strong)[1] > MOST_OUTLINES)


class View:
    """A run's grid, seen with the nucleus in the middle wherever in the periodic box it sits."""

    def __init__(self, run: Stored) -> None:
        self.run = run
        self.names = run.fields()
        boxes = run.summary.get("limit", {}).get("boxes", [])
        sides = {key: box[key] for box in boxes[-1:] for key in "LN"}
        box = build_box(Domain.model_validate(run.summary["case"]["domain"] | sides))
        #: The fields' names. The first is also in each state's dataset u.
        self.fields = run.summary.get("fields", ["u"])
        self.shape = np.array(box.shape)
        self.edges = 2 * np.pi * box.edges
        self.dim = box.dim
        centre = run.summary.get("saddle", {}).get("nucleus", {}).get("centre", [0.5] * self.dim)
        self.centre = np.rint(np.array(centre) * self.shape).astype(int) % self.shape

    def read(self, name: str, offsets: list[Array]) -> Array:
        """Return the values at these offsets from the centre, in at most two slices per axis."""
        axes = [(c + o) % n for c, o, n in zip(self.centre, offsets, self.shape, strict=True)]
        runs = [np.split(axis, np.flatnonzero(np.diff(axis) < 0) + 1) for axis in axes]

        def gather(region: tuple[slice, ...]) -> Any:
            if len(region) == self.dim:
                return self.run.array(name, region)
            steps = [
                slice(r[0], r[-1] + 1, r[1] - r[0] if len(r) > 1 else 1) for r in runs[len(region)]
            ]
            return [gather((*region, step)) for step in steps]

        return np.block(gather(()))

    def offsets(self, axis: int, smooth: bool) -> Array:
        n = self.shape[axis]
        if smooth:
            return np.arange(-(n // 2), (n + 1) // 2, -(-n // SMOOTH[self.dim]))
        return np.arange(min(n, WIDEST)) - min(n, WIDEST) // 2

    def show(self, axes: Any, name: str, plane: tuple[int, int] = (0, 1), **style: Any) -> Any:
        """Draw the plane through the nucleus that is spanned by two of the box's edges."""
        smooth = name.endswith("envelope")
        offsets = [
            self.offsets(i, smooth) if i in plane else np.zeros(1, int) for i in range(self.dim)
        ]
        values = self.read(name, offsets).reshape([len(offsets[i]) for i in plane])
        steps = self.edges[list(plane)] / self.shape[list(plane), None]
        basis = np.linalg.cholesky(steps @ steps.T)
        bounds = [
            (o[0] - (o[1] - o[0]) / 2, o[-1] + (o[1] - o[0]) / 2)
            for o in (offsets[i] for i in plane)
        ]
        shear = Affine2D(block_diag(basis.T, 1)) + axes.transData
        image = axes.imshow(
            values.T,
            origin="lower",
            extent=np.ravel(bounds),
            transform=shear,
            interpolation="lanczos",
            **style,
        )
        for part, line in (("/potential/linear", "-"), ("/potential/quadratic", "--")):
            if part in self.potentials and not name.startswith("/potential/"):
                strength = np.abs(self.read(part, offsets)).reshape(values.shape).T
                # The outline of a pattern that covers the box would hide all else.
                if strength.any() and not _is_everywhere(strength):
                    places = (offsets[i] for i in plane)
                    level = [strength.max() / 2]
                    outline = {"colors": "#1e8449", "linestyles": line, "linewidths": 0.6}
                    axes.contour(*places, strength, level, transform=shear, **outline)
        corners = np.array([(x, y) for x in bounds[0] for y in bounds[1]]) @ basis
        low = corners.min(axis=0)
        high = corners.max(axis=0)
        axes.set(
            xlim=(low[0], high[0]),
            ylim=(low[1], high[1]),
            xlabel=AXES[plane[0]],
            ylabel=AXES[plane[1]],
        )
        return image

    @cached_property
    def potentials(self) -> list[str]:
        """The datasets of the potential that are not zero."""
        thinned = [self.offsets(axis, True) for axis in range(self.dim)]
        stored = [name for name in self.names if name.startswith("/potential/")]
        return [name for name in stored if self.read(name, thinned).any()] or stored[:1]

    def states(self) -> list[str]:
        return [state for state in TITLES if f"/{state}/u" in self.names]


def _outside_potential(view: View, image: Any) -> Array:
    """Return an image's values, without those within a potential, which may dwarf the rest."""
    values = np.asarray(image.get_array())
    offsets = [view.offsets(i, False) if i < 2 else np.zeros(1, int) for i in range(view.dim)]
    outside = np.ones(values.shape, bool)
    for part in view.potentials:
        strength = np.abs(view.read(part, offsets)).reshape(values.T.shape).T
        outside &= strength <= 0.1 * strength.max()
    return np.asarray(values[outside] if outside.mean() > 0.2 else values.ravel())


def _title(run: Stored, state: str) -> str:
    entry = run.summary.get(state, {})
    name = entry.get("name") or entry.get("phase")
    return fill(f"{TITLES[state]}: {name}", 34) if name else TITLES[state]


def draw_states(figure: SubFigure, view: View, field: str | None = None) -> None:
    """Draw the first field in colours of both signs, or any other `field` over its own range."""
    states = view.states()
    leaf = f"fields/{field}" if field else "u"
    row = figure.subplots(1, len(states), squeeze=False)[0]
    cmap = "viridis" if field else "RdBu_r"
    images = [view.show(ax, f"/{s}/{leaf}", cmap=cmap) for ax, s in zip(row, states, strict=True)]
    values = np.concatenate([_outside_potential(view, image) for image in images])
    low = values.min()
    high = values.max()
    limit = max(-low, high) or 1.0
    for axes, image, state in zip(row, images, states, strict=True):
        image.set_clim((low, high) if field and low < high else (-limit, limit))
        axes.set_title(_title(view.run, state))
    figure.colorbar(images[-1], ax=row, label=field or view.fields[0], shrink=0.8)


def draw_slices(figure: SubFigure, view: View) -> None:
    row = figure.subplots(1, 3)
    limit = np.abs(view.read("/saddle/u", [view.offsets(i, True) for i in range(3)])).max()
    for axes, plane in zip(row, ((0, 1), (0, 2), (1, 2)), strict=True):
        image = view.show(axes, "/saddle/u", plane, cmap="RdBu_r", vmin=-limit, vmax=limit)
    row[1].set_title("Slices through the nucleus")
    figure.colorbar(image, ax=row, label="$u$", shrink=0.8)


def draw_envelope(figure: SubFigure, view: View) -> None:
    axes = figure.subplots()
    image = view.show(axes, "/saddle/envelope", cmap="magma", vmin=0)
    axes.set_title("Nucleus without its lattice")
    figure.colorbar(image, label=r"local r.m.s. of $u - u_\mathrm{parent}$", shrink=0.8)


def draw_potential(figure: SubFigure, view: View) -> None:
    """Draw h(x) and m(x). The other panels have their outline, at half their strength."""
    row = figure.subplots(1, len(view.potentials), squeeze=False)[0]
    for axes, name in zip(row, view.potentials, strict=True):
        image = view.show(axes, name, cmap="PRGn")
        limit = np.abs(image.get_array()).max() or 1.0
        image.set_clim(-limit, limit)
        axes.set_title("Potential h(x)" if name.endswith("linear") else "Potential m(x)")
        figure.colorbar(image, ax=axes, shrink=0.8)


def draw_change(figure: SubFigure, view: View) -> None:
    """Draw the saddle less the parent, which shows a nucleus that a potential or a defect hides."""
    axes = figure.subplots()
    parent = view.show(axes, "/parent/u")
    image = view.show(axes, "/saddle/u", cmap="RdBu_r")
    change = image.get_array() - parent.get_array()
    parent.remove()
    limit = np.abs(change).max() or 1.0
    image.set(data=change, clim=(-limit, limit))
    axes.set_title("Nucleus less the parent")
    figure.colorbar(image, label=r"$u - u_\mathrm{parent}$", shrink=0.8)


def draw_isosurface(figure: SubFigure, view: View) -> None:
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection
    from skimage.measure import marching_cubes

    offsets = [view.offsets(axis, True) for axis in range(3)]
    values = view.read("/saddle/envelope", offsets)
    level = values.max() / 2
    if values.min() > level:  # the nucleus fills the box
        level += values.min() / 2
    axes = figure.add_subplot(projection="3d")
    axes.set_title("Nucleus at half its amplitude")
    if not values.min() < level < values.max():
        return
    points, faces, *_ = marching_cubes(values, level)
    points = (
        (points * [o[1] - o[0] for o in offsets] + [o[0] for o in offsets])
        / view.shape
        @ view.edges
    )
    light = LightSource(150, 45)
    surface = Poly3DCollection(
        points[faces[:, ::-1]],
        facecolors="#e08a4a",
        shade=True,
        lightsource=light,
        antialiased=False,
    )
    axes.add_collection3d(surface)
    reach = 1.15 * np.abs(points).max()
    axes.set(**{f"{a}lim": (-reach, reach) for a in AXES}, **{f"{a}label": a for a in AXES})
    axes.set_box_aspect((1, 1, 1), zoom=0.88)
    axes.locator_params(nbins=4)


def draw_diffraction(figure: SubFigure, view: View) -> None:
    """Draw the strongest waves; in 3D as seen along z."""
    tables = {state: view.run.array(f"/{state}/peaks") for state in view.states()}
    top = max(table[:, -1].max(initial=0.0) for table in tables.values()) or 1.0
    shown = {state: table[table[:, -1] > 1e-4 * top][::-1] for state, table in tables.items()}
    reach = 1.08 * max(
        np.abs(t[t[:, -1] > 3e-3 * top, :2]).max(initial=1.0) for t in shown.values()
    )
    row = figure.subplots(1, len(shown), squeeze=False)[0]
    for axes, (state, table) in zip(row, shown.items(), strict=True):
        waves, size = np.repeat(table[:, :2], 2, axis=0), np.repeat(table[:, -1], 2)
        waves[1::2] *= -1
        dots = axes.scatter(
            *waves.T,
            s=1 + 45 * (size / top) ** 0.7,
            c=size,
            norm=LogNorm(1e-4 * top, top),
            cmap="magma_r",
            linewidths=0,
        )
        axes.set(
            xlim=(-reach, reach), ylim=(-reach, reach), xlabel="$k_x$", ylabel="$k_y$", aspect=1
        )
        axes.set_title(_title(view.run, state))
    figure.colorbar(dots, ax=row, label=r"$|\hat u(k)|$", shrink=0.8)
