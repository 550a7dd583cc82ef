"""Self-consistent field theory by contour steps. It shares nothing with the package.

Fields may have leading axes, over which all is done at once.
"""

import numpy as np
from scipy import fft, integrate, optimize


class Chains:
    """`blocks` are pairs of a kind and a length. Each block takes about length/`step` steps."""

    def __init__(self, blocks, chi_n, edges, shape, asymmetry=1.0, step=0.025):
        self.blocks, self.chi_n, self.shape, self.step = blocks, chi_n, tuple(shape), step
        self.axes = tuple(range(-len(shape), 0))
        self.volume = np.prod(edges)
        self.f = sum(length for kind, length in blocks if kind == "A")
        self.diffusivity = {"A": asymmetry**2, "B": 1.0}
        waves = [2 * np.pi * fft.fftfreq(n, edge / n) for n, edge in zip(shape, edges, strict=True)]
        waves[-1] = waves[-1][: shape[-1] // 2 + 1]
        self.k2 = sum(k**2 for k in np.meshgrid(*waves, indexing="ij"))

    def filtered(self, factors, u):
        return fft.irfftn(factors * fft.rfftn(u, axes=self.axes), self.shape, self.axes)

    def _along(self, q, kind, length, field):
        """The propagator at each step of a block: split steps, extrapolated to fourth order."""
        count = 2 * int(np.ceil(length / self.step / 2))
        whole, half = (
            (np.exp(-ds / 2 * field), np.exp(-ds * self.diffusivity[kind] * self.k2))
            for ds in (length / count, length / count / 2)
        )

        def split(q, local, kinetic):
            return local * self.filtered(kinetic, local * q)

        values = [q]
        for _ in range(count):
            q = (4 * split(split(q, *half), *half) - split(q, *whole)) / 3
            values.append(q)
        return np.array(values)

    def evaluate(self, w, p):
        """The free energy above the uniform melt's, and its gradients in w and in p."""
        fields = {"A": p + w, "B": p - w}
        passes = []
        for blocks in (self.blocks, self.blocks[::-1]):
            q, found = np.ones_like(w), []
            for kind, length in blocks:
                found.append(self._along(q, kind, length, fields[kind]))
                q = found[-1][-1]
            passes.append(found)
        partition = q.mean(self.axes, keepdims=True)
        density = {"A": 0.0, "B": 0.0}
        for (kind, length), ours, theirs in zip(
            self.blocks, passes[0], passes[1][::-1], strict=True
        ):
            ds = length / (len(ours) - 1)
            density[kind] += integrate.simpson(ours * theirs[::-1], dx=ds, axis=0) / partition
        energy = (w**2 / self.chi_n - p - np.log(partition)).mean(self.axes)
        contrast = density["A"] - density["B"] - (2 * self.f - 1)
        return energy, contrast + 2 * w / self.chi_n, density["A"] + density["B"] - 1

    def energy(self, w):
        """The greatest free energy over p, of each of these exchange fields."""
        root = np.sqrt(1 + self.k2 / 2)

        def cost(y):
            energy, _, excess = self.evaluate(w, self.filtered(root, y.reshape(w.shape)))
            self._found = energy
            return -energy.sum() * np.prod(self.shape), -self.filtered(root, excess).ravel()

        options = {"gtol": 1e-4, "ftol": 0, "maxfun": 60}
        optimize.minimize(cost, np.zeros(w.size), jac=True, method="L-BFGS-B", options=options)
        return self._found

    def eigenvalues(self, w, p):
        """Those of the Hessian in −w/χN, with p solved for. Mean values are left out."""
        size, nudge = w.size, 1e-5
        unit = nudge * np.eye(size).reshape(size, *self.shape)
        at_rest = np.array(self.evaluate(w, p)[1:]).reshape(2, 1, size)
        (ww, wp), (_, pp) = (
            (np.array(self.evaluate(*fields)[1:]).reshape(2, size, size) - at_rest) / nudge
            for fields in ((w + unit, p + 0 * unit), (w + 0 * unit, p + unit))
        )
        waves = np.linalg.svd(np.ones((1, size)))[2][1:]
        ww, wp, pp = (waves @ block @ waves.T for block in (ww, wp, pp))
        hessian = ww - wp @ np.linalg.solve(pp, wp.T)
        return self.chi_n**2 * np.linalg.eigvalsh((hessian + hessian.T) / 2)
