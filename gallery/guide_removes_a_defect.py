"""How strong must a guiding pattern be to remove a dislocation pair from a copolymer's stripes?"""

import npss_mpi

case = {
    "model": {"name": "ok", "epsilon": "sqrt(0.2)", "sigma": 0.2, "mean": 0},
    "domain": {"dim": 2, "L": 8, "N": 144},
    "transition": {"from": "lam", "to": "lam"},
    "defect": {"kind": "dislocation-pair", "separation": [2, 0]},
    "potential": {"shape": "formula", "formula": "-cos(x)", "h": 0},
    "run": {"report": False},
}
study = npss_mpi.sweep(case, "runs/guide", {"potential.h": [0, 0.005, 0.01, 0.02]})
for point in study["points"]:
    print(f"h = {point['potential.h']}: {point['message']}")
study.figure().savefig("guide_removes_a_defect.png")
