"""The model that a case's formulas spell out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations, product
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial as Series

from npss_mpi.arrays import Array
from npss_mpi.energies.landau.formulas.calculus import EDGE, Local
from npss_mpi.energies.landau.formulas.rounding import CarefulFormula
from npss_mpi.energies.landau.model import Model
from npss_mpi.errors import InputError
from npss_mpi.formula import (
    ARITHMETIC,
    FUNCTIONS,
    NAME,
    Tree,
    evaluate,
    parse,
    variables_of,
)

WAVE_NAMES = ("k2", "k", "kx", "ky", "kz")
MOST_FIELDS = 12
#: A polynomial of a higher degree is treated as any other function.
HIGHEST_DEGREE = 16
#: This stands for k² = 0, where a quotient such as kx^2/k2 has only a limit.
ALL_BUT_ZERO = 1e-60


class _Unfit(Exception):
    """It is no polynomial."""


def _polynomial(tree: Tree, lines: Mapping[str, Series]) -> Series | None:
    """Return the formula as a polynomial in t, where each variable is one, or else None."""

    def unfit(*_: object) -> None:
        raise _Unfit

    def bounded(value: Series) -> Series:
        if value.degree() > HIGHEST_DEGREE:
            raise _Unfit
        return value

    def power(base: Any, exponent: Any) -> Series:
        if not (isinstance(exponent, float) and exponent.is_integer() and exponent >= 0):
            raise _Unfit
        return bounded(base ** int(exponent))

    refused: dict[str, Any] = dict.fromkeys([*FUNCTIONS, "/"], unfit)
    algebra = {**ARITHMETIC, **refused, "^": power}
    algebra["*"] = lambda *factors: bounded(ARITHMETIC["*"](*factors))
    try:
        found: Series = Series([0.0]) + evaluate(tree, lines, algebra)
    except _Unfit:
        return None
    return found


def _check_names(fields: Sequence[str], parameters: Mapping[str, float]) -> None:
    if not 1 <= len(fields) <= MOST_FIELDS:
        raise InputError(f"model.fields must name from 1 to {MOST_FIELDS} fields.")
    taken = dict.fromkeys(FUNCTIONS, "a function") | dict.fromkeys(WAVE_NAMES, "the wavevector")
    for key, names in (("model.fields", fields), ("model.parameters", parameters)):
        for name in names:
            if not NAME.fullmatch(name) or len(name) > 40:
                said = (
                    "A name starts with a letter, and has up to 40 letters, digits and underscores."
                )
                raise InputError(f"{key}: {name[:80]!r} cannot be a name. {said}")
            if name in taken:
                raise InputError(f'{key}: "{name}" is already the name of {taken[name]}.')
            taken[name] = "a field"


def _entries(symbol: Any, count: int) -> dict[tuple[int, int], tuple[str, str]]:
    """Return the key and the text of each of the symbol's entries, by its place in the matrix."""
    rows = [symbol] if isinstance(symbol, str) else symbol
    if len(rows) == count and all(isinstance(row, str) for row in rows):
        return {
            (i, i): (f"model.symbol.{i}" if count > 1 else "model.symbol", rows[i])
            for i in range(count)
        }
    if len(rows) == count and all(isinstance(row, list) and len(row) == count for row in rows):
        places = product(range(count), repeat=2)
        return {(i, j): (f"model.symbol.{i}.{j}", rows[i][j]) for i, j in places}
    raise InputError(
        f"model.symbol needs a formula for each of the {count} in model.fields, or a {count} x "
        f"{count} matrix of them."
    )


def _matrix(
    formulas: Mapping[tuple[int, int], CarefulFormula], count: int
) -> Callable[[Array, Array], Array]:
    """Return the symbol as a function of k² and of the wavevector's components."""

    def symbol(k2: Array, k: Array) -> Array:
        k2 = np.maximum(np.asarray(k2, float), ALL_BUT_ZERO)
        known = {"k2": k2, "k": np.sqrt(k2), **dict(zip(WAVE_NAMES[2:], k, strict=False))}
        known = {name: np.broadcast_to(part, k2.shape) for name, part in known.items()}
        values = np.zeros((count, count, *k2.shape))
        with np.errstate(all="ignore"):
            for place, formula in formulas.items():
                values[place] = formula(known)
        return values if count > 1 else values[0, 0]

    return symbol


def _check_symbol(model: Model, dim: int) -> None:
    """Refuse a symbol that is not finite, symmetric and even at a sample of wavevectors."""
    k = np.random.default_rng(0).normal(size=(dim, 400)) * np.geomspace(1e-3, 1e3, 400)
    there, back = model.symbol_at(k), model.symbol_at(-k)

    def first_difference(a: Array, b: Array) -> str | None:
        wrong = np.flatnonzero(
            ~np.isclose(a, b, 1e-9, 0, equal_nan=True).reshape(-1, k.shape[1]).all(axis=0)
        )
        return f"k = {np.round(k[:, wrong[len(wrong) // 2]], 4).tolist()}" if len(wrong) else None

    place = first_difference(there, np.nan_to_num(there, posinf=np.inf))
    if place:
        raise InputError(f"model.symbol has no value at {place}.")
    for i, j in combinations(range(len(there)), 2):
        place = first_difference(there[i, j], there[j, i])
        if place:
            said = f"its entries {i}.{j} and {j}.{i}, counted from 0, differ at {place}"
            raise InputError(f"model.symbol is not symmetric: {said}.")
    place = first_difference(there, back)
    if place:
        raise InputError(f"model.symbol must be the same at k and -k, but is not at {place}.")


def formula_model(
    keys: Mapping[str, Any], edge: float = EDGE, inside: Array | None = None
) -> Model:
    """Return the model of [model]'s formulas, with its wavenumber still to be found.

    `edge` and `inside` are as for `Local`.
    """
    fields = keys["fields"] or ["u"]
    numbers = keys["named"] or {}
    dim = keys["dim"]
    _check_names(fields, numbers)
    trees = []
    formulas = {}
    waves = WAVE_NAMES[: 2 + dim]
    for place, (key, text) in _entries(keys["symbol"], len(fields)).items():
        trees.append(parse(text, key, waves, numbers))
        formulas[place] = CarefulFormula(trees[-1], parse(text, key, waves, numbers, literal=True))
    matrix = _matrix(formulas, len(fields))
    local = parse(keys["local"], "model.local", fields, numbers)
    lines = (Series([0, 1 + i / np.e]) for i in range(len(fields)))
    along = _polynomial(local, dict(zip(fields, lines, strict=True)))

    def symbol(k2: Array) -> Array:
        return matrix(k2, np.empty(0))

    if along is not None and not fields[1:]:
        model = Model.from_polynomial(symbol, [float(c) for c in along.coef.real])
    else:
        exact = Local(local, fields, edge, inside)
        exact.require_regular_at_zero()
        model = Model(symbol, exact.f, exact.df, exact.d2f, margin=exact.margin)
    model = replace(model, fields=tuple(fields), degree=None if along is None else along.degree())
    if any(variables_of(tree) - {"k2", "k"} for tree in trees):
        model = replace(model, directional=lambda k: matrix((k * k).sum(axis=0), k))
    _check_symbol(model, dim)
    return model
