"""Runs the manual's examples as they are printed."""

import re
import shlex
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import ddesweep
from ddesweep.tasks import TASKS

ROOT = Path(__file__).parent.parent


@pytest.fixture
def follow(cli):
    """Saves a page's named YAML blocks, and runs its commands and Python. Returns the variables."""
    matplotlib.use("agg")
    tasks = dict(TASKS)

    def follow_page(page):
        variables = {}
        text = (ROOT / page).read_text(encoding="utf-8")
        for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
            if language == "yaml":
                Path(block.splitlines()[0].removeprefix("# ")).write_text(block, encoding="utf-8")
            elif language == "python":
                exec(block, variables)  # noqa: S102
            elif language == "sh":
                for line in re.findall(r"^ddesweep (.*)", block.replace("\\\n", ""), re.MULTILINE):
                    status, _, errors = cli(*shlex.split(line, comments=True))
                    assert status == 0, errors
        return variables

    yield follow_page
    pyplot.close("all")
    for name in TASKS.keys() - tasks.keys():
        del TASKS[name]


def test_readme(follow):
    follow("README.md")
    assert Path("chart.png").exists()
    chart = ddesweep.open("chart.zarr")
    assert (chart.status == 0).all()
    assert 0 < chart.dde.stable_fraction() < 1


def test_tutorial(follow):
    chart = follow("docs/tutorial.md")["chart"]
    for name in ("chart.png", "chart.pdf", "line.csv", "curves.png", "diagram.png"):
        assert Path(name).stat().st_size > 0
    assert (chart.status == 0).all()
    for low, high in ddesweep.open("line.zarr").dde.stable_intervals():
        assert ddesweep.roots("neurons.yaml", tau2=(low + high) / 2).n_unstable == 0


def test_python_page(follow):
    line = follow("docs/python.md")["line"]
    # The first mode to cross has iω + 1 = 1.5·exp(i(π/3 − ωτ)).
    omega = np.sqrt(1.5**2 - 1)
    assert line.dde.delay_margin() == pytest.approx((np.pi / 3 - np.arctan(omega)) / omega)


def test_adding_a_task(follow, capsys):
    follow("docs/architecture.md")
    assert capsys.readouterr().out == "[0.5 1. ]\n"


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                slugs = [
                    re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings
                ]
                assert anchor in slugs, (page, anchor)
