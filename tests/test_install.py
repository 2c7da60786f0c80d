"""The package works when installed, and importing it changes nothing."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SCRIPT = """
import jax
before = dict(jax.config.values)
import jaxip
assert all(jax.config.values[name] == value for name, value in before.items())
print(jaxip.__file__)
problem = jaxip.Problem(lambda x: (x - 2) ** 2, bounds=(0, 1))
lowered = jax.jit(lambda x0: jaxip.solve(problem, x0).x).lower(0.5)
assert "custom_call @jaxip" in lowered.as_text(), "It is not native."
print(f"{lowered.compile()(0.5):.3f}")
"""


def run(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_solves_a_problem_natively(source, tmp_path):
    copy, site, pip = tmp_path / "copy", tmp_path / "site", (sys.executable, "-m", "pip")
    shutil.copytree(ROOT / "jaxip", copy / "jaxip", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, copy)
        package = next(tmp_path.glob("*.whl"))
    else:
        identity = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
        for command in (("init",), ("add", "."), (*identity, "commit", "-m", "copy")):
            run("git", *command, cwd=copy)
        package = f"git+{copy.as_uri()}"
    run(*pip, "install", "--no-deps", "--target", site, package)
    environment = {**os.environ, "PYTHONPATH": str(site), "JAXIP_CACHE_DIR": ""}
    location, answer = run(sys.executable, "-c", SCRIPT, cwd=tmp_path, env=environment).split()
    assert Path(location).is_relative_to(site)
    assert (site / "jaxip/py.typed").exists()
    assert answer == "1.000"
