"""The Landau energies on plain grids, by NumPy and SciPy. It shares no code with the package."""

from itertools import pairwise, permutations, product

import h5py
import numpy as np
from numpy.polynomial import Polynomial
from scipy import fft
from scipy.linalg import eigvalsh_tridiagonal, null_space, orthogonal_procrustes


class Plain:
    """With `mu` the mean is free, and the energy is the grand potential."""

    h = m = 0.0  # a potential's fields

    def __init__(self, model, lengths, shape, mu=None):
        self.shape, self.mu = tuple(shape), mu
        self.volume = np.prod(2 * np.pi * np.array(lengths, float))
        axes = [fft.fftfreq(n, length / n) for n, length in zip(shape, lengths, strict=True)]
        k2 = sum(k**2 for k in np.meshgrid(*axes, indexing="ij", sparse=True))
        k2 = k2[..., : shape[-1] // 2 + 1]
        if model["name"] == "lb":
            self.symbol = (1 - k2) ** 2
            self.f = Polynomial([0, 0, model["tau"] / 2, -model["gamma"] / 6, 1 / 24])
        elif model["name"] == "lp":
            self.symbol = ((1 - k2) * (2 + np.sqrt(3) - k2)) ** 2
            self.f = Polynomial([0, 0, -model["epsilon"] / 2, -model["alpha"] / 3, 1 / 4])
        elif model["name"] == "pfc":
            phi, self.symbol = Polynomial([model["mean"], 1]), (1 - k2) ** 2
            self.f = model["r"] * phi**2 / 2 + phi**4 / 4 + (phi**2 - Polynomial([0, 0, 1])) / 2
        elif model["name"] == "ok":
            self.symbol = model["epsilon"] ** 2 * k2 + model["sigma"] / np.where(k2, k2, np.inf)
            self.f, self.mu = (Polynomial([model["mean"], 1]) ** 2 - 1) ** 2 / 4, None
        else:
            self.symbol, self.f = Polynomial(model["symbol"])(k2), Polynomial(model["local"])

    @classmethod
    def of(cls, case, mu=None):
        domain = case["domain"]
        return cls(case["model"], *(np.resize(domain[key], domain["dim"]) for key in "LN"), mu)

    @classmethod
    def of_run(cls, summary):
        free = summary["case"]["model"]["ensemble"] == "open"
        return cls.of(summary["case"], summary["parent"]["mu"] if free else None)

    def filter(self, factors, u):
        return fft.irfftn(factors * fft.rfftn(u), self.shape)

    def energy(self, u):
        return np.mean(
            u * (self.filter(self.symbol, u) / 2 - (self.mu or 0) + self.h + self.m * u / 2)
            + self.f(u)
        )

    def gradient(self, u):
        g = self.filter(self.symbol, u) + self.f.deriv()(u) + self.h + self.m * u
        return g - (g.mean() if self.mu is None else self.mu)

    def descend(self, u, steps=4000):
        """By short semi-implicit Euler steps."""
        for _ in range(steps):
            u = u - self.filter(1 / (2 + self.symbol), self.gradient(u))
        return u

    def walk(self, images):
        """The top of the straight segments between the images, and their end, above their start."""
        degree, floor, top = self.f.degree(), self.energy(images[0]), 0.0
        nodes = np.linspace(0, 1, degree + 1)
        for a, b in pairwise(images):
            heights = [self.energy(a + t * (b - a)) - floor for t in nodes]
            top = max(top, Polynomial.fit(nodes, heights, degree).linspace(201)[1].max())
        return top * self.volume, (self.energy(images[-1]) - floor) * self.volume

    def curvature(self, u):
        return self.f.deriv(2)(u) + self.m

    def eigenvalues(self, u):
        """All of the dense Hessian's, on fields of zero mean unless that is free."""
        columns = [self.filter(self.symbol, e.reshape(self.shape)).ravel() for e in np.eye(u.size)]
        basis = null_space(np.ones((1, u.size))) if self.mu is None else np.eye(u.size)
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
        diagonal = root**2 * shifted
        if self.mu is None:
            root.flat[0], diagonal.flat[0] = 0.0, 1.0
        image = self.filter(shifted, mode) + curvature * mode
        along = np.vdot(mode, image)
        # Adding this rank-one term turns the sign of exactly one eigenvalue.
        lift = image * np.sqrt(2 / abs(along))
        weights = np.where(2 * np.arange(root.shape[-1]) % self.shape[-1], 2.0, 1.0)

        def dot(a, b):
            return np.vdot(a, weights * b).real

        def operator(v):
            w = fft.irfftn(root * v, self.shape)
            return root * fft.rfftn(curvature * w + lift * np.vdot(lift, w)) + diagonal * v

        start = fft.rfftn(np.random.default_rng(0).standard_normal(self.shape))
        return bool(along < 0 < lowest_by_lanczos(operator, start, dot, steps))

    def load(self, folder, name):
        return stored(folder, name)[0]

    def images(self, folder):
        return pathway_images(folder)


def lowest_by_lanczos(operator, start, dot, steps):
    v, before, alphas, betas = start / np.sqrt(dot(start, start)), 0.0, [], [0.0]
    for _ in range(steps):
        w = operator(v) - betas[-1] * before
        alphas.append(dot(v, w))
        w -= alphas[-1] * v
        betas.append(np.sqrt(dot(w, w)))
        before, v = v, w / betas[-1]
    return eigvalsh_tridiagonal(alphas, betas[1:-1], select="i", select_range=(0, 0))[0]


def _family(*index):
    signed = {
        tuple(np.multiply(p, s)) for p in permutations(index) for s in product((1, -1), repeat=3)
    }
    return [m for m in signed if m > (0, 0, 0)]


def _ring(radius, *degrees):
    return [(radius * np.cos(a), radius * np.sin(a), 0) for a in np.radians(degrees)]


Q, GOLDEN = 2 * np.cos(np.pi / 12), 2 * np.cos(np.pi / 5)
STARS = {
    "lam": np.array(_ring(1, 0)),
    "hex": np.array(_ring(1, 0, 60, 120)),
    "lq": np.array(_ring(1, 0, 30, 90, 150) + _ring(Q, 15, 165)),
    "ddqc": np.array(_ring(1, *range(0, 180, 30)) + _ring(Q, *range(15, 180, 30))),
    "decagonal": np.array(_ring(1, *range(0, 180, 36)) + _ring(GOLDEN, *range(0, 180, 36))),
    "bcc": np.array(_family(1, 1, 0)) / 2**0.5,
    "fcc": np.array(_family(1, 1, 1) + _family(2, 0, 0)) / 3**0.5,
    "gyroid": np.array(_family(2, 1, 1)) / 6**0.5,
    "a15": np.array(_family(2, 1, 0) + _family(2, 0, 0) + _family(2, 1, 1)) / 5**0.5,
}


def seeds_of(name, lengths, shape):
    """The phase's waves as the box rounds them, in both signs; with no care for their own signs."""
    if name == "dis":
        return [np.zeros(shape)]
    axes = np.meshgrid(*(2 * np.pi * np.arange(n) / n for n in shape), indexing="ij", sparse=True)
    modes = np.rint(STARS[name][:, : len(shape)] * lengths)
    u = sum(np.cos(sum(m * x for m, x in zip(mode, axes, strict=True))) for mode in modes)
    return [sign * 0.6 * u / u.std() for sign in (1, -1)]


def star_share(u, lengths, name, width=0.16):
    """The most of the variance that the phase's waves, all present, hold in any one turn."""
    power = np.abs(fft.fftn(u - u.mean())).ravel() ** 2
    strongest = np.argsort(-power)[:3000]
    axes = [fft.fftfreq(n, side / n) for n, side in zip(u.shape, lengths, strict=True)]
    waves = np.array(
        [axis[i] for axis, i in zip(axes, np.unravel_index(strongest, u.shape), strict=True)]
    ).T
    waves, power, star = (
        np.pad(waves, ((0, 0), (0, 3 - u.ndim))),
        power[strongest] / power.sum(),
        STARS[name],
    )
    peaks, best = [], 0.0
    for wave in waves:
        if len(peaks) < 60 and all(np.linalg.norm(wave - peak) > width for peak in peaks):
            peaks.append(wave)
    pair = star[[0, min(1, len(star) - 1)]]
    for seen in product(peaks[:12], peaks):
        if np.abs(np.inner(seen, seen) - pair @ pair.T).max() < 2 * width:
            # Two waves alone would not tell a crystal from its mirror twin.
            frames = [[a, b, np.cross(a, b)] for a, b in (pair, seen)]
            turned = star @ orthogonal_procrustes(*frames)[0]
            for _ in range(4):  # two waves fix the turn only to the box's own spacing of modes
                near = np.linalg.norm(waves[:, None] - turned, axis=2) < width
                turned = star @ orthogonal_procrustes(star, (power[:, None] * near).T @ waves)[0]
            if (power @ near).min() > 1e-3 * (power @ near).max():
                best = max(best, 2 * power[near.any(axis=1)].sum())
    return best


def pathway_images(folder):
    with h5py.File(f"{folder}/states.h5") as file:
        return [image[()] for _, image in sorted(file["/pathway/images"].items())]


def stored(folder, *names):
    with h5py.File(f"{folder}/states.h5") as file:
        return [file[name][()] for name in names]
