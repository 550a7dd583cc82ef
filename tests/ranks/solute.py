"""Runs the case file in its first argument with the second energy, into the second."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from second_energy import Solute

import npss_mpi

case, folder, tau, gamma = sys.argv[1:]
npss_mpi.run(case, folder, model=Solute(float(tau), float(gamma)))
