"""Batches on several devices and processes, and solvers that are cached, exported or lowered."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType

import jaxip
from tests.problems import HS71, HS71_OBJECTIVE, HS71_P, HS71_START, close, hs71_sweep

ROOT = Path(__file__).parents[2]
TIME_LIMIT = 600
CLIP = jaxip.Problem(lambda x, p, gain: (x - gain * p) ** 2, bounds=(None, 1.0))
PROCESS = """
import sys, jax, numpy as np, jaxip
address, rank = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
mesh = jax.sharding.Mesh(jax.devices(), "instances")
problem = jaxip.Problem(lambda x, p: (x - p) ** 2, bounds=(None, 1.0))
batch = jaxip.solve_batch(problem, 0.0, np.array([-1, 0.5, 2, 3, 0]), in_axes=(None, 0), mesh=mesh)
print(mesh.size, len(mesh.local_devices), *np.asarray(batch.x))
"""
CACHED = """
import sys, jax, jaxip
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(events.append)
x = jaxip.solve(jaxip.Problem(lambda x: (x - 2) ** 2), 0.0).x
print(x, sum(event.endswith("cache_misses") for event in events))
"""


def python(script, *arguments):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    environment = os.environ | {"no_proxy": "127.0.0.1"}
    return subprocess.Popen(command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, text=True)


def last_numbers(*processes):
    try:
        outputs = [process.communicate(timeout=TIME_LIMIT)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes)
    return [np.array(output.splitlines()[-1].split(), float) for output in outputs]


def test_a_mesh_gives_the_same_batch_at_any_size(capsys):
    mesh, many_p = jax.sharding.Mesh(jax.devices(), "instances"), hs71_sweep(7)
    batch = jaxip.solve_batch(HS71, HS71_START, many_p, in_axes=(None, 0), mesh=mesh, progress=True)
    close(batch.x, [jaxip.solve(HS71, HS71_START, p).x for p in many_p])
    assert len(batch.x.devices()) == 2 and "7/7" in capsys.readouterr().err


@pytest.mark.parametrize("size", [3, 4])
def test_derivatives_through_a_mesh_with_explicit_axes(size):
    mesh, p = jax.make_mesh((1, 2), ("hosts", "devices")), jnp.array([0.1, 0.2, 3, -1])[:size]

    def total(p, gain):
        return jaxip.solve_batch(CLIP, 0.0, p, gain, in_axes=(None, 0, None), mesh=mesh).x.sum()

    if size % mesh.size == 0:
        p = jax.device_put(p, jax.NamedSharding(mesh, jax.P("devices")))
    by_p, by_gain = jax.jit(jax.grad(total, (0, 1)))(p, 2.0)
    close(by_p, [2, 2, 0, 2][:size])
    close(by_gain, sum([0.1, 0.2, 0, -1][:size]))


@pytest.mark.parametrize("names_mesh", [True, False])
def test_a_sharded_batch_on_a_mesh_with_both_kinds_of_axis(names_mesh):
    mesh = jax.make_mesh((1, 2), ("hosts", "devices"), (AxisType.Auto, AxisType.Explicit))
    p = jax.device_put(jnp.array([0.1, 0.2, 3, -1]), jax.NamedSharding(mesh, jax.P("devices")))
    chosen = mesh if names_mesh else None
    batch = jaxip.solve_batch(CLIP, 0.0, p, 2.0, in_axes=(None, 0, None), mesh=chosen)
    close(batch.x, [0.2, 0.4, 1, -2])
    assert batch.x.is_fully_replicated and len(batch.x.devices()) == 2


def test_one_solve_with_a_sharded_start_rows_and_limits():
    split = jax.NamedSharding(jax.make_mesh((2,), ("devices",)), jax.P("devices"))
    x0, p = jax.device_put((jnp.zeros(2), jnp.array([1.0, 2])), split)
    problem = jaxip.Problem(
        lambda x, p: x @ x, lambda x, p: x[0] - 3, lambda x, p: p - x, lambda p: (None, 4 * p)
    )
    close(jaxip.solve(problem, x0, p).x, [3, 2])


def test_a_mesh_must_be_one():
    with pytest.raises(TypeError, match="`mesh`"):
        jaxip.solve_batch(HS71, HS71_START, hs71_sweep(2), in_axes=(None, 0), mesh=jax.devices())


def test_two_processes_share_a_batch():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    for numbers in last_numbers(*(python(PROCESS, address, rank) for rank in range(2))):
        close(numbers, [4, 2, -1, 0.5, 1, 1, 0], 1e-4)


def test_a_second_process_finds_the_solver_in_the_persistent_cache(tmp_path):
    (x, misses), (again, later_misses) = (last_numbers(python(CACHED, tmp_path))[0] for _ in "12")
    close([x, again], 2)
    assert misses > 0 and later_misses == 0


def test_an_exported_solver_survives_serialisation():
    solver = jax.jit(lambda p: jaxip.solve(HS71, HS71_START, p).objective)
    shipped = jax.export.export(solver)(HS71_P).serialize()
    close(jax.export.deserialize(shipped).call(HS71_P), HS71_OBJECTIVE)


@pytest.mark.parametrize(
    "method, linear_solver",
    [
        (jaxip.GradientFlow(), jaxip.Sparse()),
        (jaxip.Curvilinear(), jaxip.Dense(pivoting=False)),
        (jaxip.PenaltyBarrier(), jaxip.Dense()),
        (jaxip.ExactPenalty(), jaxip.Dense(pivoting=False)),
        (jaxip.Hybrid(), jaxip.Dense()),
        (jaxip.TrustRegion(), jaxip.MatrixFree()),
    ],
    ids=lambda part: type(part).__name__,
)
def test_lowers_for_cuda_in_float32_with_full_precision_and_no_host(method, linear_solver):
    def objective(p):
        start = HS71_START.astype(np.float32)
        return jaxip.solve(HS71, start, p, method=method, linear_solver=linear_solver).objective

    gradient = jax.jit(jax.grad(objective))
    text = jax.export.export(gradient, platforms=["cuda"])(HS71_P.astype(np.float32)).mlir_module()
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products and all("HIGHEST" in product for product in products)
    assert not re.search(r"custom_call @\w*(callback|lapack)", text)
