"""Run each release's own tests of public behaviour against today's package. Needs a git clone.

python -m bench.release
python -m bench.release --commit 79597f2 tests/test_inputs.py -k keys

What `--commit` does not take goes to pytest. Benchmarks use this module to run a release itself.
"""

import argparse
import ast
import contextlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from bench import jobs

COMMITS = FIRST, LAST = "79597f2", "3b37abc"
PUBLIC_MODULES = {"plot", "problem", "solution", "status", "parts.protocol"}
WITH_THE_TESTS = "tests", "docs", "notebooks", "README.md", "pyproject.toml"
OF_THE_SOURCE = "test_install.py", "test_layout.py"
# These hold a release's own manual against the names that it exported.
OF_THE_MANUAL = ["tests/test_docs.py::test_the_api_page_has_every_public_name"]
# It asserts that the Hessian's shift passes 1,000 just before restoration, which now begins sooner.
JAM = "test_methods.py::test_restoration_does_not_inherit_the_shift_of_the_jam_before_it"
# The second release added a line above the bar, which says that it is compiling.
BAR = "test_output.py::test_a_batch_shows_a_bar_and_keeps_histories"
SUPERSEDED = {FIRST: [f"tests/{JAM}", f"tests/{BAR}"], LAST: [f"tests/methods/{JAM}"]}


@contextlib.contextmanager
def unpacked(commit=FIRST, paths=("jaxip",)):
    """A folder that holds these paths of a release."""
    archive = subprocess.check_output(["git", "archive", commit, *paths], cwd=jobs.ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        yield folder


def run(folder, module, *arguments):
    """What `module` prints in a new process, with `jaxip` from `folder`."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), str(jobs.ROOT)])}
    command = [sys.executable, "-P", "-m", module, *arguments]
    return subprocess.check_output(command, env=environment, text=True).strip()


def public_part(source, exported):
    """A test module without the statements that need the package's internals, at any remove."""

    def is_internal(path):
        package, _, rest = path.partition(".")
        public = {*exported, *PUBLIC_MODULES, "", "__all__", "__file__"}
        is_public = any(f"{rest}.".startswith(f"{name}.") for name in public)
        is_of_a_test = package == "tests" and ".test_" in path  # Which may have lost that name.
        return package == "bench" or is_of_a_test or (package == "jaxip" and not is_public)

    def needs_internals(statement):
        names = {node.id for node in ast.walk(statement) if isinstance(node, ast.Name)}
        fixtures = {node.arg for node in ast.walk(statement) if isinstance(node, ast.arg)}
        paths = [ast.unparse(node) for node in ast.walk(statement) if type(node) is ast.Attribute]
        return (names | fixtures) & internal or any(map(is_internal, paths))

    internal, kept = set(), []
    for statement in ast.parse(source).body:
        if isinstance(statement, ast.Import | ast.ImportFrom):
            prefix = f"{statement.module}." if isinstance(statement, ast.ImportFrom) else ""
            dropped = [each for each in statement.names if is_internal(prefix + each.name)]
            internal |= {each.asname or each.name for each in dropped}
            statement.names = [each for each in statement.names if each not in dropped]
            kept += [statement] if statement.names else []
        else:
            kept.append(statement)
    # A function may use one that is defined after it.
    while dropped := list(filter(needs_internals, kept)):
        kept = [statement for statement in kept if statement not in dropped]
        internal |= {name for statement in dropped for name in _defined(statement)}
        # What an automatic fixture sets up, every test relies on.
        if any("autouse=True" in ast.unparse(statement) for statement in dropped):
            return ""
    return ast.unparse(ast.Module(kept, []))


def _defined(statement):
    if isinstance(statement, ast.FunctionDef | ast.ClassDef):
        return [statement.name]
    names = [node for node in ast.walk(statement) if isinstance(node, ast.Name)]
    return [name.id for name in names if isinstance(name.ctx, ast.Store)]


def passes(commit, arguments):
    import jaxip

    with unpacked(commit, WITH_THE_TESTS) as folder:
        for path in Path(folder, "tests").rglob("test_*.py"):
            source = "" if path.name in OF_THE_SOURCE else path.read_text("utf-8")
            path.write_text(public_part(source, jaxip.__all__), "utf-8")
        environment = os.environ | {"PYTHONPATH": str(jobs.ROOT), "JAXIP_CACHE_DIR": ""}
        left_out = [f"--deselect={name}" for name in OF_THE_MANUAL + SUPERSEDED[commit]]
        command = [sys.executable, "-m", "pytest", "-q", *left_out, *arguments]
        return subprocess.run(command, cwd=folder, env=environment).returncode == 0


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--commit", choices=COMMITS, help="just this release")
    known, for_pytest = parser.parse_known_args()
    commits = [known.commit] if known.commit else COMMITS
    if failed := [commit for commit in commits if not passes(commit, for_pytest)]:
        raise SystemExit(f"Tests of {' and '.join(failed)} fail with today's package.")


if __name__ == "__main__":
    main()
