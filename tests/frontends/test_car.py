"""The worked example: its C program drives as Python does, and one iteration a tick will do."""

import functools
import shutil
import subprocess
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxip
from notebooks import car

TICKS = 200
STRICT = "-Wall -Wextra -Werror -pedantic".split()


@pytest.fixture(autouse=True)
def strict_promotion():
    """The example is written as users write, with NumPy's promotion."""


@functools.cache
def drive():
    return jax.jit(lambda max_iter: car.drive(TICKS, real_time=True, max_iter=max_iter))


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    if not shutil.which("cc"):
        pytest.skip("It needs a C compiler.")
    folder, source = tmp_path_factory.mktemp("car"), Path(car.__file__).with_name("drive.c")
    tick = functools.partial(car.tick, real_time=True, max_iter=1)
    jaxip.export_c(tick, car.first_plan(), car.START, name="tick", folder=folder)
    build = ["cc", *STRICT, "-I.", source, "tick.o", "-lm", "-o", "drive"]
    subprocess.run(build, cwd=folder, check=True)
    return folder / "drive"


def test_one_iteration_a_tick_costs_little_more_than_convergence():
    *converged, plans = drive()(100)
    assert plans.success.all() and abs(converged[0][:, 1]).max() > car.HALF_WIDTH
    assert car.total_cost(*drive()(1)[:2]) < 1.1 * car.total_cost(*converged)


def test_the_c_program_drives_as_python_does(program):
    log = np.loadtxt(subprocess.check_output(program, text=True).splitlines())
    states, controls, plans = drive()(1)
    np.testing.assert_allclose(log, np.c_[plans.status, states, controls], rtol=0, atol=1e-8)


@pytest.mark.skipif(not shutil.which("valgrind"), reason="It needs valgrind.")
def test_the_c_program_is_clean_under_valgrind(program):
    command = ["valgrind", "--error-exitcode=1", "--leak-check=full", "-q", program]
    run = subprocess.run(command, capture_output=True, text=True)
    assert (run.returncode, run.stderr, len(run.stdout.splitlines())) == (0, "", TICKS)
