"""The Landau energies on plain grids, by NumPy and SciPy. It shares no code with the package."""

import h5py
import numpy as np
from scipy import fft
from scipy.linalg import eigvalsh_tridiagonal, null_space


class Plain:
    def __init__(self, model, lengths, shape):
        self.shape = tuple(shape)
        axes = [fft.fftfreq(n, length / n) for n, length in zip(shape, lengths, strict=True)]
        k2 = sum(k**2 for k in np.meshgrid(*axes, indexing="ij", sparse=True))
        k2 = k2[..., : shape[-1] // 2 + 1]
        if model["name"] == "lb":
            self.symbol = (1 - k2) ** 2
            self.a, self.b, self.c = model["tau"], -model["gamma"] / 2, 1 / 6
        else:
            self.symbol = ((1 - k2) * (2 + np.sqrt(3) - k2)) ** 2
            self.a, self.b, self.c = -model["epsilon"], -model["alpha"], 1

    @classmethod
    def of(cls, case):
        domain = case["domain"]
        return cls(case["model"], *(np.resize(domain[key], domain["dim"]) for key in "LN"))

    def filter(self, factors, u):
        return fft.irfftn(factors * fft.rfftn(u), self.shape)

    def energy(self, u):
        local = self.a * u**2 / 2 + self.b * u**3 / 3 + self.c * u**4 / 4
        return np.mean(u * self.filter(self.symbol, u) / 2 + local)

    def gradient(self, u):
        g = self.filter(self.symbol, u) + self.a * u + self.b * u**2 + self.c * u**3
        return g - g.mean()

    def curvature(self, u):
        return self.a + 2 * self.b * u + 3 * self.c * u**2

    def eigenvalues(self, u):
        """All of the dense Hessian's, on fields of zero mean."""
        columns = [self.filter(self.symbol, e.reshape(self.shape)).ravel() for e in np.eye(u.size)]
        basis = null_space(np.ones((1, u.size)))
        matrix = np.array(columns) + np.diag(self.curvature(u).ravel())
        return np.linalg.eigvalsh(basis.T @ matrix @ basis)

    def has_index_one(self, u, mode, band=1e-5, steps=1500):
        """Whether H + band is negative along `mode`, and by a long Lanczos run, positive across it.

        Lanczos works on S (H + band) S with S = (D + 0.1)^(-1/2), which has the same inertia.
        """
        curvature, shifted, root = (
            self.curvature(u),
            self.symbol + band,
            (self.symbol + 0.1) ** -0.5,
        )
        root.flat[0] = 0.0
        diagonal = root**2 * shifted
        diagonal.flat[0] = 1.0
        image = self.filter(shifted, mode) + curvature * mode
        along = np.vdot(mode, image)
        # Adding this rank-one term turns the sign of exactly one eigenvalue.
        lift = image * np.sqrt(2 / abs(along))
        weights = np.where(2 * np.arange(root.shape[-1]) % self.shape[-1], 2.0, 1.0)

        def dot(a, b):
            return np.vdot(a, weights * b).real

        v, before = fft.rfftn(np.random.default_rng(0).standard_normal(self.shape)), 0.0
        v /= np.sqrt(dot(v, v))
        alphas, betas = [], [0.0]
        for _ in range(steps):
            w = fft.irfftn(root * v, self.shape)
            w = root * fft.rfftn(curvature * w + lift * np.vdot(lift, w))
            w += diagonal * v - betas[-1] * before
            alphas.append(dot(v, w))
            w -= alphas[-1] * v
            betas.append(np.sqrt(dot(w, w)))
            before, v = v, w / betas[-1]
        lowest = eigvalsh_tridiagonal(alphas, betas[1:-1], select="i", select_range=(0, 0))[0]
        return bool(along < 0 < lowest)


def stored(folder, *names):
    with h5py.File(f"{folder}/states.h5") as file:
        return [file[name][()] for name in names]
