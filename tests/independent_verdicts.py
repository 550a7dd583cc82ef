"""Whether a run's claims are true, by code that shares nothing with the package."""

import numpy as np
from independent import STARS, star_share, stored

LANCZOS_STEPS = 400
#: The least share of the variance in a phase's main waves, by the product's kind.
LEAST_SHARE = {"phase": 0.8, "defective": 0.5}


def _wrong_name(end, lengths, product, has_potential, own_names):
    if product["kind"] == "unknown":
        plain_ends = (name for name in STARS if star_share(end, lengths, name) > 0.9)
        return next((f"the end is {name}" for name in plain_ends), None)
    phase = own_names.get(product["phase"], product["phase"])
    if phase not in STARS:
        is_uniform = product["phase"] in ("dis", "uniform") and product["kind"] != "coexistence"
        is_rippled = end.std() > 1e-4 and not has_potential
        return "the end is not uniform" if is_uniform and is_rippled else None
    share = star_share(end, lengths, phase)
    least = LEAST_SHARE.get(product["kind"]) or 0.5 * product["fractions"][product["phase"]]
    return None if share > least else f"only {share:.0%} of the end is {product['phase']}"


def fault(energy, folder, summary, own_names=None):
    """What is wrong with a run that reports success: with its saddle, its path or its product.

    `own_names` gives the usual name of each phase that the case defines.
    """
    case, barrier, images = summary["case"], summary["saddle"]["barrier"], energy.images(folder)
    saddle, mode, end = (
        energy.load(folder, n) for n in ("/saddle/u", "/saddle/mode", "/product/u")
    )
    if np.sqrt(np.mean(energy.gradient(saddle) ** 2)) > 1.01 * case["search"]["tolerance"]:
        return "the saddle is not at rest"
    if not energy.has_index_one(saddle, mode, case["certificate"]["zero_band"], LANCZOS_STEPS):
        return "the saddle is not of index 1"
    top, last = energy.walk(images)
    if not 0.999 * barrier < top < 1.02 * barrier:
        return f"the path rises to {top:.6g}"
    is_product = np.array_equal(images[-1], end)
    is_told = any(warning["kind"] == "no_growth" for warning in summary["warnings"])
    if not (last < -barrier / 4 or (last < 0 and is_product) or is_told):
        return f"the path ends at {last:.6g}"
    (end,) = stored(folder, "/product/u")
    lengths = np.resize(case["domain"]["L"], end.ndim) * case["model"].get("wavenumber", 1.0)
    has_potential = any(case["potential"].values())
    return _wrong_name(end, lengths, summary["product"], has_potential, own_names or {})
