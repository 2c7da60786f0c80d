"""`max_time` ends an eager solve at its best point. No test here depends on the machine's speed."""

import functools
import itertools
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxip
from jaxip import Problem, Status, solve
from jaxip.jaxutil import watches
from tests.problems import close

START = np.array([-1.2, 1])


def valley(x, p=1.0):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (p - x[0]) ** 2


VALLEY = Problem(valley)


@pytest.fixture(autouse=True)
def a_second_per_look(monkeypatch):
    monkeypatch.setattr(watches, "time", SimpleNamespace(monotonic=itertools.count(1.0).__next__))
    monkeypatch.setattr(watches, "INTERVAL", 0)


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_it_stops_at_the_best_point_and_can_go_on(backend):
    problem, solve = VALLEY, functools.partial(jaxip.solve, backend=backend)
    cut = solve(problem, START, max_time=5.5)
    assert cut.status == Status.MAX_TIME and not cut.success and "`max_time`" in cut.message
    assert cut.stats.iterations == 5 and cut.objective < valley(START)
    close(cut.x, solve(VALLEY, START, max_iter=5).x)
    close(solve(VALLEY, cut).x, [1, 1])
    assert solve(problem, START, max_time=1e6).status == Status.SUCCESS
    assert solve(problem, START, max_time=1e6, max_iter=5).status == Status.MAX_ITERATIONS
    close(solve(problem, START, max_time=0.0).x, START)


@pytest.mark.parametrize("devices", [None, 2])
def test_a_batch_shares_one_limit(devices):
    mesh = devices and jax.sharding.Mesh(jax.devices(), "instances")
    starts = np.tile([[1.0, 1], START], (4, 1))
    batch = jaxip.solve_batch(VALLEY, starts, max_time=8.5, mesh=mesh)
    assert batch.status[0] == Status.SUCCESS and (batch.status[1::2] == Status.MAX_TIME).all()


@pytest.mark.parametrize("callback", [None, lambda x: None])
def test_minimize_takes_it(callback):
    result = jaxip.minimize(valley, START, callback=callback, options={"max_time": 3.5})
    assert result.status == Status.MAX_TIME and 3 <= result.nit <= 4


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.jacrev])
def test_under_a_transformation_it_points_to_max_iter(transform):
    with pytest.raises(ValueError, match="max_iter"):
        transform(lambda p: solve(VALLEY, START, p.sum(), max_time=1.0).x)(np.ones(2))


@pytest.mark.parametrize("seconds", [-1, np.nan, "soon"])
def test_it_must_be_a_time(seconds):
    with pytest.raises((TypeError, ValueError), match="`max_time`"):
        solve(VALLEY, START, max_time=seconds)
