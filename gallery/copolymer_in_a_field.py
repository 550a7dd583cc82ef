"""How much does an electric field in the plane of a film hold back a copolymer's cylinders?"""

import npss_mpi

case = {
    "model": {
        "name": "formula",
        "symbol": "sigma*(k2 + 1/k2) + field*kx^2/k2",
        "local": "((mean + u)^2 - 1)^2/4",
        "parameters": {"sigma": 0.35, "mean": 0.33, "field": 0},
    },
    "domain": {"dim": 2, "L": [12, "7*sqrt(3)"], "N": 108},
    "transition": {"from": "dis", "to": "hex", "via": []},
}
study = npss_mpi.sweep(case, "runs/field", {"model.parameters.field": [0, 0.01, 0.02]})
for row in study.table:
    print(f"field {row['model.parameters.field']}: barrier {row['barrier']:.4g}")
study.figure().savefig("copolymer_in_a_field.png")
