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
print(f"{jaxip.solve(jaxip.Problem(lambda x: (x - 2) ** 2, bounds=(0, 1)), 0.5).x:.3f}")
"""


def run(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_solves_a_problem(source, tmp_path):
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
    environment = {**os.environ, "PYTHONPATH": str(site)}
    location, answer = run(sys.executable, "-c", SCRIPT, cwd=tmp_path, env=environment).split()
    assert Path(location).is_relative_to(site)
    assert (site / "jaxip/py.typed").exists()
    assert answer == "1.000"
