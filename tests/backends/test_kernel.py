"""The two ways of a GPU, as far as a CPU can check them. `make gpu-compile` does the rest."""

import re
import shutil
import subprocess
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxip
from jaxip.backends.cuda import kernel, libm, threads
from jaxip.compiler.translation import translate
from jaxip.runtime import dispatch, launches
from jaxip.runtime.task import Load
from tests.backends import ways
from tests.backends.test_contract import rare_branches_in_a_loop
from tests.problems import HS71, HS71_START, close, hs71_sweep

SWEEP = hs71_sweep(70)


def sweep(p, backend=None, **options):
    return jaxip.solve_batch(HS71, HS71_START, p, in_axes=(None, 0), backend=backend, **options)


def lowered_for_cuda(function, *examples):
    return jax.jit(function).trace(*examples).lower(lowering_platforms=("cuda",)).as_text()


def on_host(function):
    return jax.jit(jax.vmap(lambda a: dispatch.call("cuda-on-host", Load(), function, a)))


def assert_same_solutions(found, expected):
    assert found.success.all()
    for field in "x", "objective", "multipliers", "status", "second_order":
        ways.assert_same(getattr(found, field), getattr(expected, field), 1e-9, field, signs=False)


def test_the_kernels_code_solves_as_the_cpu_does():
    assert_same_solutions(sweep(SWEEP, "cuda-on-host"), sweep(SWEEP))


def test_an_accelerators_xla_program_solves_as_the_cpu_does():
    with ways.as_on_an_accelerator():
        found = jax.jit(lambda p: sweep(p, "xla", method=jaxip.GradientFlow()))(SWEEP)
    assert_same_solutions(found, sweep(SWEEP))


def test_a_native_batch_is_one_launch_and_only_on_request():
    native = lowered_for_cuda(lambda p: sweep(p, "native"), SWEEP)
    assert len(re.findall("custom_call", native)) == native.count(kernel.LAUNCH) == 1
    assert not re.search("stablehlo.(while|case)|[.]extern", native)
    assert kernel.LAUNCH not in lowered_for_cuda(lambda a: dispatch.call(None, Load(), abs, a), 1.0)


def thread_of(function, example):
    return threads.render(translate(jax.make_jaxpr(function)(example), [True]), [True])


def mixed_types(a):
    count, u, v = rare_branches_in_a_loop(a)
    return jnp.argsort(jnp.tile(u, 9).astype(np.float32) * count), jnp.tan(v) > 0


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_warps_threads_write_side_by_side_and_never_to_one_byte(dtype):
    with jax.enable_x64(dtype is np.float64):
        batch = np.tile(np.random.default_rng(0).normal(size=(3, 4)).astype(dtype), (32, 1, 1))
        thread = thread_of(mixed_types, batch[0])
    run = kernel.Kernel(thread, (), True).host_function

    def written(lane):
        """Two fillings tell every byte that is written."""
        found = False
        for filling in 0, 255:
            memory = np.full(threads.WARP * thread.work, filling, np.uint8)
            given = batch, np.frombuffer(thread.constants, np.uint8), np.array(32, np.int32)
            arrays = *given, np.zeros((32, 36), int), np.zeros((32, 4), bool), memory
            run(0, lane, 1, *(array.ctypes.data for array in arrays))
            found |= memory != filling
        return found

    owners = np.array([written(lane) for lane in range(threads.WARP)])
    assert owners.sum(0).max() == 1
    steps = np.diff([np.flatnonzero(own) for own in owners], axis=0)
    assert steps.size and set(steps.ravel()) <= {4, 8}


@pytest.mark.skipif(not shutil.which("ptxas"), reason="It needs ptxas.")
def test_ptxas_assembles_it(tmp_path):
    ptx = kernel.Kernel(thread_of(mixed_types, np.ones((3, 4))), (), False).ptx
    assert set(re.findall(r"\b(?:ld|st)\.(\w+)", ptx)) == {"global", "param"}
    (tmp_path / "kernel.ptx").write_text(ptx)
    subprocess.run(["ptxas", "-arch", "sm_90", "kernel.ptx"], cwd=tmp_path, check=True)


def test_threads_take_several_instances_each_where_memory_is_short(monkeypatch):
    monkeypatch.setattr(kernel, "MOST_BYTES", 2**16)
    close(on_host(jnp.cumsum)(np.ones((1000, 3))), np.tile([1, 2, 3], (1000, 1)))


def test_a_kernel_that_differs_from_xla_is_an_error_every_time(monkeypatch):
    monkeypatch.setitem(libm.FUNCTIONS, "atan", libm.FUNCTIONS["asinh"])
    faulty = on_host(lambda a: jnp.arctan(a))
    for _ in range(2):
        with pytest.raises(Exception, match='differ from XLA.*4 of the 4.*backend="xla"'):
            faulty(np.arange(1.0, 9)).block_until_ready()


def test_a_kernel_that_agrees_is_checked_once(monkeypatch):
    checks, compare = [], launches._compare
    monkeypatch.setattr(launches, "_compare", lambda *given: checks.append(compare(*given)))
    sound = on_host(lambda pair: jnp.arctan(pair[0]) + 0 * jax.random.uniform(pair[1]))
    for _ in range(2):
        close(sound((np.ones(5), jax.random.split(jax.random.key(0), 5))), np.pi / 4)
    assert len(checks) == 1


@pytest.mark.parametrize(
    "function, reason",
    [
        (lambda a: jnp.sort(jnp.sin(a * np.arange(70_000))), "too large for a thread"),
        (lambda a: jax.pure_callback(np.sin, a, a), r"`pure_callback` at .*test_kernel.py"),
    ],
)
def test_a_refusal_names_the_xla_path(function, reason):
    with pytest.raises(ValueError, match=f'{reason}.*backend="xla"'):
        lowered_for_cuda(lambda a: dispatch.call("native", Load(), function, a), 1.0)


def test_a_time_limit_is_refused():
    with pytest.raises(ValueError, match="`max_time`"):
        sweep(SWEEP, "cuda-on-host", max_time=60)


@pytest.mark.skipif(bool(shutil.which("nvidia-smi")), reason="There may be a card.")
def test_make_gpu_fails_without_a_card():
    root = Path(__file__).parents[2]
    done = subprocess.run(["make", "gpu"], cwd=root, capture_output=True, text=True)
    assert done.returncode and "No GPU" in done.stderr
