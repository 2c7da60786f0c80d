"""A solve that is caught at a kink names it, and one that is not names none."""

import inspect
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxip
from jaxip import Status
from jaxip.report import places

OPTIONS = {"method": jaxip.GradientFlow(), "max_iter": 200}


def place(function, text):
    lines, first = inspect.getsourcelines(function)
    return f"{__file__}:{first + next(i for i, line in enumerate(lines) if text in line)}"


def revenue(x):
    return -5 * jnp.minimum(2 * x[0], 3) + x[0] ** 2 + (x[1] - x[0]) ** 2


def same_revenue(x):
    return -5 * jnp.minimum(2 * x[0], 3) + x[0] ** 2 + (x[1] - x[0]) ** 2


@pytest.mark.parametrize("objective", [revenue, same_revenue])
def test_problems_that_share_a_solver_each_name_their_own_line(objective, monkeypatch):
    solution = jaxip.solve(jaxip.Problem(objective, bounds=(0, None)), np.full(2, 0.2), **OPTIONS)
    message = solution.message
    assert f"kink, where `min` at {place(objective, 'minimum')} switches" in message
    assert "t <= a" in message and "Raise `max_iter`" not in message
    pickled = pickle.dumps(solution)
    monkeypatch.setattr(places, "known", {})
    assert pickle.loads(pickled).message == message


def ramps(x, weights):
    def stage(total, _):
        return total + jax.nn.relu(x[0] - 1), None

    def turn(state):
        return state[0] + jnp.maximum(x[1], 1), state[1] + 1

    terms = [
        lax.scan(stage, 0.0, None, 2)[0],
        lax.fori_loop(0, 2, lambda _, state: turn(state), (0.0, 0))[0],
        jax.jit(lambda x: jax.nn.relu(x[2] - 1))(x),
        jnp.where(x[3] > 1, x[3] - 1, 0),
        jnp.sum(jax.vmap(jnp.abs)(x[4:5] - 1)),
        jnp.clip(x[5], 1, 7),
        jnp.max(jnp.array([x[6], 1.0])),
        lax.cond(x[0] < 100, lambda: abs(x[7] - 1), lambda: 0.0),
    ]
    return jnp.array(terms) @ weights + jnp.sum((x - 2) ** 2)


def test_each_instance_of_a_compiled_batch_names_its_own_kink():
    names = "`relu`", "`max`", "`relu`", "the comparison", "`abs`", "`clip`", "`max`", "`abs`"
    texts = "relu(x[0]", "(x[1]", "(x[2]", "(x[3]", "(x[4", "(x[5]", "[x[6]", "(x[7]"
    problem, weights = jaxip.Problem(ramps), 5 * np.eye(9, 8)
    batch = jax.jit(jax.vmap(lambda w: jaxip.solve(problem, np.zeros(8), w, **OPTIONS)))(weights)
    *kinked, smooth = (jax.tree.map(lambda leaf, i=i: leaf[i], batch) for i in range(9))
    for solution, name, text in zip(kinked, names, texts, strict=True):
        assert f"where {name} at {place(ramps, text)} switches" in solution.message
    assert smooth.success


def diamond(x, radius, _):
    return jnp.sum(jnp.abs(x)) - radius


def distance(x, _, target):
    return jnp.sum((x - target) ** 2)


DIAMOND = jaxip.Problem(distance, ineq=diamond)


def test_a_kink_in_a_row_is_named_though_the_solve_hops_over_it():
    solution = jaxip.solve(DIAMOND, np.array([2.0, 1.0]), 5.0, np.array([9.0, 0.5]), **OPTIONS)
    assert f"where `abs` at {place(diamond, 'abs')} switches" in solution.message


def test_no_kink_is_named_far_from_one_or_where_the_gradient_is_continuous():
    problem = jaxip.Problem(
        lambda x: jnp.abs(x[0] - 5) + jax.nn.relu(x[1]) ** 2 + x[1] ** 2,
        eq=lambda x: x[0] ** 2 + x[1] ** 2 + 1,
    )
    solution = jaxip.solve(problem, np.zeros(2), **OPTIONS)
    assert solution.status == Status.INFEASIBLE and abs(solution.x[1]) < 1e-3
    assert "kink" not in solution.message
