"""Both back ends give what JAX gives, for one instance and for many."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import linalg, special

from jaxip.jaxutil.arrays import zeros_like_result
from jaxip.jaxutil.branches import rarely, unless_postponed, usually
from jaxip.jaxutil.routine import Routine
from jaxip.runtime import dispatch
from jaxip.runtime.task import Load, Task
from tests.backends import ways

INDEX = np.array([2, 0, 2])
SHAPE = (3, 4)


def positive_definite(a):
    return a @ a.T + jnp.eye(len(a))


def nested_loops(a):
    def outer(carry):
        total, other, count = carry
        inner = lax.while_loop(lambda v: v < total, lambda v: 2 * v + 0.1, jnp.abs(a[0, 0]))
        return inner + other, total, count + 1

    return lax.while_loop(lambda c: c[0] < 30, outer, (1 + a[1, 1] ** 2, a[2, 2] ** 2, 0))


def at_least_one_trip(a):
    def trip(carry):
        value, _, _ = carry
        return value / 2, lax.cond(value > 1, jnp.sin, jnp.cos, value), value > 0.3

    return lax.while_loop(lambda carry: carry[2], trip, (5 * a[0, 0] ** 2, 0.0, True))


def mapped_loop(a):
    def doubled(row):
        return lax.while_loop(
            lambda c: c[0] < 9, lambda c: (2 * c[0], c[1] + row), (0.1 + row[0] ** 2, row)
        )

    return jax.vmap(doubled)(a), jax.vmap(jax.vmap(doubled))(jnp.tile(a[..., None], 9))


def rare_branches_in_a_loop(a):
    """They see the values from before the trip."""

    def trip(carry):
        number, u, v = carry
        first = rarely(u[0] > 1, lambda: (v, u - 1), (u + v / 3, v * 0.9))
        first = usually(v[0] > -0.5, lambda: (first[0] - v, u), first)
        return number + 1, *rarely(v[1] < -1, lambda: (u * v, -first[0]), first)

    return lax.while_loop(lambda carry: carry[0] < 3 + a[2, 0], trip, (0.0, a[0], a[1]))


def stores_after_a_rare_branch(a):
    def trip(carry):
        number, u, v, kept = carry
        seldom = (number == 2) & (u[0] > 0)
        moved = rarely(seldom, lambda: rarely(v[0] > 0, lambda: (kept, u), (v, v)), (u, kept))
        u, kept = jax.tree.map(lambda a, b: jnp.where(v[1] > -1, a, b), moved, (v, kept))
        return number + 1, jnp.where(seldom, -u, u + 0.1), v / 2 - u / 4, kept

    return lax.while_loop(lambda carry: carry[0] < 5 + a[2, 0], trip, (0.0, *a))


def large_matrices(a):
    wide = jnp.sin(jnp.tile(a, (7, 9)) * np.arange(36))
    square = positive_definite(wide)
    return linalg.cho_solve(linalg.cho_factor(square), wide), jnp.linalg.solve(square, wide[:, 0])


FUNCTIONS = {
    "signs": lambda a: (-a[0] - a[1], a[0] / -a[1], jnp.maximum(-a, a[0]), abs(-a), -2 * -a + 0),
    "constant divisors": lambda a: (a / np.array([2, -0.25, 3, 2.0**-700]), a / np.inf, a[0] / 1),
    "functions": lambda a: (
        [f(a) for f in (jnp.sin, jnp.tanh, jnp.expm1, jax.nn.softplus, special.erf, jnp.sign)],
        [f(a * a) for f in (jnp.log, lax.rsqrt, jnp.floor, lambda v: v**1.5, lambda v: v**0.3)],
        (a**-3, jnp.arctan2(a, a[0]), a % 0.7, jnp.clip(a, -0.5, a[0, 0])),
    ),
    "choices": lambda a: (
        jnp.where(a > 0, jnp.where(a[0] <= 0.3, a[1], a[2]), a[2]),
        jnp.where(~(a > 0) | (a[1] == a), a[1], jnp.where(a[0] < 0, a[1], -a)),
        ((a > 0) ^ (a[0] > 0), jnp.isfinite(jnp.log(a)), jnp.any(a > 1, 0), jnp.all(a > -1)),
    ),
    "moves": lambda a: (
        jnp.concatenate([a.T, -a.T]).reshape(-1, 2)[1::2, ::-1],
        lax.pad(a, 7.0, [(-1, 2, 1), (3, -2, 2)]),
        (jnp.tile(a, (2, 1)), jnp.split(a, [1], 1), jnp.unstack(a), jnp.stack([a, a[::-1]], -1)),
        (lax.dynamic_slice(a, (2, 1), (2, 2)), lax.dynamic_update_slice(a, a[:1, :2], (1, 9))),
    ),
    "indexing": lambda a: (
        (a[INDEX], a[:, INDEX], a[INDEX, INDEX], jnp.take_along_axis(a, INDEX[:, None], 1)),
        a.at[np.array([1, 7])].get(mode="fill", fill_value=3.0),
        (a.at[INDEX].add(a), a.at[INDEX, INDEX].max(0.0), a.at[:, np.array([1, 9])].set(1.0)),
    ),
    "own index": lambda a: (
        (a[jnp.argmax(a[:, 0])], a[:, jnp.argmin(a, 1)], a.at[jnp.argmin(a, 0)].add(1.0)),
        jnp.take(a[0], (3 * a[1]).astype(int), fill_value=9.0),
        lax.dynamic_update_slice(a, a[:1, :2], (jnp.argmax(a[0]), jnp.argmax(a[1]))),
    ),
    "reductions": lambda a: (a.sum(0), a.max(), a.prod(1), jnp.argmax(a), jnp.cumsum(a, 1)),
    "products": lambda a: (a @ a.T, jnp.einsum("ij,ik->kji", a, a), np.eye(3) @ a, a[0] @ a[1]),
    "matrices": lambda a: (
        linalg.cho_solve((jnp.linalg.cholesky(positive_definite(a)), True), a),
        lax.linalg.triangular_solve(positive_definite(a.T), a, unit_diagonal=True),
        lax.linalg.triangular_solve(positive_definite(a.T), a, transpose_a=True),
        (jnp.linalg.solve(a[:, :3], a[:, 3]), jnp.linalg.det(positive_definite(a.T) - 2)),
    ),
    "scan": lambda a: lax.scan(lambda c, x: (c * x + 1, c), a[0], a, reverse=True),
    "branches": lambda a: (
        lax.cond(a[0, 0] > 0, jnp.sqrt, lambda v: -v, a[0, 0]),
        lax.switch(jnp.argmax(a[:, 0]), [jnp.sin, lambda v: v, jnp.exp], a),
        rarely(a[0, 0] > 2, lambda: (a[0] ** 2, a[1]), (a[1], a[1])),
    ),
    "nested loops": nested_loops,
    "at least one trip": at_least_one_trip,
    "a mapped loop": mapped_loop,
    "rare branches in a loop": rare_branches_in_a_loop,
    "stores after a rare branch": stores_after_a_rare_branch,
    "large matrices": large_matrices,
    "sorts": lambda a: (jnp.sort(a), lax.top_k(a, 2), a[0] * jnp.sort(jnp.array([3.0, 1, 4, 2]))),
    "other types": lambda a: (a + a.astype("float32"), a * (jnp.argmax(a) & 2)),
    "interpolation": jax.grad(lambda a: jnp.interp(a[0], np.linspace(-1, 1, 4), a[1]).sum()),
}


def everything(a):
    return {name: function(a) for name, function in FUNCTIONS.items()}


@functools.cache
def results(way):
    """They compile more quickly together."""
    return way(everything, np.random.default_rng(0).normal(size=(70, *SHAPE)))


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("way", ways.BACK_ENDS + ways.ON_AVX2[1:] + ways.AS_ON_A_GPU)
def test_it_matches_jax(way, name):
    ways.assert_same(results(way)[name], results(ways.reference)[name], 1e-9, signs=False)


def test_an_accelerator_runs_all_loops_of_a_rare_branch_as_one():
    def loops(a):
        steps = lax.scan(lambda c, x: (c + 1, nested_loops(c * a + x)[0]), 0.5, a[0], reverse=True)
        return nested_loops(a), rare_branches_in_a_loop(a), stores_after_a_rare_branch(a), steps

    def function(a):
        return rarely(a[0, 1] > -0.5, lambda: loops(a), zeros_like_result(lambda: loops(a)))

    batch = np.random.default_rng(0).normal(size=(70, *SHAPE))
    run = jax.jit(jax.vmap(lambda a: dispatch.call("xla", Load(), function, a)))
    with ways.as_on_an_accelerator():
        lowered = run.lower(batch)
    text = lowered.as_text()
    # The other loop is the routine's own.
    assert (text.count("stablehlo.while"), text.count("stablehlo.case")) == (2, 0)
    ways.assert_same(lowered.compile()(batch), ways.reference(function, batch), 1e-12)


@pytest.mark.parametrize("backend", ["native", "xla", "cuda-on-host"])
@pytest.mark.parametrize("instances", [1, 3, 600])
def test_any_number_of_instances(backend, instances):
    batch = np.random.default_rng(0).normal(size=(instances, *SHAPE))
    found = ways.dispatched(backend, True, nested_loops, batch)
    ways.assert_same(found, ways.reference(nested_loops, batch), 1e-12)


@pytest.mark.parametrize("way", ways.BACK_ENDS)
def test_a_wide_integer_is_not_rounded(way):
    stamps = np.array([[2**60, 2**60 + 3]] * 2)
    assert way(lambda t: (t[1] - t[0]) * 1.0, stamps).tolist() == [3, 3]


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_postponed_instances_take_their_costly_phase_together(backend):
    if backend == "native" and jax.default_backend() != "cpu":
        pytest.skip("A GPU's threads do not wait for each other.")

    def advance(goal, state, _):
        trips, steps = state
        steps = unless_postponed(steps == goal, lambda: steps + 1, steps)
        return trips + 1, jnp.where(steps > goal, -steps, steps)

    zero, goals = jnp.zeros(()), jnp.arange(4.0)
    routine = Routine.of_loop(
        lambda goal: (zero, -goal * zero),
        lambda state: state[1] >= 0,
        advance,
        lambda _, s: s,
        zero,
    )
    run = jax.vmap(functools.partial(dispatch.run, Task(lambda: (routine, Load()), backend)))
    trips, steps = ways.compiled(backend, run, goals)(goals)
    assert trips.tolist() == [4] * 4 and steps.tolist() == [-1, -2, -3, -4]
