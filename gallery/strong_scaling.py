"""Which stage of a whole transition stops gaining from more ranks? Give the counts as arguments."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

counts, seconds = sys.argv[1:] or ["1", "2"], []
for ranks in counts:
    bench = ["bench", "hex-bcc-small", "--whole", "--iterations=2", "--out=bench.json"]
    subprocess.run(["mpirun", "-n", ranks, sys.executable, "-m", "npss_mpi", *bench], check=True)
    stages = json.loads(Path("bench.json").read_text())["whole"]["stages"]
    seconds.append([cost["seconds"] for cost in stages.values()])

figure = Figure(layout="constrained")
axes = figure.subplots()
for stage, times, ends in zip(stages, np.transpose(seconds), np.cumsum(seconds, 1).T, strict=True):
    axes.bar(counts, times, bottom=ends - times, label=stage)
axes.set(xlabel="ranks", ylabel="seconds")
axes.legend()
figure.savefig("strong_scaling.png")
