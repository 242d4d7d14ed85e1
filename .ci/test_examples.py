"""Runs every code block of the README, the docs and the docstrings, and every notebook."""

import doctest
import importlib
import pathlib
import pkgutil
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gose_jax as gose
from notebooks import run as notebooks
from tests import compiling

compiling.use_the_quicker_code_generator()
compiling.optimise(False)

ROOT = pathlib.Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [module.name for module in pkgutil.walk_packages(gose.__path__, "gose_jax.")]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path):
    """A page's Python blocks are one program. `.ci/run` runs the README's two commands."""
    fences = re.findall(r"^```(.*)", page.read_text(), re.MULTILINE)[::2]
    assert set(fences) <= {"python", "sh", "text"}
    program = "\n".join(blocks(page, "python"))
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
    for script in blocks(page, "sh"):
        if not script.startswith("python3 -m venv"):
            subprocess.run(["bash", "-euc", script], cwd=ROOT, check=True)
    for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
        assert (page.parent / link).exists()


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebook(path):
    assert notebooks.passes(path)


@pytest.mark.parametrize("name", MODULES)
def test_docstrings(name):
    names = {"gose": gose, "jax": jax, "jnp": jnp, "np": np, "optax": optax}
    assert not doctest.testmod(importlib.import_module(name), extraglobs=names).failed
