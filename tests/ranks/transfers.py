"""Write or read a known field: PATH SHAPE write|turns|read [LONGEST_TRANSFER]."""

import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from npss_mpi.io import fields
from npss_mpi.parallel.launch import abort_on_error, world
from npss_mpi.spectral.box import Box

path, shape, action = Path(sys.argv[1]), tuple(map(int, sys.argv[2].split("x"))), sys.argv[3]
if sys.argv[4:]:
    fields.LONGEST_TRANSFER = int(sys.argv[4])
team = world()
with abort_on_error(team):
    rows = np.array_split(np.arange(shape[0]), team.size)[team.rank]
    block = (slice(int(rows[0]), int(rows[-1]) + 1), *(slice(0, n) for n in shape[1:]))
    space = SimpleNamespace(team=team, block=block, box=Box(shape, np.eye(len(shape))))
    plane = int(np.prod(shape[1:]))
    values = np.arange(rows[0] * plane, (rows[-1] + 1) * plane, dtype=float).reshape(-1, *shape[1:])
    if action == "read":
        with fields.open_file(path) as file:
            assert np.array_equal(fields.read_block(file["u"], block), values)
            assert fields.joint_checksum(space, values) == file.attrs["u"]
    else:
        way = "auto" if action == "write" else "turns"
        fields.write_fields(
            path, space, {"u": lambda: values}, lambda f, sums: f.attrs.update(sums), way
        )
    if team.rank == 0:
        print(f"{action}: {8 * np.prod(shape) / 2**30:.2f} GiB on {team.size} ranks")
