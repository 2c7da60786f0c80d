"""Run a benchmark with the first release's `jaxip`. This needs a git clone."""

import contextlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile

from bench import jobs

COMMIT = "79597f2"


@contextlib.contextmanager
def unpacked(commit=COMMIT):
    """A folder that holds the released package."""
    archive = subprocess.check_output(["git", "archive", commit, "jaxip"], cwd=jobs.ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        yield folder


def run(folder, module, *arguments):
    """What `module` prints in a new process, with `jaxip` from `folder`."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), str(jobs.ROOT)])}
    command = [sys.executable, "-P", "-m", module, *arguments]
    return subprocess.check_output(command, env=environment, text=True).strip()
