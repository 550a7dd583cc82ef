"""How good is classical nucleation theory for a phase-field crystal in its liquid?"""

import npss_mpi

case = {
    "model": {"name": "pfc", "r": -0.2, "mean": 0.28, "ensemble": "open"},
    "domain": {"dim": 2, "L": [16, "9*sqrt(3)"], "N": 128},
    "transition": {"from": "dis", "to": "hex", "via": []},
}
faces = npss_mpi.tension(case, "runs/faces", {"model.mean": (0.27, 0.31)})
print(faces["message"])

densities = {"model.mean": [0.275, 0.284, 0.292]}
study = npss_mpi.sweep(case, "runs/densities", densities, tension="runs/faces")
for row in study.table:
    print(f"{row['model.mean']}: {row['barrier']:.4g}, classically {row['classical_barrier']:.4g}")
study.figure().savefig("crystal_against_classical_theory.png")
