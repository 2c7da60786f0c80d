"""Calls that differ only in their numbers, or in the size of a batch, compile nothing."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxip
from jaxip.api import compilation, sharing
from tests.problems import HS71, HS71_START, close, hs71_sweep


@contextlib.contextmanager
def compilations():
    """The names of the solvers that are lowered within."""
    names = []

    def listen(event, _, fun_name=""):
        if event.endswith("jaxpr_to_mlir_module_duration") and "precise" in fun_name:
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def projection(target, radius, upper=9.0):
    return jaxip.Problem(
        lambda x: jnp.sum((x - target) ** 2), ineq=lambda x: x @ x - radius**2, bounds=(None, upper)
    )


def on_ball(target, radius):
    return target * min(1, radius / np.linalg.norm(target))


def test_minimize_compiles_once_for_new_lambdas_over_other_numbers():
    def call(k):
        target, radius = np.array([k - 1.0, 2, k % 3]), 1.0 + k
        ball = {"type": "ineq", "fun": lambda x: radius**2 - x @ x}
        found = jaxip.minimize(
            lambda x: jnp.sum((x - target) ** 2) + float(k),
            np.zeros(3),
            bounds=[(None, 200 + k)] * 3,
            constraints=ball,
        )
        close(found.x, on_ball(target, radius), 1e-3)
        close(found.jac, 2 * (found.x - target))

    with compilations() as first:
        call(0)
    with compilations() as later:
        for k in range(1, 100):
            call(k)
    assert first and not later


def test_a_fresh_problem_over_new_data_compiles_nothing():
    jaxip.solve(projection(np.array([3.0, 4]), 2.0), np.zeros(2))
    with compilations() as names:
        close(jaxip.solve(projection(np.array([-6.0, 8]), 5.0), np.zeros(2)).x, [-3, 4])
    assert not names


def test_a_built_in_constant_is_never_stale_and_compiles_once_more():
    target = np.array([3.0, 4])
    first = projection(target, 9.0, upper=1.0)
    close(jaxip.solve(first, np.zeros(2)).x, [1, 1])
    close(jaxip.solve(projection(target, 9.0, upper=2.0), np.zeros(2)).x, [2, 2])
    target[:] = 5, -1
    with compilations() as names:
        close(jaxip.solve(projection(target, 9.0, upper=3.0), np.zeros(2)).x, [3, -1])
        close(jaxip.solve(first, np.zeros(2)).x, [1, 1])
    assert not names


def with_slope(slope):
    shifted = jax.custom_jvp(lambda x: x)
    shifted.defjvps(lambda change, *_: slope * change)
    return shifted


@pytest.mark.parametrize(
    "make",
    [
        lambda k: lambda x: x[k] ** 2,
        lambda k: lambda x: x[0] ** (2 + k),
        lambda k: lambda x: x[np.array([0, k])].sum(),
        lambda k: lambda x: jax.lax.scan(lambda c, v: (c + (2.0 + k) * v, None), 0.0, x)[0],
        lambda k: lambda x: jax.jit(lambda x: x @ np.array([1.0, k]))(x),
        lambda k: lambda x: with_slope(1.0 + k)(x).sum(),
    ],
    ids=["an index", "a power", "an index array", "in a scan", "in a jit", "a derivative rule"],
)
def test_other_differences_share_nothing(make):
    arrays, layout = compilation.split(np.ones(2), (), jaxip.api.options.read()[0], True)
    first, second = (
        compilation.shared(jaxip.Problem(make(k)), layout, arrays, lambda *_: True)[0]
        for k in (0, 1)
    )
    assert first is not second


def test_the_cache_is_bounded(monkeypatch):
    monkeypatch.setattr(sharing, "_entries", type(sharing._entries)())
    for size in range(1, sharing.MOST_STRUCTURES + 3):
        arrays, layout = compilation.split(np.ones(size), (), jaxip.api.options.read()[0], True)
        compilation.shared(jaxip.Problem(jnp.sum), layout, arrays, compilation.nothing_changes)
    assert len(sharing._entries) == sharing.MOST_STRUCTURES


def test_batch_sizes_share_a_compilation():
    many_p = hs71_sweep(9000)
    whole = jaxip.solve_batch(HS71, HS71_START, many_p, in_axes=(None, 0))
    assert whole.success.all()
    with compilations() as names:
        for size in (1000, 1001, 5000):
            part = jaxip.solve_batch(HS71, HS71_START, many_p[-size:], in_axes=(None, 0))
            np.testing.assert_array_equal(part.x, np.asarray(whole.x)[-size:])
    assert not names


@pytest.mark.parametrize("sweep", [False, True])
def test_the_first_warm_start_and_other_settings_compile_nothing(sweep):
    problem = jaxip.Problem(lambda x, p: (x - p) ** 4, ineq=lambda x, p: x**2 - 4)
    solve, p = (jaxip.solve_batch, np.arange(3.0, 9)) if sweep else (jaxip.solve, 3.0)
    cold = solve(problem, 0, p, **({"in_axes": (None, 0)} if sweep else {}))
    with compilations() as names:
        warm = solve(problem, cold, p + 0.01, tol=1e-6)
        cut = solve(problem, cold.x - 1, p, tol=np.float32(1e-3), max_iter=np.int64(2))
    assert not names and np.all(warm.stats.iterations < cold.stats.iterations)
    assert np.all(cut.stats.iterations == 2)
