"""Reading and checking cases."""

import codecs
import re

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from support import ROOT, TINY, tiny

from npss_mpi import InputError, load_case, run
from npss_mpi.case import text
from npss_mpi.case.loading import builtin_cases
from npss_mpi.case.schema import TABLES, keys_of
from npss_mpi.case.writing import optional_keys, to_toml

FORMS = {
    "bom": lambda t: codecs.BOM_UTF8 + t.encode(),
    "crlf": lambda t: t.replace("\n", "\r\n").encode(),
    "cr": lambda t: t.replace("\n", "\r").encode(),
    "utf-16": lambda t: t.encode("utf-16"),
    "utf-16-be": lambda t: codecs.BOM_UTF16_BE + t.encode("utf-16-be"),
    "utf-16 unmarked": lambda t: t.encode("utf-16-le"),
    "latin-1": lambda t: f"# réglé à 20 °C\n{t}".encode("latin-1"),
    "upper case": lambda t: t.upper().encode(),
    "lower case": lambda t: t.lower().encode(),
    "floats": lambda t: re.sub(r"(\d)  # grid", r"\1.0  # grid", t).encode(),
    "no-break spaces": lambda t: t.replace(" = ", "\u00a0=\u00a0").encode(),
    "with its keys listed": lambda t: (t + optional_keys()).encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_built_in_case_survives_being_saved_differently(form, tmp_path):
    path = tmp_path / "mon cas é.toml"
    for name, content in builtin_cases().items():
        if form.endswith("er case") and "formula" in content:  # whose names are case-sensitive
            continue
        path.write_bytes(FORMS[form](content))
        assert load_case(path) == load_case(name)


def test_built_in_cases_hold_only_model_domain_and_phases():
    assert len(builtin_cases()) == 22
    for name, content in builtin_cases().items():
        tables = text.parse(content, name)
        assert [table for table in tables if table != "defect"] == ["model", "domain", "transition"]
        assert list(tables["transition"]) == ["from", "to"]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("0.28", "0,28", "line 4.*point"),
        ("0.28", '"0,28"', "model.gamma.*point"),
        ("0.28", "nan", "model.gamma.*finite"),
        ("0.28", "true", "model.gamma.*number"),
        ("0.28", "9" * 5000, "line"),
        ("0.28", "[" * 3000, "nested|line"),
        ("gamma", "gama", 'model.gama.*"gamma"'),
        ("gamma", "alpha", "model.alpha.*another model"),
        ("gamma = 0.28", "", "model.gamma is missing"),
        ("gamma = 0.28", "gamma = 1\nGamma = 2", "model.gamma is given twice"),
        ("gamma = 0.28", "gamma = 1\ngamma = 2", "line 5.*twice"),
        ("[domain]", "[domian]", '"domain"'),
        ("dim = 2", "dim = 2\ntolerance = 1e-8", r"domain.tolerance.*\[search\]"),
        ('"lam"', "lam", "line 12.*quotes"),
        ('"lam"', "“lam”", "straight quotes"),
        ('"hex"', '"bcc"', "transition.to.*2D"),
        ('"hex"', '"hexx"', 'transition.to.*"hex"'),
        ('"hex"', '"lam"', "transition.to.*starts from"),
        ("[81, 72]", "16", "domain.N.*too coarse"),
        ("[81, 72]", "64.5", "domain.N.*whole"),
        ("[81, 72]", "[64, 64, 64]", "domain.N has 3"),
        ("[8, 6.9282]", "-8", "domain.L.*greater than 0"),
        ("N = [81, 72]", "", "domain.N is missing"),
        ("gamma = 0.28", "gamma = 0.28\nmu = 0.1", "model.mu needs.*open"),
        ('"hex"', '"uniform"', "transition.to.*open"),
        ("[run]", "[search]\ntolerance = 1\n[run]", "search.tolerance.*between"),
        ("[8, 6.9282]", "0.3", "domain.L.*too small"),
        ("[8, 6.9282]", '"9**9**9**9"', "domain.L.*no finite value"),
        ("[8, 6.9282]", '"sqrt(-1)"', "domain.L.*no finite value"),
        ("[8, 6.9282]", "\"__import__('os').getpid()\"", "domain.L.*not arithmetic"),
        ("[8, 6.9282]", '"' + "1+" * 150 + '1"', "domain.L.*longer than 200"),
        ("[8, 6.9282]", '"' + "-" * 30 + '1"', "domain.L.*nested"),
        ("report = false", 'until = "end"', "run.until.*'saddle'"),
        ("report = false", 'checkpoint_every = "soon"', "run.checkpoint_every.*duration"),
        ("report = false", "#" * 300_000, "too large"),
    ],
    ids=lambda value: value[:25],
)
def test_mistakes_are_named(old, new, words, tmp_path):
    path = tmp_path / "case.toml"
    path.write_text(TINY.read_text().replace(old, new))
    with pytest.raises(InputError, match=words) as caught:
        load_case(path)
    assert "\n" not in str(caught.value)


KEYS = [f"{table}.{key}" for table in TABLES if table != "phases" for key in keys_of(table)]
SCALARS = st.booleans() | st.integers() | st.floats() | st.text(max_size=8)


@given(
    st.dictionaries(
        st.sampled_from(KEYS), SCALARS | st.lists(SCALARS, max_size=3), min_size=1, max_size=2
    )
)
@example({"model.ensemble": "open", "search.tolerance": 1e-9})  # most draws are refused
def test_any_setting_is_refused_cleanly_or_survives_a_round_trip(settings):
    try:
        case = load_case(TINY, settings)
    except InputError:
        return
    assert load_case(text.parse(to_toml(case), "stored")) == case


def test_files_are_found_beside_the_case_file(tmp_path):
    (tmp_path / "case.toml").write_text(
        TINY.read_text().replace('"lam"', '"Old Run/States.h5:/Parent"')
    )
    assert (
        load_case(tmp_path / "case.toml").transition.parent
        == f"{tmp_path}/Old Run/States.h5:/Parent"
    )


@pytest.mark.parametrize(
    ("array", "words"),
    [
        (None, "does not exist"),
        (np.ones(9), "2D grid"),
        (np.full((8, 8), 1j), "real"),
        (np.full((8, 8), np.nan), "NaN"),
    ],
)
def test_a_bad_field_is_refused_before_anything_is_written(array, words, tmp_path):
    if array is not None:
        np.save(tmp_path / "u.npy", array)
    with pytest.raises(InputError, match=f"transition.to: .*{words}"):
        run(tiny(transition__to=tmp_path / "u.npy"), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_manual_lists_every_key():
    manual = (ROOT / "docs/case-file.md").read_text()
    assert [key for table in TABLES for key in keys_of(table) if f"`{key}`" not in manual] == []
