"""An infeasible solve names what conflicts, and nothing else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxip
from jaxip import Problem, Status, conflict, solve
from tests.problems import close

MARKET = Problem(
    lambda v, demand, unit: v["x"] ** 2 + v["y"] ** 2 + v["fixed"],
    eq=lambda v, demand, unit: {"budget": unit * (v["x"] + v["y"] - 2)},
    ineq=lambda v, demand, unit: {"demand": demand - v["x"], "cap": v["y"] - 100},
    bounds=({"x": None, "y": 0, "fixed": 1}, {"x": 50, "y": None, "fixed": 1}),
)
START = {"x": 0.0, "y": 0.0, "fixed": 1.0}
CULPRITS = {("eq['budget']", "row"), ("ineq['demand']", "row"), ("x['y']", "lower bound")}


def test_the_rows_and_the_bound_that_conflict():
    solution = solve(MARKET, START, 5.0, 1.0)
    found = conflict(MARKET, solution, 5.0, 1.0)
    assert solution.status == Status.INFEASIBLE and {each[:2] for each in found} == CULPRITS
    close(sorted(each.miss for each in found), [0, 1.5, 1.5])
    close([each.share for each in found], 1 / 3, 1e-4)
    for words in "eq['budget'] (missed by 1.5)", "ineq['demand']", "the lower bound of x['y']":
        assert words in solution.message
    assert "cap" not in solution.message and "fixed" not in solution.message


@pytest.mark.parametrize("unit", [1e2, 1e6])
def test_a_method_that_undoes_each_restoration_does_not_cycle(unit):
    solution = solve(MARKET, START, 5.0, unit, method=jaxip.GradientFlow())
    assert solution.status == Status.INFEASIBLE and solution.stats.iterations < 150


@pytest.mark.parametrize("demand, unit", [(5.0, 1e6), (5.0, 1e-6), (2.001, 1.0), (40.0, 30.0)])
def test_neither_units_nor_the_size_of_the_miss_hide_a_culprit(demand, unit):
    solution = solve(MARKET, START, demand, unit)
    assert {each[:2] for each in conflict(MARKET, solution, demand, unit)} == CULPRITS


def test_a_batch_explains_one_instance_at_a_time():
    batch = jaxip.solve_batch(MARKET, START, np.array([1.0, 5]), 1.0, in_axes=(None, 0, None))
    feasible, infeasible = (jax.tree.map(lambda a, i=i: a[i], batch) for i in range(2))
    assert conflict(MARKET, feasible, 1.0, 1.0) == []
    assert {each[:2] for each in conflict(MARKET, infeasible, 5.0, 1.0)} == CULPRITS
    with pytest.raises(ValueError, match="batch"):
        conflict(MARKET, batch, 5.0, 1.0)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda solution: conflict(MARKET, solution, 5.0, 1.0))(infeasible)


def test_a_goal_out_of_reach_names_only_the_first_few():
    problem = jaxip.OptimalControl(
        lambda t, x, u: u,
        lambda t, x, u: jnp.sum(u**2),
        steps=10,
        duration=1.0,
        initial=[0, 0],
        final=lambda x: {"near": x[0] - 0.5, "far": x[1] - 3},
        control_bounds=(-1, 1),
    )
    solution = solve(problem, problem.guess([0, 0], [0, 0]))
    paths = [each.path for each in conflict(problem, solution)]
    assert {"eq['final']['far']", "x.states[0, 1]", "x.controls[4, 1]"} <= set(paths)
    assert not any(path.endswith(("0]", "['near']")) for path in paths)
    assert f"and {len(paths) - 7} more" in solution.message
