"""Run the examples of the README, the docs and the notebooks. Each page has one namespace."""

import json
import re
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(?<!<!-- not run -->\n)^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    pytest.param(page, marks=[pytest.mark.slow] if page.name == "blackjax.md" else [])
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text())
]
# The fifth is minutes of compiling what another test covers.
NOTEBOOK_MARKS = {"2": pytest.mark.unoptimised, "4": pytest.mark.unoptimised, "5": pytest.mark.slow}
NOTEBOOKS = [
    pytest.param(path, marks=NOTEBOOK_MARKS.get(path.name[0], ()))
    for path in sorted(ROOT.glob("notebooks/*.ipynb"))
]

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def run(blocks, name):
    namespace = {"__name__": "__main__"}
    for block in blocks:
        exec(compile(block, name, "exec"), namespace)
    return namespace


@pytest.mark.filterwarnings("error::tmmcm.SamplingWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_converge(page):
    assert "tmmcm" in run(BLOCK.findall(page.read_text()), page.name)


@pytest.mark.filterwarnings("ignore::tmmcm.SamplingWarning")  # Of the small budgets.
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_run_and_draw(path, monkeypatch):
    monkeypatch.setenv("TMMCM_SMALL", "1")
    cells = json.loads(path.read_text())["cells"]
    run(("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"), path.name)
    assert plt.get_fignums()
