"""The benchmarks still fit the package."""

import ast
import importlib

import pytest

import jaxip
from bench import jobs, release
from jaxip.api import options

SCRIPTS = sorted((jobs.ROOT / "bench").rglob("*.py"))


@pytest.mark.parametrize("path", SCRIPTS, ids=lambda path: str(path.relative_to(jobs.ROOT)))
def test_what_a_benchmark_imports_from_the_package_is_there(path):
    """Read from the source, since many import within a function, and need peers to be installed."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "jaxip":
            module = importlib.__import__(node.module, fromlist=[each.name for each in node.names])
            assert [each.name for each in node.names if not hasattr(module, each.name)] == []


def test_the_variants_of_an_ablation_are_distinct_options():
    source = ast.parse((jobs.ROOT / "bench/reliability/ablation.py").read_text())
    assigned = {node.targets[0].id: node.value for node in source.body if type(node) is ast.Assign}
    for variants in ast.literal_eval(assigned["GROUPS"]).values():
        keywords = [eval(f"dict({text})", dict(vars(jaxip))) for text in variants.values()]
        assert len({options.read(**each)[0] for each in keywords}) == len(variants) > 1


def test_a_releases_tests_lose_only_what_needs_internals():
    source = """
import jaxip
from jaxip import solve, lanes
from jaxip.solution import Stats
def test_public(): solve(jaxip.Problem(abs), Stats)
def test_at_a_remove(): helper()
def helper(): return WIDTH
WIDTH = lanes.WIDTH
def test_by_attribute(): jaxip.api.options.read()
"""
    kept = {}
    exec(release.public_part(source, jaxip.__all__), kept)
    assert set(kept) == {"__builtins__", "jaxip", "solve", "Stats", "test_public"}
