"""Pairs of which one must be zero: switches, contacts and bilevel problems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxip
from jaxip import Problem, Status, solve
from tests.problems import close

CORNER = Problem(lambda x, p: jnp.sum((x - p) ** 2), complementary=lambda x, p: (x[0], x[1]))


@pytest.mark.parametrize(
    "target, start, expected",
    [
        ((1, 2), (0.1, 1), (0, 2)),
        ((2, 1), (1, 0.1), (2, 0)),
        ((-1, 2), (5, -3), (0, 2)),
        ((-1, -2), (1, 1), (0, 0)),
        ((100, 3000), (1, 1000), (0, 3000)),
    ],
)
def test_the_nearest_point_of_a_corner(target, start, expected):
    solution = solve(CORNER, np.array(start, float), np.array(target, float))
    assert solution.success
    close(solution.x, expected)


def test_a_symmetric_start_does_not_end_in_the_corner():
    solution = solve(CORNER, np.ones(2), np.ones(2))
    assert solution.success
    close(np.sort(solution.x), [0, 1])


def test_multipliers_warm_starts_and_derivatives():
    target = np.array([1.0, 2])
    solution = solve(CORNER, np.array([0.1, 1]), target)
    (a, b), on = solution.x, solution.pair_multipliers
    close(2 * (solution.x - target) + np.array([on.a + on.product * b, on.b + on.product * a]), 0)
    assert solve(CORNER, solution, target).stats.iterations <= 1

    slopes = jax.jit(jax.vmap(jax.jacrev(lambda p: solve(CORNER, np.array([0.1, 1]), p).x)))
    close(slopes(np.array([[1.0, 2], [0.5, 3]])), [np.diag([0, 1])] * 2, 1e-5)
    assert (
        "callback"
        not in jax.export.export(slopes, platforms=["cuda"])(np.ones((2, 2))).mlir_module()
    )


def test_a_ball_falls_and_rests_on_the_floor():
    step, gravity = 0.1, 9.81

    def motion(x):
        height, speed = jnp.append(1.0, x["height"]), jnp.append(0.0, x["speed"])
        return jnp.diff(height) - step * speed[1:], jnp.diff(speed) - step * (x["force"] - gravity)

    problem = Problem(lambda x: 0.0, motion, complementary=lambda x: (x["height"], x["force"]))
    solution = solve(problem, {name: np.ones(15) for name in ("height", "speed", "force")})
    assert solution.success
    falling = 1 - gravity * step**2 * np.cumsum(np.arange(1, 16))
    close(solution.x["height"], np.maximum(falling, 0))
    close(solution.x["force"][6:], gravity)


def test_a_bilevel_problem():
    """Bard's first example, whose follower's optimality conditions are the pairs."""

    def slack(v):
        x, y = v["x"], v["y"]
        return jnp.stack([3 * x - y - 3, -x + y / 2 + 4, 7 - x - y])

    problem = Problem(
        lambda v: (v["x"] - 5) ** 2 + (2 * v["y"] + 1) ** 2,
        eq=lambda v: 2 * (v["y"] - 1) - 1.5 * v["x"] + v["prices"] @ np.array([1, -0.5, 1]),
        bounds=({"x": 0, "y": 0, "prices": None}, None),
        complementary=lambda v: (slack(v), v["prices"]),
    )
    solution = solve(problem, {"x": 0, "y": 0, "prices": np.zeros(3)})
    assert solution.success
    close([solution.x["x"], solution.x["y"], solution.objective], [1, 0, 17])


def test_an_impossible_pair_is_named():
    problem = Problem(lambda x: x @ x, bounds=(1, None), complementary=lambda x: (x[0], x[1]))
    solution = solve(problem, np.ones(2))
    assert solution.status == Status.INFEASIBLE
    paths = {each.path for each in jaxip.conflict(problem, solution)}
    assert paths == {"complementary.product", "x[0]", "x[1]"}


@pytest.mark.parametrize(
    "pair, words", [(lambda x: x, "a pair"), (lambda x: (x, x[0]), "like shape"), (1.0, "function")]
)
def test_bad_pairs_name_their_cause(pair, words):
    with pytest.raises((TypeError, ValueError), match=words):
        solve(Problem(jnp.sum, complementary=pair), np.ones(2))
