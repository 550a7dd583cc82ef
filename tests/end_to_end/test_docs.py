"""The manual's examples. Those in `console` blocks need a cluster, or set up the machine."""

import math
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from support import ROOT, environment, python, summary_of

from npss_mpi import load_case, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


SLOW = ("first-run-0", "api-0", "api-1", "studies-0", "studies-2", "copolymers-0")
SLOW_SCRIPTS = ("route_from_a_quasicrystal", "nucleus_on_a_grain_boundary", "copolymer_in_a_field")
SLOW_SCRIPTS += ("strong_scaling", "guide_removes_a_defect", "icosahedral_nucleus")
TUTORIAL = ROOT / "docs/tutorial.md"


def found_in(page, language):
    return re.findall(f"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def blocks(language):
    return [
        pytest.param(block, id=name, marks=[pytest.mark.slow] * (name in SLOW))
        for page in PAGES
        for number, block in enumerate(found_in(page, language) * (page != TUTORIAL))
        for name in [f"{page.stem}-{number}"]
    ]


@pytest.mark.parametrize("script", blocks("python"))
def test_python_examples(script, tmp_path):
    python("-m", "mpi4py", "-c", script, cwd=tmp_path, ranks=4 if "Split" in script else 1)
    assert list(tmp_path.rglob("states.h5"))


@pytest.mark.parametrize(
    "script",
    [
        pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * (path.stem in SLOW_SCRIPTS))
        for path in sorted((ROOT / "gallery").glob("*.py"))
    ],
)
def test_the_gallery(script, tmp_path):
    printed = python(script, cwd=tmp_path).stdout
    assert re.search(r"\d", printed)
    assert (tmp_path / f"{script.stem}.png").stat().st_size > 10_000


def shell(script, tmp_path):
    path = f"{Path(sys.executable).parent}:{environment()['PATH']}"
    done = subprocess.run(
        ["bash", "-ec", script],
        cwd=tmp_path,
        env=environment(PATH=path),
        capture_output=True,
        text=True,
        stdin=subprocess.DEVNULL,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("script", blocks("sh"))
def test_shell_examples(script, tmp_path):
    assert shell(script, tmp_path)


def test_the_tutorial_prints_what_it_says(tmp_path):
    printed, text = shell("".join(found_in(TUTORIAL, "sh")), tmp_path), TUTORIAL.read_text()
    assert re.search("`(Barrier .*?)`", text)[1] in printed
    rate, lifetime = summary_of(tmp_path / "melt")["rate"], re.search(r"≈ ([\d,]+) s", text)[1]
    seconds = 1e-6 / (2 * math.pi / 30e-7) ** 2 / math.exp(rate["log_rate"])
    assert abs(math.log(seconds / float(lifetime.replace(",", "")))) < 2 * rate["error"]
    boundaries = summary_of(tmp_path / "diagram", "phases")["boundaries"]
    found = {(round(b["at"]["model.tau"], 3), b["kind"]) for b in boundaries}
    listed = re.findall(r"^\| ([\d.]+) \| `(\w+)`", text, re.MULTILINE)
    assert len(found & {(float(tau), kind) for tau, kind in listed}) == 3
    barriers = [point["barrier"] for point in summary_of(tmp_path / "sweep", "sweep")["points"]]
    assert barriers == sorted(barriers)
    assert abs(barriers[-1] - 0.57126) < 1e-4
    assert (tmp_path / "sweep/sweep.png").exists()


@pytest.mark.parametrize("text", blocks("toml"))
def test_case_examples(text, tmp_path):
    case = load_case(tomllib.loads(text))
    if case == load_case("hex-bcc"):
        pytest.skip("it is of the paper's size, and `scripts/reproduce` runs it")
    brief = load_case(case, {"run.until": "certificate", "run.report": False})
    assert run(brief, tmp_path).index == 1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            plain = (re.sub(r"[?:,]", "", heading.lower()) for heading in headings)
            assert anchor in [heading.replace(" ", "-") for heading in plain]
