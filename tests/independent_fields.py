"""Energies of several fields, or anisotropic ones, by NumPy and SciPy alone.

Only f is written out. Its slope is taken by a complex step, and the Hessian by differences.
"""

from itertools import pairwise

import h5py
import numpy as np
from independent import lowest_by_lanczos
from scipy import fft


def solute(p):
    """Landau-Brazovskii, with a solute that is drawn to where the pattern is strong or dense."""

    def f(u, c):
        pattern = p["tau"] * u**2 / 2 - p["gamma"] * u**3 / 6 + u**4 / 24
        return pattern + p["a"] * c**2 / 2 - p["g"] * c * u**2 - p.get("h", 0) * c * u

    return lambda k2, k: [(1 - k2) ** 2, p["kappa"] * k2], f


def binary_pfc(p):
    def f(u, c):
        share = p["x"] + c
        mixing = share * np.log(share) + (1 - share) * np.log(1 - share)
        return (p["mean"] + u) ** 4 / 4 - p["g"] * c * u**2 + p["w"] * mixing

    return lambda k2, k: [p["r"] + (1 - k2) ** 2, p["kappa"] * k2], f


def two_rings(p):
    def f(u, v):
        own = sum(p["t"] * w**2 / 2 - p["a"] * w**3 / 3 + w**4 / 4 for w in (u, v))
        return own - p["g"] * u * v * (u + v) + p["b"] * (u * v) ** 2

    return lambda k2, k: [p["c"] * (q**2 - k2) ** 2 for q in (1, p["q"])], f


def diblock_field(p):
    def symbol(k2, k):
        return [p["sigma"] * k2 + (p["sigma"] + p["field"] * k[2] ** 2) / np.where(k2, k2, np.inf)]

    return symbol, lambda u: ((p["mean"] + u) ** 2 - 1) ** 2 / 4


def two_mode_squares(p):
    def symbol(k2, k):
        return [p["r"] + p["stiff"] * (1 - k2) ** 2 * ((2 - k2) ** 2 + p["R"])]

    return symbol, lambda u: (p["mean"] + u) ** 4 / 4


class Coupled:
    """That of a run. States have a leading axis for the fields, even if there is one."""

    def __init__(self, summary, model=solute):
        keys, domain = summary["case"]["model"], summary["case"]["domain"]
        lengths, shape = (np.resize(domain[key], domain["dim"]) for key in "LN")
        axes = [fft.fftfreq(n, side / n) for n, side in zip(shape, lengths, strict=True)]
        k = [x[..., : shape[-1] // 2 + 1] for x in np.meshgrid(*axes, indexing="ij")]
        symbol, self.f = model(keys["parameters"])
        self.symbol, self.names = (
            np.array(symbol(sum(x * x for x in k), k)),
            keys.get("fields", ["u"]),
        )
        self.shape, self.volume = tuple(shape), np.prod(2 * np.pi * lengths)
        self.axes, each = tuple(range(1, len(shape) + 1)), (len(self.names), *[1] * len(shape))
        self.closed = np.resize(np.equal(keys["ensemble"], "closed"), each)
        self.mu = np.resize(summary["parent"]["mu"], each)

    def filter(self, factors, u):
        return fft.irfftn(factors * fft.rfftn(u, axes=self.axes), self.shape, self.axes)

    def allowed(self, v):
        return v - self.closed * v.mean(self.axes, keepdims=True)

    def energy(self, u):
        return np.mean((u * (self.filter(self.symbol, u) / 2 - self.mu)).sum(axis=0) + self.f(*u))

    def gradient(self, u):
        steps = 1e-30j * np.eye(len(u)).reshape(len(u), *self.mu.shape)
        slopes = np.array([self.f(*(u + step)).imag / 1e-30 for step in steps])
        return self.allowed(self.filter(self.symbol, u) + slopes - self.mu)

    def descend(self, u, steps=4000):
        for _ in range(steps):
            u = u - self.filter(1 / (2 + np.abs(self.symbol)), self.gradient(u))
        return u

    def hessian(self, u, v):
        h = 1e-4 / np.abs(v).max()
        return (self.gradient(u + h * v) - self.gradient(u - h * v)) / (2 * h)

    def matrix(self, u):
        """The dense Hessian."""
        return np.array([self.hessian(u, e.reshape(u.shape)).ravel() for e in np.eye(u.size)])

    def walk(self, images):
        floor, places = self.energy(images[0]), np.linspace(0, 1, 9)
        top = max(self.energy(a + t * (b - a)) for a, b in pairwise(images) for t in places)
        return (top - floor) * self.volume, (self.energy(images[-1]) - floor) * self.volume

    def has_index_one(self, u, mode, band=1e-5, steps=400):
        """As `Plain.has_index_one`."""
        root, image = (np.abs(self.symbol) + 0.1) ** -0.5, self.hessian(u, mode) + band * mode
        along = np.vdot(mode, image)

        def operator(v):
            w = self.filter(root, self.allowed(v))
            w = self.hessian(u, w) + band * w + image * (2 * np.vdot(image, w) / abs(along))
            return self.allowed(self.filter(root, w) - v) + v

        start = np.random.default_rng(0).standard_normal(u.shape)
        return bool(along < 0 < lowest_by_lanczos(operator, start, np.vdot, steps))

    def load(self, folder, name):
        state, _, leaf = name.rpartition("/")
        group = {"u": f"{state}/fields/{{}}", "mode": f"{state}/modes/{{}}"}.get(
            leaf, "/fields/{}" + name
        )
        with h5py.File(f"{folder}/states.h5") as file:
            return np.array([file[n][()] for n in (name, *map(group.format, self.names[1:]))])

    def images(self, folder):
        with h5py.File(f"{folder}/states.h5") as file:
            names = sorted(file["/pathway/images"])
        return [self.load(folder, f"/pathway/images/{name}") for name in names]
