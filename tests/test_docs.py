"""The manual's examples. Those in `console` blocks need a cluster, or set up the machine."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from support import ROOT, environment, python

from npss_mpi import load_case, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    return [
        pytest.param(block, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, block in enumerate(
            re.findall(f"```{language}\n(.*?)```", page.read_text(), re.DOTALL)
        )
    ]


@pytest.mark.parametrize("script", blocks("python"))
def test_python_examples(script, tmp_path):
    python("-m", "mpi4py", "-c", script, cwd=tmp_path, ranks=4 if "Split" in script else 1)
    assert list(tmp_path.glob("*/states.h5"))


@pytest.mark.parametrize("script", blocks("sh"))
def test_shell_examples(script, tmp_path):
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


@pytest.mark.parametrize("text", blocks("toml"))
def test_case_examples(text, tmp_path):
    case = load_case(tomllib.loads(text))
    if case != load_case("hex-bcc"):  # which is of the paper's size
        assert (
            run(load_case(case, {"run.until": "certificate", "run.report": False}), tmp_path).index
            == 1
        )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
