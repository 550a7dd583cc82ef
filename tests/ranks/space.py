"""Each exchange and process grid, against NumPy, mpi4py-fft's own transform and one rank."""

import numpy as np
from mpi4py import MPI
from mpi4py_fft import PFFT
from numpy.testing import assert_allclose

from npss_mpi import principal_angles
from npss_mpi.models.landau import Landau
from npss_mpi.models.model import landau_brazovskii
from npss_mpi.parallel.team import Team
from npss_mpi.spectral.box import Box
from npss_mpi.spectral.resample import Resampler
from npss_mpi.spectral.space import Space

team = Team(MPI.COMM_WORLD)
model = landau_brazovskii(-0.2, 0.4)
grids = [(team.size,), (1, team.size)] + [(2, 2)] * (team.size == 4)
for shape in [(9, 10), (10, 13), (7, 9, 8), (8, 6, 11), (5, 6, 4, 7)]:
    box = Box.from_edges(np.diag(np.linspace(1, 2, len(shape))), shape)
    whole = np.random.default_rng(1).normal(size=shape)
    whole -= whole.mean()
    alone = Space(box, engine="scipy")
    expected = Landau(model, alone).at(alone.from_grid(whole))
    for grid in grids[: 1 if len(shape) == 2 else None]:
        stock = PFFT(team.comm, shape, grid=(*grid, 1)[: max(len(grid), min(len(shape) - 1, 1))])
        for exchange in ("stock", "packed", "shared", "auto"):
            space = Space(box, team, grid=grid, exchange=exchange)
            mine = space.block
            assert mine == stock.local_slice(False)
            assert space.layout.spectral == stock.local_slice(True)
            x = space.from_grid(whole[mine])
            assert_allclose(space.to_grid(x), whole[mine], atol=1e-13)
            assert_allclose(space.dot(x, x), np.mean(whole**2))

            spectrum = stock.forward(whole[mine].copy()).swapaxes(0, 1).ravel()
            stored = space.modes.locate(space.modes.indices) >= 0
            assert_allclose(x.view(complex)[stored], np.sqrt(2) * spectrum[stored], atol=1e-14)

            point = Landau(model, space).at(x)
            assert_allclose(point.energy, expected.energy, rtol=1e-13)
            assert_allclose(
                space.to_grid(point.gradient), alone.to_grid(expected.gradient)[mine], atol=1e-10
            )
            assert_allclose(
                space.to_grid(space.random(3)), alone.to_grid(alone.random(3))[mine], atol=1e-11
            )

            # So small a ball leaves some ranks with no mode at all.
            ball, ball_alone = (
                Space(box, t, grid=g, cutoff=1.2) for t, g in ((team, grid), (None, None))
            )
            down = Resampler(ball, space).down(x)
            assert_allclose(
                ball.to_grid(down),
                ball_alone.to_grid(ball_alone.from_grid(whole))[mine],
                atol=1e-13,
            )
            ball.close()
            space.close()
        stock.destroy()

# A ball of modes is shared out evenly, and gives the gradient that one rank does.
for shape, grid in [((60, 63), grids[0]), *(((31, 30, 32), grid) for grid in grids)]:
    box = Box.from_edges(np.eye(len(shape)), shape)
    ball, alone = Space(box, team, grid=grid, cutoff=14.5), Space(box, cutoff=14.5)
    assert max(team.gather(ball.size)) < 1.25 * alone.size / team.size
    ours, theirs = (Landau(model, s).at(s.random(1) / 100).gradient for s in (ball, alone))
    assert_allclose(ball.to_grid(ours), alone.to_grid(theirs)[ball.block], atol=1e-8)
    waves = np.random.default_rng(0).integers(-8, 8, (len(shape), 30))
    assert_allclose(ball.coefficients(ours, waves), alone.coefficients(theirs, waves), atol=1e-10)
    ball.close()

a, b = np.random.default_rng(2).normal(size=(2, 3, 20))
parts = np.array_split(np.arange(20), team.size)[team.rank]
assert_allclose(principal_angles(a[:, parts], b[:, parts], team.comm), principal_angles(a, b))
print("checked")
