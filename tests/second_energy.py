"""An energy that is not a `Model`, written against the small interface alone.

A pattern u is coupled to a solute c, which is solved for at each evaluation:

    E[u] = min over c of the mean of
           ½ [(1 + Δ) u]² + τ u²/2 − γ u³/6 + u⁴/24 + ½ c (1 − Δ + B u²) c − G c u².

It is awkward on purpose. Its unknown is v = −2u and not the density, its inner iteration starts
from the last solute, and noise of 1e-9 is added to its gradient and to its Hessian's products.
"""

from itertools import count

import numpy as np

from npss_mpi.physics.capabilities import SeparateDensity
from npss_mpi.physics.energy import Accuracy
from npss_mpi.physics.scales import Scales
from npss_mpi.physics.system import System
from npss_mpi.physics.theory import Theory

B, G = 0.02, 0.05
ERROR = 1e-9
#: The same energy as formulas in u and c.
SYMBOLS = ["(1 - k2)^2", "k2"]
LOCAL = f"tau*u^2/2 - gamma*u^3/6 + u^4/24 + (1 + {B}*u^2)*c^2/2 - {G}*c*u^2"


class Solute(Theory):
    fields = ("v",)
    scales = Scales(wavenumber=1.0, curvature=0.25, amplitude=2.0)

    def __init__(self, tau, gamma):
        self.tau, self.gamma = tau, gamma

    def inverse_structure_factor(self, k):
        return ((1 - (k * k).sum(axis=0)) ** 2 + self.tau)[None, None] / 4

    def system(self, space):
        return SoluteSystem(self, space)


class SoluteSystem(System, SeparateDensity):
    accuracy = Accuracy(gradient=ERROR, energy=1e-14, hessian=ERROR)

    def __init__(self, theory, space):
        super().__init__(theory, space)
        self._symbol = space.multiplier(lambda k2: (1 - k2) ** 2)
        self._screened = space.multiplier(lambda k2: 1 / (1 + k2))
        self._last = [space.zeros()]  # which its copies share
        self._seeds = count(1)
        self.inner_steps = [0]

    def density(self, x):
        return -x / 2

    def from_density(self, density):
        return -2 * density

    def inner_state(self):
        return self._last[0]

    def start_from(self, inner):
        self._last[0] = inner

    def _solve(self, u, source, c):
        """(1 − Δ + B u²) c = source, by a damped iteration."""
        space = self.space
        damping = 1 / (1 + B * space.comm.max(np.max(u * u, initial=0.0)) / 2)
        while True:
            self.inner_steps[0] += 1
            step = self._screened * space.from_grid(source - B * u * u * space.to_grid(c)) - c
            c = c + damping * step
            if space.norm(step) < ERROR * max(1, space.norm(c)):
                return c

    def _noise(self, size):
        noise = self.space.random(next(self._seeds))
        return size * noise / self.space.norm(noise)

    def _fields(self, x):
        u = self.space.to_grid(self.density(x))
        self._last[0] = self._solve(u, G * u * u, self._last[0])
        return u, self.space.to_grid(self._last[0])

    def free_energy(self, x, gradient):
        space, tau, gamma = self.space, self.theory.tau, self.theory.gamma
        (u, c), waves, solute = self._fields(x), self.density(x), self._last[0]
        force = tau * u - gamma * u**2 / 2 + u**3 / 6 + (B * c - 2 * G) * c * u
        gradient[:] = -(self._symbol * waves + space.from_grid(force)) / 2
        gradient += self._noise(0.8 * ERROR)
        local = tau * u**2 / 2 - gamma * u**3 / 6 + u**4 / 24 + (B * c / 2 - G) * c * u**2
        stiff = waves @ (self._symbol * waves) + solute @ (
            space.multiplier(lambda k2: 1 + k2) * solute
        )
        return stiff / 2 + local.sum() / space.box.points

    def free_energy_hessian(self, x):
        space, tau, gamma = self.space, self.theory.tau, self.theory.gamma
        u, c = self._fields(x)
        curvature = tau - gamma * u + u**2 / 2 + (B * c - 2 * G) * c
        coupling = 2 * (B * c - G) * u

        def apply(vector, out):
            size = space.norm(vector) or 1.0
            change = space.to_grid(vector) / size
            response = space.to_grid(self._solve(u, -coupling * change, space.zeros()))
            local = space.from_grid(curvature * change + coupling * response)
            out[:] = (self._symbol * vector + size * local) / 4 + self._noise(0.8 * ERROR * size)

        return apply
