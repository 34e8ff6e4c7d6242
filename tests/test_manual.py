"""The README, the docs and the notebooks run as they stand."""

import os
import re
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def _code(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


@pytest.fixture
def _as_a_user(monkeypatch, tmp_path, request):
    # Compiling in full is slow. It is done for the first example, and where it pays for itself.
    if not re.search("README|denoising", request.node.name):
        monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)


@pytest.mark.usefixtures("_as_a_user")
@pytest.mark.parametrize("page", list(filter(_code, PAGES)), ids=lambda page: page.name)
@pytest.mark.processes
def test_the_examples_run_without_a_warning(page):
    strict = (
        "import warnings, jaxpareto; warnings.simplefilter('error', jaxpareto.ConvergenceWarning)"
    )
    program = f"{strict}\n{_code(page)}"
    subprocess.run(
        [sys.executable, "-c", program], check=True, env=os.environ | {"MPLBACKEND": "Agg"}
    )


@pytest.mark.usefixtures("_as_a_user")
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
@pytest.mark.processes
def test_a_notebook_runs_and_draws(path):
    stored = nbformat.read(path, 4)
    fresh = nbclient.NotebookClient(nbformat.read(path, 4), timeout=600).execute()
    for notebook in (stored, fresh):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        assert any("image/png" in output.get("data", {}) for output in outputs)
        assert not any("ConvergenceWarning" in output.get("text", "") for output in outputs)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
