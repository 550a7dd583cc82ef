"""A 3D nucleus as its domains: a slab through it, with cylinders and spheres drawn as solids."""

from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import SubFigure
from scipy import ndimage
from scipy.spatial.transform import Rotation

from npss_mpi.arrays import Array
from npss_mpi.plots.fields import View

PARENT_COLOUR, NUCLEUS_COLOUR = "#a9c1d9", "#e8772e"
#: The slab's half width is this many radii of the nucleus, within this range of periods.
RADII, HALF_WIDTHS = 1.7, (2.5, 7.0)
#: It is this many periods thick.
THICKNESS = 2
#: It has this many points across its width: in a figure of its own, and in a report.
POINTS, FEW_POINTS = 200, 80
#: At most this many of the grid's points are read along each axis.
MOST_READ = 96
#: A domain is where the field has this share of its usual peak. Lower, spheres would touch.
LEVEL = 0.58
#: The slab is seen after these rotations about the picture's y and x axes, in degrees.
TILT = (24, 7)
#: The direction toward the light, in the picture's axes.
LIGHT = np.array([-0.4, 0.6, 0.7]) / np.linalg.norm([-0.4, 0.6, 0.7])


def _axes_and_period(view: View) -> tuple[Array, float]:
    """Return the slab's axes as rows, and the pattern's period.

    The first axis runs along cylinders or lamellae, and the last is normal to the slab. So the slab
    holds whole rows of cylinders, and cuts across lamellae.
    """
    peaks = view.run.array("/parent/peaks")
    if not len(peaks):
        peaks = view.run.array("/saddle/peaks")
    waves, strongest = peaks[:, :3] * peaks[:, 3:], peaks[0, :3]
    spreads, directions = np.linalg.eigh(waves.T @ waves)
    wave = strongest / np.linalg.norm(strongest)
    across = directions.T - np.outer(directions.T @ wave, wave)
    along = across[np.argmax(np.linalg.norm(across, axis=1) > 0.5)]
    along /= np.linalg.norm(along)
    is_lamellar = spreads[1] < 1e-3 * spreads[2]
    normal = np.cross(along, wave) if is_lamellar else wave
    axes = np.array([along, np.cross(normal, along), normal])
    return axes, float(2 * np.pi / np.linalg.norm(strongest))


def _sample(view: View, name: str, points: Array) -> Array:
    """Return a stored field at these offsets from the nucleus, which lie along the last axis."""
    indices = np.moveaxis(points @ np.linalg.inv(view.edges) * view.shape, -1, 0)
    reaches = np.ceil(np.abs(indices).max(axis=(1, 2, 3))).astype(int) + 2
    strides = -(-2 * reaches // MOST_READ)
    offsets = [np.arange(-r, r + s, s) for r, s in zip(reaches, strides, strict=True)]
    places = [(i + r) / s for i, r, s in zip(indices, reaches, strides, strict=True)]
    return np.asarray(ndimage.map_coordinates(view.read(name, offsets), places, mode="nearest"))


def _slab(view: View, count: int) -> tuple[Array, Array, float]:
    """Return the field and the nucleus' envelope in the slab, and its `count` points' spacing."""
    axes, period = _axes_and_period(view)
    radius = view.run.summary["saddle"]["nucleus"]["semi_axes"][0]
    half_box = np.linalg.norm(view.edges, axis=1).min() / 2
    half_width = min(np.clip(RADII * radius, *period * np.array(HALF_WIDTHS)), half_box)
    side, spacing = np.linspace(-half_width, half_width, count, retstep=True)
    depths = np.arange(-THICKNESS * period, period, spacing)
    points = np.stack(np.meshgrid(side, side, depths, indexing="ij"), axis=-1) @ axes
    field = _sample(view, "/saddle/u", points)
    field -= field.mean()
    field *= np.copysign(1, np.mean(field**3))  # the minority's domains are the solid ones

    # The slab's front lies in the gap before the row of domains that is nearest to the nucleus.
    gaps = np.where(depths > 0, field.max(axis=(0, 1)), np.inf)
    front = int(np.argmin(gaps)) + 1
    layers = slice(max(front - round(THICKNESS * period / spacing), 0), front)
    return field[..., layers], _sample(view, "/saddle/envelope", points[:, :, layers]), spacing


def _shaded(colours: Array, normals: Array, depths: Array) -> Array:
    """Return the colours under a light with a faint gloss, and paler toward the back."""
    halfway = (LIGHT + np.array([0, 0, 1])) / np.linalg.norm(LIGHT + np.array([0, 0, 1]))
    diffuse = 0.4 + 0.65 * np.maximum(normals @ LIGHT, 0)
    gloss = 0.3 * np.maximum(normals @ halfway, 0) ** 30
    lit = np.clip(colours * diffuse[:, None] + gloss[:, None], 0, 1)
    haze = 0.55 * (1 - depths[:, None])
    return np.asarray(lit + haze * (1 - lit))


def draw_domains(figure: SubFigure, view: View, points: int = POINTS) -> None:
    from skimage.measure import marching_cubes

    axes = figure.subplots()
    axes.set_axis_off()
    axes.set_title("Domains: the nucleus in orange")
    field, envelope, spacing = _slab(view, points)
    excess = field - LEVEL * np.quantile(field, 0.995)
    if not excess.max() > 0:
        return
    # The padding closes the domains that the slab's faces cut.
    padded = np.pad(excess, 1, constant_values=-excess.max())
    vertices, faces, normals, _ = marching_cubes(padded, 0.0)
    vertices -= 1

    rotation = Rotation.from_euler("yx", TILT, degrees=True).as_matrix()
    normals = normals[faces].mean(axis=1) @ rotation.T
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-12)
    corners = spacing * vertices[faces] @ rotation.T
    centres = vertices[faces].mean(axis=1)
    inside = ndimage.map_coordinates(envelope / envelope.max(), centres.T, order=1, mode="nearest")
    share = np.clip((inside[:, None] - 0.3) / 0.3, 0, 1)
    colours = (1 - share) * to_rgb(PARENT_COLOUR) + share * to_rgb(NUCLEUS_COLOUR)
    colours = _shaded(colours, normals, np.clip(centres[:, 2] / field.shape[2], 0, 1))

    # Only the faces toward the viewer are painted, from the back to the front.
    visible = np.flatnonzero(normals[:, 2] > -0.3)
    order = visible[np.argsort(corners[visible, :, 2].mean(axis=1))]
    style: dict[str, Any] = {"linewidths": 0, "antialiaseds": False, "rasterized": True}
    axes.add_collection(PolyCollection(corners[order, :, :2], facecolors=colours[order], **style))
    axes.autoscale_view()
    axes.margins(0.01)
    axes.set_aspect(1)
