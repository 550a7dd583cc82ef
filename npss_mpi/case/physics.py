"""The model, box and phases that a case describes."""

import numpy as np
from numpy.polynomial import polynomial

from npss_mpi.case.schema import Case, Domain, ModelTable
from npss_mpi.errors import InputError
from npss_mpi.models.model import Model, Polynomial, landau_brazovskii, lifshitz_petrich
from npss_mpi.models.phases import CATALOGUE, Phase, make_phase
from npss_mpi.spectral.box import Box


def _polynomial_model(symbol: list[float], local: list[float], wavenumber: float | None) -> Model:
    top, degree = np.trim_zeros(local, "b")[-1:], len(np.trim_zeros(local, "b")) - 1
    if not (degree >= 4 and degree % 2 == 0 and top[0] > 0):
        raise InputError(
            "model.local must end in a positive coefficient of u^4, u^6, ..., or the energy has "
            "no minimum. It lists the coefficients of 1, u, u^2, ..."
        )
    trimmed = np.trim_zeros(symbol, "b")
    if len(trimmed) < 2 or trimmed[-1] < 0:
        raise InputError("model.symbol must end in a positive coefficient of k^2, k^4, ...")
    function = Polynomial(trimmed)
    if wavenumber is None:
        roots = polynomial.polyroots(function.derivative().coefficients)
        squares = np.sort(roots.real[(np.abs(roots.imag) < 1e-9) & (roots.real > 0)])
        if not len(squares):
            raise InputError("model.symbol has no minimum at k > 0. Give model.wavenumber.")
        heights = function(squares)
        wavenumber = float(np.sqrt(squares[np.argmax(heights <= heights.min() + 1e-9)]))
    return Model.from_polynomial(function, local, wavenumber)


def build_model(table: ModelTable, own: Model | None = None) -> Model:
    if own is not None and table.name != "python":
        raise InputError(
            f'A Model was passed, but model.name = "{table.name}". Set it to "python".'
        )
    values = table.model_dump(exclude={"name"}, exclude_none=True)
    if table.name == "lb":
        return landau_brazovskii(**values)
    if table.name == "lp":
        return lifshitz_petrich(**values)
    if table.name == "polynomial":
        return _polynomial_model(values["symbol"], values["local"], table.wavenumber)
    if own is None:
        raise InputError('model.name = "python" needs a script: npss_mpi.run(case, model=...).')
    return own


def build_box(domain: Domain) -> Box:
    cosines = np.eye(domain.dim)
    pairs = [(0, 1)] if domain.dim == 2 else [(1, 2), (0, 2), (0, 1)]
    for (i, j), angle in zip(pairs, domain.angles or [], strict=False):
        cosines[i, j] = cosines[j, i] = round(np.cos(np.radians(angle)), 15)
    if np.linalg.eigvalsh(cosines)[0] < 1e-6:
        raise InputError(f"domain.angles = {domain.angles} make a flat box or none. Use nearer 90.")
    lengths, shape = (np.resize(values, domain.dim) for values in (domain.L, domain.N))
    return Box.from_edges(lengths[:, None] * np.linalg.cholesky(cosines), shape.tolist())


def known_phases(case: Case, wavenumber: float) -> list[Phase]:
    """The case's own phases, then the catalogue's for its dimension."""
    dim = case.domain.dim
    own = [
        make_phase(name, np.eye(dim) / t.cell / wavenumber, t.modes, t.amplitudes or 1.0)
        for name, t in case.phases.items()
    ]
    return own + [phase for phase in CATALOGUE if phase.dim == dim]
