"""The path from the parent to the product, frame by frame."""

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure

from npss_mpi.errors import InputError
from npss_mpi.io.atomic import replacing
from npss_mpi.io.stored import Stored
from npss_mpi.plots.curves import plot_path
from npss_mpi.plots.fields import View

FRAMES_A_SECOND = 2


def draw_movie(run: Stored, path: Path) -> Path:
    """Write a GIF of the field beside its place on the energy's curve, and return its path.

    In 3D it shows the plane through the nucleus.
    """
    names = (
        [] if "steps" in run.summary else sorted(n for n in run.fields() if n.startswith("/path/"))
    )
    if not names:
        raise InputError(
            f"{run.folder} holds no traced path. Run it to its end, with path.trace = true."
        )
    view = View(run)
    arcs = run.array("/path/frame_arc_length")
    figure = Figure((8.4, 3.7), layout="constrained")
    left, right = figure.subplots(1, 2)
    images = [view.show(left, name, cmap="RdBu_r") for name in names]
    limit = max(np.abs(image.get_array()).max() for image in images) or 1.0
    energies = np.interp(arcs, plot_path(right, run), run.array("/path/energy"))
    (dot,) = right.plot([], [], "o", color="#c0392b", ms=9)
    titles = {arcs[0]: "parent", 0.0: "critical nucleus", arcs[-1]: "product"}
    writer = PillowWriter(FRAMES_A_SECOND)
    with TemporaryDirectory() as folder:
        made = Path(folder, "path.gif")
        with writer.saving(figure, made, 90):
            for image, arc, energy in zip(images, arcs, energies, strict=True):
                for other in images:
                    other.set(visible=other is image, clim=(-limit, limit))
                dot.set_data([arc], [energy])
                left.set_title(titles.get(arc, " "))
                writer.grab_frame()
        with replacing(path) as draft:
            shutil.copyfile(made, draft)
    return path
