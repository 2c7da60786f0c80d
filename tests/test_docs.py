"""The examples in the README and the docs run, and their links lead somewhere."""

import doctest
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import jaxip

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_page(page):
    text = page.read_text()
    links = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)), {})


@pytest.mark.parametrize(
    "name",
    """solve solve_batch multistart minimize conflict covariance export_c LeastSquares
    OptimalControl""".split(),
)
def test_docstring_example(name):
    names = {"jax": jax, "jnp": jnp, "jaxip": jaxip}
    example, *_ = doctest.DocTestFinder().find(getattr(jaxip, name), globs=names)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_the_api_page_has_every_public_name():
    text = (ROOT / "docs/api.md").read_text()
    assert [name for name in jaxip.__all__ if f"`{name}" not in text] == []
