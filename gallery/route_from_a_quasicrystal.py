"""Does a dodecagonal quasicrystal turn into hexagons at once, or by way of something else?"""

import npss_mpi

case = {
    "model": {"name": "lp", "epsilon": 0.05, "alpha": 1},
    "domain": {"dim": 2, "L": 30, "N": 280},
    "transition": {"from": "ddqc", "to": "hex"},
    "path": {"trace": False},
    "run": {"report": False},
}
result = npss_mpi.run(case, "runs/quasicrystal")
print(result.summary["message"])
result.figure("route").savefig("route_from_a_quasicrystal.png")
