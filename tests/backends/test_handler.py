"""How XLA reaches the machine code, on how many cores, and what happens where it cannot."""

import os
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxip
from jaxip.backends.native import executable, handler
from jaxip.jaxutil.routine import Extras
from tests.backends import ways
from tests.problems import HS71, HS71_START, hs71_sweep

WITHOUT_LLVM = """
import sys, warnings
sys.modules["llvmlite"] = None
import jax, jax.numpy as jnp, jaxip

problem = jaxip.Problem(lambda x: (x - 2) @ (x - 2))
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    assert abs(jaxip.solve(problem, jnp.zeros(1)).x.item() - 2) < 1e-3
    jax.jit(lambda x: jaxip.solve(problem, x)).lower(jnp.zeros(2))
print(*(each.message for each in caught), sep="\\n")
"""


def bits(tree):
    return [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(tree)]


@pytest.mark.skipif(not shutil.which("cc"), reason="It needs a C compiler.")
def test_the_offsets_are_those_of_xlas_header():
    claims = [f"offsetof({kind}, {field}) == {at}" for kind, field, at in handler.LAYOUT.values()]
    claims += [
        f"XLA_FFI_Extension_Metadata == {handler.METADATA_EXTENSION}",
        f"XLA_FFI_API_MAJOR == {handler.API_VERSION[0]}",
        f"XLA_FFI_API_MINOR >= {handler.API_VERSION[1]}",
    ]
    lines = ['#include "xla/ffi/api/c_api.h"']
    lines += [f'_Static_assert({claim}, "{claim}");' for claim in claims]
    command = ["cc", "-fsyntax-only", "-I", jax.ffi.include_dir(), "-x", "c", "-"]
    subprocess.run(command, input="\n".join(lines), text=True, check=True)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="It needs Linux.")
def test_a_solve_has_the_same_bits_on_any_core_and_beside_any_others():
    sweep, cores = hs71_sweep(3000), os.sched_getaffinity(0)
    sweep[::7, 1] = 1  # These are infeasible, and take other branches.
    order = np.random.default_rng(0).permutation(len(sweep))

    def solved(sweep):
        return jax.device_get(jaxip.solve_batch(HS71, HS71_START, sweep, in_axes=(None, 0)))

    on_all = solved(sweep)
    assert on_all.success.sum() == len(sweep) - len(sweep[::7])
    assert bits(solved(sweep[order])) == bits(jax.tree.map(lambda leaf: leaf[order], on_all))
    try:
        os.sched_setaffinity(0, {min(cores)})
        assert bits(solved(sweep)) == bits(on_all)
    finally:
        os.sched_setaffinity(0, cores)


def test_many_threads_round_and_underflow_alike(monkeypatch):
    def function(x):
        turned = lax.fori_loop(0, 2000, lambda _, y: jnp.sin(y) + x, x)
        return turned, turned * 1e-300 * (x * 1e-10)

    monkeypatch.setattr(handler, "ALLOWED_CORES", handler.ANY_CORE)
    monkeypatch.setattr("jaxip.backends.native.executable.WORTH_A_THREAD", 1)
    batch, found = np.linspace(-3, 3, 1001), []
    for cores in (1, 7):
        monkeypatch.setattr(os, "cpu_count", lambda cores=cores: cores)
        found.append(bits(ways.dispatched("native", True, function, batch)))
    assert found[0] == found[1]


def test_a_call_that_wants_no_instance_returns():
    code = executable.build(jax.make_jaxpr(lambda a: 2 * a)(0.0), [True], side_by_side=True)
    run = jax.jit(lambda wanted: code([np.arange(9.0)], (9,), Extras(wanted))[0])
    assert run(0).block_until_ready().shape == (9,)
    assert run(3)[:3].tolist() == [0, 2, 4]


def test_without_llvm_it_warns_once_and_uses_xla():
    output = subprocess.check_output([sys.executable, "-c", WITHOUT_LLVM], text=True)
    (warning,) = output.splitlines()
    assert "runs on XLA" in warning and "LLVM cannot run" in warning and "llvmlite" in warning
