"""A tape gives what XLA gives, for one instance and for many."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import linalg, special
from jaxip.jaxutil.tape import recording

from jaxip.jaxutil.branches import rarely, unless_postponed
from jaxip.jaxutil.routine import Routine
from jaxip.runtime.dispatch import Runner

RUNNER = Runner(entries=1, calls_library=False)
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
    "constants without a rule": lambda a: a[0] * jnp.sort(jnp.array([3.0, 1, 4, 2])),
}
UNSUITABLE = {
    "a sort": lambda a: jnp.sort(a),
    "another precision": lambda a: a + jnp.sin(a.astype("float32")),
    "bits": lambda a: a * (jnp.argmax(a) & 2),
    "a large product": lambda a: jnp.tile(a, (32, 24)) @ jnp.tile(a, (32, 24)),
}


def compare(function, instances):
    """Whether it ran on a tape."""
    batch = np.random.default_rng(0).normal(size=(instances, *SHAPE))
    routine = Routine.of_function(lambda a: (a[0, 0], function(a)), batch[0])
    found = jax.jit(jax.vmap(functools.partial(RUNNER.run, routine)))(batch)[1]
    expected = jax.jit(jax.vmap(function))(batch)
    chex.assert_trees_all_equal_dtypes(found, expected)
    chex.assert_trees_all_close(found, expected, rtol=1e-9, atol=1e-12)
    return recording.record(routine) is not None


@pytest.mark.parametrize("name", FUNCTIONS)
def test_matches_xla(name):
    assert compare(FUNCTIONS[name], 70)


@pytest.mark.parametrize("instances", [1, 3, 600])
def test_every_width_matches_xla(instances):
    assert compare(lambda a: (nested_loops(a), FUNCTIONS["branches"](a)), instances)


@pytest.mark.parametrize("name", UNSUITABLE)
def test_what_does_not_suit_a_tape_is_compiled(name):
    assert not compare(UNSUITABLE[name], 5)


@pytest.mark.parametrize("seed", range(6))
def test_random_programs_match_xla(seed):
    def program(a):
        rng, values = np.random.default_rng(seed), [*a, 0 * a[0], jnp.ones(4), -jnp.ones(4)]
        for _ in range(150):
            u, v, w = (values[i] for i in rng.integers(len(values), size=3))
            options = (
                lambda u, v, w: u * v - w,
                lambda u, v, w: -u - v[::-1],
                lambda u, v, w: jnp.minimum(abs(u), -v) + jnp.maximum(w, 0),
                lambda u, v, w: jnp.where(a[0] > a[1, seed % 4], u, jnp.where(a[2] > 0, v, u)),
                lambda u, v, w: u / (1 + v * v) + w.mean(),
                lambda u, v, w: rarely(a[0, 0] > 1, lambda: u * w, v),
            )
            values.append(jnp.clip(options[rng.integers(len(options))](u, v, w), -2, 2))
        return values[-20:]

    assert compare(program, 40)


def test_rare_branches_in_a_loop_see_the_values_from_before_the_trip():
    def program(a):
        def trip(carry):
            number, u, v = carry
            first = rarely(u[0] > 1, lambda: (v, u - 1), (u + v / 3, v * 0.9))
            return number + 1, *rarely(v[1] < -1, lambda: (u * v, -first[0]), first)

        return lax.while_loop(lambda carry: carry[0] < 3 + a[2, 0], trip, (0.0, a[0], a[1]))

    assert compare(program, 70)


@pytest.mark.parametrize("instances", [1, 40])
def test_a_loop_stores_the_same_whether_or_not_a_rare_branch_was_taken(instances):
    def program(a):
        def trip(carry):
            number, u, v, kept = carry
            seldom = (number == 2) & (u[0] > 0)
            moved = rarely(seldom, lambda: rarely(v[0] > 0, lambda: (kept, u), (v, v)), (u, kept))
            u, kept = jax.tree.map(lambda a, b: jnp.where(v[1] > -1, a, b), moved, (v, kept))
            return number + 1, jnp.where(seldom, -u, u + 0.1), v / 2 - u / 4, kept

        return lax.while_loop(lambda carry: carry[0] < 5 + a[2, 0], trip, (0.0, *a))

    assert compare(program, instances)


def test_interpolation_matches_xla():
    def slopes(a):
        return jax.grad(lambda a: jnp.interp(a[0], np.linspace(-1, 1, 4), a[1]).sum())(a)

    # In later versions its search is a primitive of its own, which XLA compiles.
    assert compare(slopes, 70) or jax.__version_info__ >= (0, 11)


def test_a_wide_integer_is_not_rounded():
    stamps = np.array([2**60, 2**60 + 3])
    assert jax.jit(lambda t: RUNNER.call(lambda t: (t[1] - t[0]) * 1.0, t))(stamps) == 3


@pytest.mark.parametrize("on_tape", [True, False])
def test_postponed_instances_take_their_costly_phase_together(on_tape):
    def advance(goal, state):
        trips, steps = state
        step = (lambda: steps + 1) if on_tape else (lambda: jnp.sort(steps[None])[0] + 1)
        return trips + 1, unless_postponed(steps == goal, step, steps)

    zero = jnp.zeros(())
    routine = Routine.of_loop(
        lambda goal: (zero, -goal * zero),
        lambda state: state[1] >= 0,
        lambda goal, state: (lambda t, s: (t, jnp.where(s > goal, -s, s)))(*advance(goal, state)),
        lambda _, state: state,
        zero,
    )
    trips, steps = jax.jit(jax.vmap(functools.partial(RUNNER.run, routine)))(jnp.arange(8.0))
    assert (recording.record(routine) is not None) == on_tape
    assert trips.tolist() == [8] * 8 and steps.tolist() == [-k - 1 for k in range(8)]
