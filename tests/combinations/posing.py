"""One drawn case, posed in ways that must all give the same answer."""

import json
import math
import sys
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

import numpy as np
from independent import STARS

import npss_mpi
from combinations.drawing import Draw
from combinations.materials import COUPLING, KAPPA, SOLUTE, material_of, scripted

#: The box in periods, and its grid. A finer one has 1.25 times the points.
LENGTHS, SHAPE, FINER = (6, 10 / 3**0.5), (50, 48), (63, 60)
#: The same for the decagonal phase, in the approximant of the waves (10, 0), (8, 5) and (3, 8).
APPROXIMANT = (10, 8.45), (96, 80), (120, 100)
#: Typical barriers, in the units of Landau-Brazovskii, are this many kT.
KT = 0.02
#: Seconds for one command, in the first of those boxes.
WALLTIME = 60
#: Ways to write u², u³ and u⁴.
SPELLINGS = (
    ("abs(U)^2", "U*U*U", "(U^2)^2"),
    ("max(U, -U)*abs(U)", "U*abs(U)^2", "abs(U^4)"),
    ("((U + 1)^2 - 2*U - 1)", "U**3", "U^2*U^2"),
    ("(max(U, 0)^2 + min(U, 0)^2)", "U^3", "(U^2 + 0*U)^2"),
)


@dataclass(frozen=True)
class Units:
    """The factors on the energy density, on each field and on lengths."""

    energy: float = 1.0
    u: float = 1.0
    c: float = 1.0
    length: float = 1.0

    @property
    def barrier(self):
        return self.energy * self.length**2


def box_of(draw):
    return APPROXIMANT if draw.has_quasicrystal else (LENGTHS, SHAPE, FINER)


def walltime(draw):
    """It is in proportion to the grid."""
    return WALLTIME * math.prod(box_of(draw)[1]) / math.prod(SHAPE)


def _dislocation_pair(apart, x, y):
    """Stripes with two dislocations, at these angles. It is one smooth function on any grid."""
    base = np.meshgrid(*(2 * np.pi * np.arange(n) / n for n in SHAPE), indexing="ij")
    z, half = base[0] - np.pi + 1j * (base[1] - np.pi) + 1e-3, np.pi * apart / LENGTHS[0]
    winding = np.angle((z - half) / (z + half)) * np.cos((base[1] - np.pi) / 2) ** 2
    spectrum = np.fft.fft2(np.cos(6 * base[0] + winding), norm="forward")
    indices = [np.fft.fftfreq(n, 1 / n) for n in SHAPE]
    along_x, along_y = (
        np.exp(1j * np.outer(angles, m)) * (np.abs(m) < 20)
        for angles, m in zip((x, y), indices, strict=True)
    )
    return (along_x @ spectrum @ along_y.T).real


class Posed:
    """`variations` are any of spelling, units, order, shift, mirror and grid."""

    def __init__(self, draw, variations, inputs):
        self.draw, self.variations, self._inputs = draw, set(variations), Path(inputs)
        if draw.parent == "built":  # in the middle of the box, whatever else is moved
            self.variations -= {"shift", "mirror"}
        variations = self.variations
        self.material, self.units = material_of(draw), Units()
        self._lengths, shape, finer = box_of(draw)
        random = np.random.default_rng(draw.seed)
        factors = np.exp(random.uniform(-1, 1, 4) * [7, 5, 5, 3]).tolist()
        self._centre = random.integers(shape) / shape
        self._spelling = SPELLINGS[random.integers(len(SPELLINGS))]
        self._shift = random.integers(shape) / shape * ("shift" in variations)
        self._mirror = np.array([-1 if "mirror" in variations else 1, 1])
        self._shape = finer if "grid" in variations else shape
        if "units" in variations:
            self.units = Units(*factors)
        # A potential acts on the first field.
        self._order = -1 if "order" in variations and not draw.potential else 1
        rewritten = self.variations & {"spelling", "units", "order"}
        self.kind = "formula" if rewritten else draw.kind

    def _per_field(self, of_u, of_c):
        return [of_u, of_c][: self.draw.fields][:: self._order]

    def _formula(self):
        material, units = self.material, self.units
        plain = ("U^2", "U^3", "U^4")
        square, cube, fourth = self._spelling if "spelling" in self.variations else plain
        local = f"({material.a[0]!r} + {material.a[1]!r}*p)*{square}/2 + {material.b!r}*{cube}"
        local += f" + {material.c!r}*{fourth}"
        if self.draw.fields == 2:
            local += f" + {SOLUTE}*C^2/2 - {COUPLING}*C*{square}"
        local = local.replace("U", f"(u/{units.u!r})").replace("C", f"(c/{units.c!r})")
        symbols = self._per_field(
            f"{units.energy / units.u**2!r}*({material.symbol_text})",
            f"{units.energy / units.c**2!r}*{KAPPA}*K",
        )
        return {
            "name": "formula",
            "fields": self._per_field("u", "c"),
            "symbol": [text.replace("K", f"(k2*{units.length**2!r})") for text in symbols],
            "local": f"{units.energy!r}*({local})",
            "parameters": {"p": material.p},
        }

    def _angles(self):
        """The grid's points, as angles around the box in the case as it was drawn."""
        axes = zip(self._shape, self._shift, self._mirror, strict=True)
        fractions = [sign * (np.arange(n) / n - shift) % 1 for n, shift, sign in axes]
        return np.meshgrid(*(2 * np.pi * t for t in fractions), indexing="ij")

    def _waves(self, phase):
        return (STARS[phase][:, :2] / self.units.length).tolist()

    def _pattern(self):
        draw, (x, y) = self.draw, self._angles()
        amplitude = self.material.size * self.units.u * abs(draw.tau) ** 0.5
        if draw.parent == "defect":
            return 2.8 * amplitude * _dislocation_pair(draw.apart, x[:, 0], y[0])
        if draw.phases[0] == "decagonal":
            modes = np.rint(STARS["decagonal"][:, :2] * self._lengths)
            return 1.2 * amplitude * sum(np.cos(m * x + n * y) for m, n in modes)
        if draw.phases[0] == "hex":
            return 1.4 * amplitude * (np.cos(6 * x) + 2 * np.cos(3 * x) * np.cos(5 * y))
        return 2.8 * amplitude * np.cos(6 * x) * (draw.phases[0] == "lam")

    def _files(self):
        draw, files = self.draw, {}
        if draw.parent in ("file", "defect"):
            files["parent"] = {"u": self._pattern()}
            files["parent"] |= {"c": np.zeros(self._shape)} if draw.fields == 2 else {}
        if draw.potential == "file":
            x, y = self._angles()
            bump = np.exp(30 * (np.cos(x - 1) + np.cos(y) - 2))
            files["potential"] = {"h": self._strength("h") * bump}
        return files

    def write_inputs(self):
        self._inputs.mkdir(parents=True, exist_ok=True)
        for name, arrays in self._files().items():
            np.savez(self._inputs / f"{name}.npz", **arrays)

    def _strength(self, letter):
        material, units = self.material, self.units
        curvature = 0.03 * self.draw.strength * material.stiffness * units.energy / units.u**2
        return curvature * material.size * units.u if letter == "h" else curvature

    def _potential(self):
        shape = self.draw.potential
        if shape == "file":
            return {"linear": str(self._inputs / "potential.npz")}
        if shape == "formula":
            x, y = (
                f"{sign}*({name}/{side * self.units.length!r} - 2*pi*{shift!r})"
                for name, side, sign, shift in zip(
                    "xy", self._lengths, self._mirror.tolist(), self._shift.tolist(), strict=True
                )
            )
            ridge = f"cos({self._lengths[0]}*{x})*exp(4*(cos({y}) + cos({x} - 1) - 2))"
            return {"shape": shape, "formula": ridge, "h": self._strength("h") / 3}
        centre = ((self._mirror * self._centre + self._shift) % 1).tolist()
        letter = "h" if shape == "spot" else "m"
        return {"shape": shape, letter: self._strength(letter), "centre": centre} if shape else {}

    def _rate(self):
        """The mobilities keep the unit of time."""
        draw, material, units = self.draw, self.material, self.units
        is_conserved = draw.ensemble == "closed" or draw.kind == "ok"
        scale = units.length ** (2 * is_conserved) / units.energy / material.stiffness
        table = {"mobility": self._per_field(scale * units.u**2, scale * units.c**2)}
        if draw.rate:
            energy = material.stiffness * material.size**2 * units.barrier
            table |= {"kT": KT * energy / draw.coldness, "accuracy": draw.accuracy}
        return table

    def case(self):
        draw = self.draw
        model = self._formula() if self.kind == "formula" else self.material.keys
        box = {"L": [side * self.units.length for side in self._lengths], "N": list(self._shape)}
        parent = str(self._inputs / "parent.npz") if "parent" in self._files() else draw.phases[0]
        target = {"name": draw.phases[1], "any": "any", "waves": "dots"}[draw.target]
        pair = {"kind": "dislocation-pair", "separation": [draw.apart, 0]}
        tables = {
            "model": model | {"ensemble": draw.ensemble},
            "domain": {"dim": 2, **(box if draw.box else {"accuracy": 0.05})},
            "transition": {"from": parent, "to": target},
            "phases": {"dots": {"waves": self._waves(draw.phases[1])}}
            if draw.target == "waves"
            else {},
            "defect": pair if draw.parent == "built" else {},
            "potential": self._potential(),
            "rate": self._rate(),
            "path": {"trace": False, "keep_images": True},
            "run": {"report": False},
        }
        return npss_mpi.load_case(tables)

    @property
    def values(self):
        """Those of p that are solved for."""
        p, step = self.material.p, self.material.step
        return [p, p - step] if self.draw.study == "sweep" else [p]

    def perform(self, folder, callback=lambda _: None):
        """Run or resume its commands. Return False if they were stopped."""
        draw, folder = self.draw, Path(folder)
        job = {"callback": callback, "walltime": walltime(draw)}
        family = partial(scripted, self.material, draw.fields) if self.kind == "python" else None
        if draw.study == "sweep":
            key = "model.parameters.p" if self.kind == "formula" else self.material.swept
            found = npss_mpi.sweep(self.case(), folder, {key: self.values}, model=family, **job)
            return found["status"] != "interrupted"
        job["model"] = family and family(self.material.p)
        status = npss_mpi.run(self.case(), folder, **job).status
        if draw.study == "evolve" and status == "converged":
            out = folder.with_name(f"{folder.name}-evolved")
            status = npss_mpi.evolve(folder, out, 10.0, dt=0.1, frames=2, **job)["status"]
        if draw.study == "escapes" and status == "converged":
            out = folder.with_name(f"{folder.name}-escapes")
            status = npss_mpi.escapes(folder, out, 2, time=10.0, dt=0.1, **job)["status"]
        return status != "interrupted"

    def command(self, folder):
        """The arguments with which Python does the same in another process."""
        given = json.dumps([asdict(self.draw), sorted(self.variations), str(self._inputs)])
        return "-m", "combinations.posing", given, str(folder)


if __name__ == "__main__":
    drawn, *rest = json.loads(sys.argv[1])
    posed = Posed(Draw(**drawn | {"phases": tuple(drawn["phases"])}), *rest)
    sys.exit(0 if posed.perform(sys.argv[2]) else 75)
