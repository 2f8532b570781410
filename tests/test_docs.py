"""Every example in the docstrings, the manual and the notebooks runs."""

import doctest
import importlib
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import nbformat
import pytest
from nbclient import NotebookClient

import jaxbap as bap
from tests.helpers import full

ROOT = Path(__file__).parent.parent
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
MODULES = [importlib.import_module(info.name) for info in pkgutil.walk_packages(bap.__path__, "jaxbap.")]
EXAMPLES = [test for module in MODULES for test in doctest.DocTestFinder().find(module) if test.examples]
PAGES = [
    page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in page.read_text()
]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_docstring(example):
    example.globs = {"bap": bap, "jax": jax, "jnp": jnp}
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize(
    "page",
    [full(p) if p.stem in ("recipes", "derivatives", "solvers") else p for p in PAGES],
    ids=lambda page: page.name,
)
def test_page(page, capsys, request):
    """The blocks of a page run in order, and print what its `text` blocks show."""
    text, names = page.read_text(), {"__name__": page.stem}
    if "import nnx" in text:
        request.getfixturevalue("nnx")
    with jax.enable_x64(False):
        for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            exec(compile(block, page.name, "exec"), names)
    assert capsys.readouterr().out == "".join(re.findall(r"```text\n(.*?)```", text, re.DOTALL))


@pytest.mark.full
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path):
    def figures(notebook):
        return sum(
            "image/png" in output.get("data", {})
            for cell in notebook.cells
            for output in cell.get("outputs", [])
        )

    notebook = nbformat.read(path, 4)
    committed = figures(notebook)
    assert figures(NotebookClient(notebook, timeout=300).execute()) == committed > 0


@pytest.mark.full
def test_demo_runs_without_a_warning():
    result = subprocess.run([sys.executable, "-W", "error", "-m", "jaxbap"], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert all(text in result.stdout for text in ("0.7607", "0.1573", "distance 0.5278", "100,000 converged"))
