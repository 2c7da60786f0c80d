"""Inputs as people type them, and errors that name the cause."""

import math
import pickle
import types
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxip
from jaxip import Problem, Status, solve
from tests.problems import HS71, HS71_P, HS71_START, HS71_X, close


class Pair(NamedTuple):
    first: float
    rest: np.ndarray


def square(x, *_):
    return jnp.sum((x - 2) ** 2)


@pytest.mark.parametrize(
    "x0", [[1, 5, 5, 1], [1.0, 5, 5, 1], np.array([1, 5, 5, 1]), jnp.asarray(HS71_START)]
)
def test_starts_of_any_number_type(x0):
    close(solve(HS71, x0, HS71_P).x, HS71_X)


def test_precision_follows_the_start():
    solution = solve(HS71, HS71_START.astype(np.float32), HS71_P)
    assert solution.status == Status.SUCCESS
    assert {leaf.dtype for leaf in jax.tree.leaves((solution.x, solution.multipliers))} == {
        np.dtype("float32")
    }
    close(solution.x, HS71_X, 1e-4)


def test_pytrees_throughout():
    def objective(x, settings, loss, word):
        assert word == "squared"
        total = sum(loss(leaf - settings["target"]).sum() for leaf in jax.tree.leaves(x))
        return total.reshape(1)

    problem = Problem(
        objective,
        eq=lambda x, *_: [x["matrix"][0, 0] - 1, x["matrix"][1] - jnp.array([4, 5])],
        ineq=lambda x, *_: {"first": x["pair"].first, "idle": x["matrix"].sum()},
        ineq_bounds=({"first": 3, "idle": None}, 1e20),
        bounds=(-1e20, {"matrix": None, "pair": Pair(None, [0.5, None])}),
    )
    x0 = {"matrix": np.zeros((2, 2)), "pair": Pair(0, np.zeros(2))}
    solution = solve(problem, x0, {"target": 2.0}, jnp.square, "squared")
    close(solution.x["matrix"], [[1, 2], [4, 5]])
    close(solution.x["pair"].first, 3)
    close(solution.x["pair"].rest, [0.5, 2])
    close(solution.multipliers.eq[1], [-4, -6])
    close(solution.multipliers.ineq["first"], -2)
    close(solution.multipliers.upper["pair"].rest, [3, 0])
    assert len(repr(solution)) < 200


def test_a_mutable_argument_is_read_afresh():
    problem, settings = Problem(lambda x, s: (x - s.target) ** 2), types.SimpleNamespace()
    for target in (1.0, 2.0):
        settings.target = target
        close(solve(problem, 0.0, settings).x, target)


def test_an_integer_argument_may_be_a_size():
    problem = Problem(lambda x, k: square(x[:k]) + jnp.sum(x[k:] ** 2))
    close(solve(problem, np.ones(3), 2).x, [2, 2, 0])


@pytest.mark.parametrize(
    "problem, x0, error, words",
    [
        (Problem(lambda x: x), [1.0, 2.0], ValueError, "`objective` must return a scalar"),
        (Problem(lambda x: None), 1.0, TypeError, "`objective` returned None"),
        (Problem(lambda x: x * 1j), 1.0, TypeError, "`objective` returned complex"),
        (Problem(square, eq=lambda x: "x == 1"), 1.0, TypeError, "`eq` returned a str"),
        (Problem(lambda x, p: x), 1.0, TypeError, r"`objective` takes \(x, p\).* passes 1"),
        (Problem(square, bounds=lambda x: (0, 1)), 1.0, TypeError, "`bounds` takes .*`args` alone"),
        (Problem(lambda x: square()), 1.0, TypeError, r"^square\(\) missing"),
        (Problem(square), 1j, TypeError, "`x0` is complex"),
        (Problem(square), [], ValueError, "`x0` holds no numbers"),
        (Problem(lambda x: np.sin(x)), 1.0, TypeError, "`objective` calls NumPy.*jax.numpy"),
        (Problem(square, eq=lambda x: math.sin(x)), 1.0, TypeError, "`eq` turns a traced"),
        (Problem(lambda x: x if x > 0 else -x), 1.0, TypeError, "`objective` branches.*jnp.where"),
        (Problem(square, ineq=lambda x: x <= 1), 1.0, TypeError, "`ineq` returned a comparison"),
        (
            Problem(square, bounds=(np.zeros(3), None)),
            [1.0, 2.0],
            ValueError,
            "lower side of `bounds`",
        ),
        (Problem(square, bounds=(None, 1j)), 1.0, ValueError, "upper side of `bounds`"),
        (Problem(square, bounds=[(0, 1)] * 3), np.ones(3), ValueError, "`bounds` must be a pair"),
        (
            Problem(square, bounds=([0, 4], 3.5)),
            [1.0, 2.0],
            ValueError,
            r"`bounds` are crossed at x\[1\]",
        ),
        (Problem(square, bounds=(jnp.array(4.0), jnp.array(3.5))), 1.0, ValueError, "crossed at x"),
        (
            Problem(square, ineq=lambda x: {"a": x}, ineq_bounds=(1, 0)),
            1.0,
            ValueError,
            r"ineq\['a'\]",
        ),
        (square, 1.0, TypeError, "must be a jaxip.Problem"),
    ],
)
def test_errors_name_the_cause(problem, x0, error, words):
    with pytest.raises(error, match=words):
        solve(problem, x0)


@pytest.mark.parametrize(
    "option",
    [
        {"tol": 0},
        {"tol": np.nan},
        {"tol": [1e-3]},
        {"tol": 1j},
        {"max_iter": -1},
        {"max_iter": 2.5},
        {"method": "newton"},
        {"method": jaxip.GradientFlow},
        {"linear_solver": "dense"},
    ],
)
def test_bad_options_are_named(option):
    with pytest.raises((TypeError, ValueError), match=f"`{next(iter(option))}`"):
        solve(HS71, HS71_START, HS71_P, **option)


def test_a_problem_checks_its_parts():
    with pytest.raises(TypeError, match="`eq` must be a function"):
        Problem(square, eq=[square])
    with pytest.raises(ValueError, match="`ineq_bounds` needs `ineq`"):
        Problem(square, ineq_bounds=(0, 1))


def test_a_nan_start_is_named():
    solution = solve(HS71, np.array([1, np.nan, 5, 1]), HS71_P)
    assert solution.status == Status.NON_FINITE
    assert "start is not finite at x[1]" in solution.message
    assert np.isfinite(solution.x).all()


def test_problems_and_solutions_pickle():
    problem = Problem(square, bounds=(None, 1))
    solution = solve(problem, 0.0)
    problem, copy = pickle.loads(pickle.dumps((problem, solution)))
    assert problem.bounds == (None, 1)
    assert repr(copy) == repr(solution)
