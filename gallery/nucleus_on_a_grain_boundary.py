"""Do hexagons form sooner on a tilt boundary between stripes than in the bulk?"""

import numpy as np

import npss_mpi

# Two grains, whose waves are (12, 5) and (12, −5) in a box of 13 wavelengths.
x, y = np.meshgrid(*[np.arange(104) * 2 * np.pi / 104] * 2, indexing="ij")
first = (1 + np.tanh(8 * np.sin(x) + 5)) / 2
grains = first * np.cos(12 * y + 5 * x) + (1 - first) * np.cos(12 * y - 5 * x)
np.save("grains.npy", 1.25 * grains)

case = {
    "model": {"name": "lb", "tau": -0.2, "gamma": 0.27, "ensemble": "open"},
    "domain": {"dim": 2, "L": 13, "N": 104},
    "transition": {"from": "grains.npy", "to": "hex", "via": []},
    "search": {"held": True},  # or the lowest way might only move a boundary
    "path": {"trace": False},
    "run": {"report": False},
}
result = npss_mpi.run(case, "runs/boundary")
perfect = npss_mpi.load_case(case, {"transition.from": "lam", "search.held": False})
print(result.summary["message"])
print(f"In perfect stripes the barrier is {npss_mpi.run(perfect, 'runs/bulk').barrier:.4g}.")
result.figure("states").savefig("nucleus_on_a_grain_boundary.png")
