"""Exported code is compiled, linked and run, and gives what Python gives."""

import platform
import re
import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxip
from jaxip.backends.native.standalone import LIBM
from tests.backends.ways import EMULATOR, LINKER, needs_emulator
from tests.problems import close

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="It needs a C compiler.")

TICKS = 200
STRICT = "-Wall -Wextra -Werror -pedantic".split()
CLIP = jaxip.Problem(lambda x, p: jnp.sum((x - p) ** 2), bounds=(None, 1.0))
# Two threads run the same loop, each in place and in memory that nothing has written.
LOOP = """
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include "tick.h"
static void *drive(void *log) {
  void *work = aligned_alloc(64, TICK_WORK_BYTES);
  double *plan = malloc(8 * TICK_IN0_SIZE), *state = malloc(8 * TICK_IN1_SIZE), *row = log;
  memcpy(plan, tick_in0_example, 8 * TICK_IN0_SIZE);
  memcpy(state, tick_in1_example, 8 * TICK_IN1_SIZE);
  for (int i = 0; i < TICKS; i++, row += 3) {
    tick(work, plan, state, plan, state);
    row[0] = state[0], row[1] = state[1], row[2] = plan[TICK_OUT0_STATUS];
  }
  free(work), free(plan), free(state);
  return NULL;
}
int main(void) {
  static double logs[2][3 * TICKS];
  pthread_t threads[2];
  for (int i = 0; i < 2; i++) pthread_create(threads + i, NULL, drive, logs[i]);
  for (int i = 0; i < 2; i++) pthread_join(threads[i], NULL);
  return fwrite(logs, sizeof logs, 1, stdout) != 1;
}
"""


def pendulum(t, x, u, _):
    return jnp.array([x[1], u - jnp.sin(x[0])])


SWING = jaxip.OptimalControl(
    pendulum,
    lambda t, x, u, _: (x[0] - 0.4) ** 2 + 0.1 * x[1] ** 2 + 0.01 * u**2,
    steps=10,
    duration=1.0,
    initial=lambda state: state,
    control_bounds=(-0.5, 0.5),
)


def tick(plan, state):
    plan = jaxip.solve(SWING, SWING.shift(plan), state)
    return plan, state + 0.05 * pendulum(0, state, plan.x.controls[0], None)


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)], dtype=float)


def run(folder, source, *objects, compiler=("cc", "-std=c11"), launcher=()):
    """The doubles that a program writes."""
    (folder / "main.c").write_text(source)
    subprocess.run([*compiler, *STRICT, "main.c", *objects, "-lm"], cwd=folder, check=True)
    return np.frombuffer(subprocess.check_output([*launcher, folder / "a.out"]))


def calls(folder, *names):
    """A program that calls each function on its examples, and writes all that they return."""
    lines = ["#include <stdio.h>", "#include <stdlib.h>"]
    lines += [f'#include "{name}.h"' for name in names] + ["int main(void) {"]
    for name in names:
        arrays = re.findall(r"\*((?:in|out)\d+)", (folder / f"{name}.h").read_text())
        outputs = [array for array in arrays if array.startswith("out")]
        given = [a if a in outputs else f"{name}_{a}_example" for a in arrays]
        lines += [f"{{ void *work = aligned_alloc(64, {name.upper()}_WORK_BYTES);"]
        lines += [f"double {a}[{name.upper()}_{a.upper()}_SIZE];" for a in outputs]
        lines += [f"{name}(work, {', '.join(given)});"]
        lines += [f"fwrite({a}, sizeof {a}, 1, stdout);" for a in outputs] + ["}"]
    return "\n".join([*lines, "}"])


def exported(folder, function, *examples, target=None, **options):
    jaxip.export_c(function, *examples, name="f", folder=folder, target=target)
    assert_needs_only_libm(folder / "f.o")
    return run(folder, calls(folder, "f"), "f.o", **options)


def assert_needs_only_libm(path):
    lines = subprocess.check_output(["nm", path], text=True).splitlines()
    symbols = [line.split()[-2:] for line in lines]
    assert {name for kind, name in symbols if kind == "U"} <= LIBM - {"lgamma", "lgammaf"}
    assert {kind for kind, _ in symbols} <= set("UTtRr"), "It has memory that can be written."
    assert all(name.startswith(path.stem) for kind, name in symbols if kind in "TR")


@pytest.fixture(scope="module")
def controller(tmp_path_factory):
    """A folder with the exported tick, and Python's closed loop."""
    folder, state, log = tmp_path_factory.mktemp("tick"), np.array([-1.0, 0.3]), []
    plan = jaxip.solve(SWING, SWING.guess(state, 0.0), state)
    jaxip.export_c(tick, plan, state, name="tick", folder=folder)
    for _ in range(TICKS):
        plan, state = tick(plan, state)
        log.append([*state, plan.status])
    assert abs(state[0] - 0.4) < 0.05
    return folder, np.array(log)


def closed_loops(folder, ticks, launcher=()):
    compiler = "cc", "-std=c11", "-pthread", f"-DTICKS={ticks}"
    return run(folder, LOOP, "tick.o", compiler=compiler, launcher=launcher).reshape(2, ticks, 3)


def test_two_threads_drive_the_closed_loop_of_python(controller):
    folder, expected = controller
    assert_needs_only_libm(folder / "tick.o")
    one, other = closed_loops(folder, TICKS)
    np.testing.assert_array_equal(one, other)
    np.testing.assert_allclose(one, expected, rtol=0, atol=1e-8)


@pytest.mark.skipif(not shutil.which("valgrind"), reason="It needs valgrind.")
def test_the_closed_loop_is_clean_under_valgrind(controller):
    folder, expected = controller
    valgrind = "valgrind", "-q", "--error-exitcode=1", "--leak-check=full"
    close(closed_loops(folder, 20, valgrind)[0], expected[:20], 1e-8)


def test_the_header_says_where_each_leaf_lies(tmp_path):
    def function(tree, scale):
        return {"n": tree["n"] // 2, "a*/": tree["a"].T * scale, "on": ~tree["on"]}, tree["a"][0, 1]

    tree = {"a": np.arange(6, dtype="f4").reshape(2, 3), "n": -7, "on": np.array([True, False])}
    found = exported(tmp_path, function, tree | {"none": np.zeros(0)}, 0.5)
    np.testing.assert_array_equal(found, [0, 1.5, 0.5, 2, 1, 2.5, -4, 0, 1, 1])
    rows = re.findall(r"(\d+) +(\d+)  out0(.*)", (tmp_path / "f.h").read_text())
    assert rows == [
        ("0", "6", "['a* /']: float32[3, 2]"),
        ("6", "1", "['n']: int64[]"),
        ("7", "2", "['on']: bool[2]"),
    ]


def test_solves_under_vmap_scan_and_grad(tmp_path):
    def total(p, shifts):
        def row(carry, shift):
            solve = jax.vmap(lambda x0, p: jaxip.solve(CLIP, x0, p + shift).x, (0, None))
            x = jax.vmap(solve, (None, 0))(jnp.zeros((2, 2)), p)
            return carry + jnp.sum(x**2), x

        return jax.lax.scan(row, 0.0, shifts)

    p, shifts = np.array([[0.25, 3], [-2, 0.5], [4, -1]]), np.array([0.0, 0.625])
    x = np.minimum(p + shifts[:, None, None], 1)
    expected = 2 * np.sum(x**2), np.stack([x, x], 2), np.sum(4 * x * (x < 1), 0)
    close(exported(tmp_path, jax.value_and_grad(total, has_aux=True), p, shifts), flat(expected))


def special(p, key):
    x = jaxip.solve(CLIP, jnp.zeros(3), p).x
    noise = jax.random.uniform(key, (3,))
    return x, jax.lax.lgamma(p), jnp.tan(p) + jnp.floor(p) % 0.7, jnp.exp(p) ** p, noise


@pytest.mark.parametrize(
    "target, options",
    [
        pytest.param(
            "x86_64-unknown-linux-gnu",
            {},
            marks=pytest.mark.skipif(platform.machine() != "x86_64", reason="It needs x86-64."),
        ),
        pytest.param(
            "aarch64-linux-gnu",
            {"compiler": (LINKER, "-static"), "launcher": (EMULATOR,)},
            marks=needs_emulator,
        ),
    ],
)
def test_another_processor(tmp_path, target, options):
    examples = np.array([0.3, 2.5, 0.9]), jax.random.key(1)
    found = exported(tmp_path, special, *examples, target=target, **options)
    close(found, flat(special(*examples)), 1e-8)
    if not options:
        assert "%ymm" not in subprocess.check_output(["objdump", "-d", tmp_path / "f.o"], text=True)


@pytest.mark.skipif(not shutil.which("c++"), reason="It needs a C++ compiler.")
def test_two_functions_link_into_one_program_in_cpp(tmp_path):
    with jax.enable_x64(False):
        jaxip.export_c(jnp.sin, 0.5, name="run", folder=tmp_path)
    jaxip.export_c(lambda: jnp.cos(jnp.arange(2.0)), name="part0", folder=tmp_path)
    found = run(tmp_path, calls(tmp_path, "run", "part0"), "run.o", "part0.o", compiler=["c++"])
    close(found, [np.sin(0.5), 1, np.cos(1)])


def prints(x):
    return jaxip.solve(CLIP, x, x, verbose=True).x


@pytest.mark.parametrize(
    "function, options, message",
    [
        *[
            (jnp.sin, {"name": name}, "`name`")
            for name in ("", "2x", "a-b", "../a", "é", "f\n", "int", "class", "_Bool", "sin", None)
        ],
        (jnp.sin, {"target": "riscv32-unknown-elf"}, "`target`"),
        (lambda x: jnp.fft.fft(x).real, {}, r"native.*`fft` at .*test_export_c.py:\d+"),
        (lambda x: jax.pure_callback(np.sin, x, x), {}, "native.*calls Python"),
        (lambda x: jax.debug.print("{}", x, ordered=True) or x, {}, "native"),
        (prints, {}, "native"),
        (lambda x: 1j * x, {}, "complex128"),
        (lambda x: None, {}, "no array"),
    ],
)
def test_a_refusal_leaves_no_file(tmp_path, function, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxip.export_c(function, np.ones(2), **{"name": "f", "folder": tmp_path / "new"} | options)
    assert list(tmp_path.iterdir()) == []
