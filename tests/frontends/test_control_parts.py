"""A controller's usual parts, each against a closed form, and all of them together."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxip
from jaxip import OptimalControl, Status, Trajectory, solve
from jaxip.api import compilation, options
from jaxip.model.sparsity import structure
from tests.frontends.test_optimal_control import assert_terms_agree, follow
from tests.problems import close

pytestmark = pytest.mark.filterwarnings("error:The true system")


def squared(t, x, u, *_):
    return u**2


def test_a_grid_with_substeps():
    """x′ = u − x gains 1 − exp(−h) per step, and each control is its gain at the end over h."""
    grid = np.array([0, 0.1, 0.3, 1])
    problem = OptimalControl(
        lambda t, x, u: u - x,
        squared,
        steps=3,
        duration=2.0,
        initial=0.0,
        final_cost=lambda x: -2 * x,
        grid=grid,
        substeps=24,
    )
    plan = solve(problem, problem.guess(0, 0))
    close(plan.x.controls, np.diff(np.exp(2 * grid - 2)) / np.diff(2 * grid))
    top, _ = jaxip.plot.trajectory(plan)
    close([plan.x.times, top.lines[0].get_xdata()], [2 * grid] * 2)
    later = problem.shift(plan).x
    close(later.states[:-1], np.interp(grid[:-1] + 0.1, grid, plan.x.states))
    close(later.states[-1], np.polyval(np.polyfit(grid[-2:], plan.x.states[-2:], 1), 1.1))
    close(later.controls, plan.x.controls[np.array([1, 2, 2])])


def test_soft_and_hard_rows_along_the_path_and_at_the_end():
    """Each entry alone minimises (x − 3)² + price · max(x − 1, 0), at 3 − price / 2 or at 1."""
    problem = OptimalControl(
        lambda k, x, u, price: u,
        lambda k, x, u, price: jnp.sum((u - 3) ** 2),
        steps=2,
        initial=np.full(3, 5.0),
        path=lambda k, x, u, price: {"comfort": x[:2] - 1, "safety": x[2] - 2},
        final_path=lambda x, price: {"comfort": x[:2] - 1.5, "other": x[2] - 0.5},
        soft=lambda price: {"comfort": [price, None], "safety": None},
        scheme="discrete",
    )
    prices = np.array([1.0, 2, 9])
    start = problem.guess(np.zeros(3), np.zeros(3))
    plans = jaxip.solve_batch(problem, start, prices, in_axes=(None, 0))
    assert plans.success.all()
    close(plans.x.states[:, 1], [[2.5, 1, 2], [2, 1, 2], [1, 1, 2]])
    close(plans.x.states[:, 2], [[2, 1, 0.5], [1.5, 1, 0.5], [1, 1, 0.5]])
    close(plans.x.violations["path"]["comfort"][0], [[0, 0], [1.5, 0], [1, 0]])
    close(plans.objective[0], (0.25 + 4 + 1 + 1.5) + (1 + 4 + 6.25 + 1 + 0.5))
    assert plans.x.violations["path"]["safety"] is None


@pytest.mark.parametrize("previous, controls", [(0.5, [1.5, 2.5, 3, 3]), (None, [3, 3, 3, 3])])
def test_rate_bounds(previous, controls):
    problem = OptimalControl(
        follow,
        lambda t, x, u: (u - 3) ** 2,
        steps=4,
        duration=2.0,
        initial=0.0,
        rate_bounds=(-0.1, 1.0),
        previous=previous,
    )
    close(solve(problem, problem.guess(0, 0)).x.controls, controls)


def test_an_estimator_of_the_first_state_and_a_drift_is_a_linear_fit():
    seen = np.array([0.3, 1.1, 1.7, 3.2, 3.9])
    problem = OptimalControl(
        lambda k, x, noise, drift, seen: x + drift + noise,
        lambda k, x, noise, drift, seen: (x - seen[k]) ** 2 + 4 * noise**2,
        steps=4,
        initial_cost=lambda x, drift, seen: (x - 1) ** 2,
        final_cost=lambda x, drift, seen: (x - seen[-1]) ** 2,
        parameters=0.0,
        scheme="discrete",
    )
    steps = np.c_[2 * np.diff(np.eye(5), axis=0), np.full(4, -2)]
    fit = np.linalg.pinv(np.vstack([np.eye(5, 6), np.eye(1, 6), steps]))

    def estimate(seen):
        x = solve(problem, problem.guess(0, 0), seen).x
        return (jnp.append(x.states, x.parameters),) * 2

    slopes, found = jax.jit(jax.jacrev(estimate, has_aux=True))(seen)
    close(found, fit @ np.r_[seen, 1, np.zeros(4)])
    close(slopes, fit[:, :5])


def test_parameters_may_set_the_first_state_and_have_bounds():
    """The state stays at 2a and is drawn to 3. The peak is that of the first state."""
    problem = OptimalControl(
        lambda t, x, u, p: 0.0,
        lambda t, x, u, p: (x - 3) ** 2 + (p["b"] - 5) ** 2 + p["peak"],
        steps=2,
        duration=1.0,
        initial=lambda p: 2 * p["a"],
        path=lambda t, x, u, p: x - t - p["peak"],
        parameters={"a": 0, "b": 0, "peak": 0},
        parameter_bounds=(None, {"a": None, "b": 4, "peak": None}),
        scheme="radau",
    )
    found = solve(problem, problem.guess(0, None)).x.parameters
    close([found["a"], found["b"], found["peak"]], [1.25, 4, 2.5])


def everything(scheme, steps=4):
    uneven = {"duration": (1, 3), "grid": np.linspace(0, 1, steps + 1) ** 1.5, "substeps": 2}
    return OptimalControl(
        lambda t, x, u, p, a: jnp.array([0.5 * x[1], u - p * jnp.sin(x[0]) * jnp.cos(t * a)]),
        lambda t, x, u, p, a: x @ x + u**2 + (p - 1) ** 2,
        steps=steps,
        initial_cost=lambda x, p, a: 9 * jnp.sum((x - a) ** 2) * p,
        path=lambda t, x, u, p, a: {"wall": 1.5 - x[0] * p, "power": a * u * x[1] - 1},
        final_path=lambda x, p, a: {"wall": 1 - x @ x},
        soft={"wall": 0.5, "power": None},
        rate_bounds=(-0.1, 0.1),
        previous=lambda a: -a,
        parameters=1.0,
        parameter_bounds=(0.5, 2),
        state_bounds=(-5, 5),
        scheme=scheme,
        **uneven if scheme != "discrete" else {},
    )


@pytest.mark.parametrize("scheme", ["rk4", "radau", "discrete"])
def test_all_parts_give_terms_that_agree_with_the_whole(scheme):
    problem = everything(scheme, steps=2)
    with jax.numpy_dtype_promotion("standard"):
        assert_terms_agree(problem, problem.guess([1, 1], 0), 1.0)


def test_all_parts_keep_the_stages_sparse():
    def nonzeros(steps):
        problem = everything("radau", steps)
        start = compilation.completed(problem, problem.guess([1, 1], 0), (1.0,), True)
        arrays, layout = compilation.split(start, (1.0,), options.read()[0], True)
        program = compilation.trace(problem, layout, arrays)[0]
        return sum(find(program, None).nnz for find in (structure.jacobian, structure.hessian))

    assert nonzeros(40) < 2 * nonzeros(20)


def test_all_parts_solve_and_shift_together():
    problem = everything("radau")
    plan = solve(problem, problem.guess([1, 1], 0), 1.0)
    assert plan.status == Status.SUCCESS and plan.x.violations["path"]["wall"].max() > 0.01
    close(np.abs(np.diff(plan.x.controls, prepend=-1)).max(), 0.1)
    again = solve(problem, problem.shift(plan), 1.0)
    close(again.objective, plan.objective)
    blank = jaxip.as_solution(problem, problem.guess([1, 1], 0), 1.0)
    assert jax.tree.map(jax.typeof, blank) == jax.tree.map(jax.typeof, problem.shift(again))
    jax.tree.map(close, pickle.loads(pickle.dumps(plan)), plan)


def test_a_trajectory_with_parameters_is_still_one():
    problem = OptimalControl(follow, squared, steps=1, duration=1, parameters=2)
    plan = jax.tree.map(np.ndarray.tolist, jax.device_get(problem.guess(0, 1)))
    states, controls, duration, collocation = plan
    assert isinstance(plan, Trajectory) and (states, controls) == ([0, 0], [1])
    assert plan == pickle.loads(pickle.dumps(plan)) != plan._replace(parameters=3)
    assert plan._replace(duration=5).parameters == 2 and "parameters=2" in repr(plan)
    plain = Trajectory(*plan)
    assert plain == (states, controls, duration, collocation) and plain.parameters is None
    same = jax.export.export(jax.jit(lambda x: x))(problem.guess(0, 1)).serialize()
    assert jax.export.deserialize(same).call(problem.guess(0, 1)).parameters == 2


def below_one(t, x, u, *_):
    return {"x": x - 1, "u": u - 1}


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"grid": [0, 1]}, "`grid` needs the 3 ends"),
        ({"grid": [0, 1, 2]}, "`grid` must rise strictly from 0 to 1"),
        ({"grid": [0, 1, 1]}, "`grid` must rise"),
        ({"grid": [0, np.nan, 1]}, "`grid` must rise"),
        ({"grid": "even"}, "`grid` must be an array"),
        ({"grid": [0, 0.5, 1], "scheme": "discrete"}, "`grid` divides time"),
        ({"substeps": 2, "scheme": "discrete"}, "`substeps` divides time"),
        ({"substeps": 0}, "`substeps` must be a positive whole number"),
        ({"substeps": 1.5}, "`substeps` must be a positive whole number"),
        ({"final_path": 1.0}, "`final_path` must be a function"),
        ({"final_path": lambda x: x > 0}, "`final_path` returned a comparison"),
        ({"soft": 1.0}, "`soft` has no effect without `path` or `final_path`"),
        ({"soft": 0, "path": below_one}, "`soft` must be positive"),
        ({"soft": np.nan, "path": below_one}, "`soft` must be positive"),
        ({"soft": True, "path": below_one}, "`soft` must hold prices"),
        ({"soft": {"y": 1}, "path": below_one}, "`soft` does not fit `path`"),
        ({"soft": np.ones(2), "path": lambda t, x, u: x}, "`soft` does not fit `path`"),
        ({"rate_bounds": 1.0}, "`rate_bounds` must be a pair"),
        ({"rate_bounds": (1, -1)}, "`rate_bounds` are crossed"),
        ({"rate_bounds": (np.zeros(3), 1)}, "`rate_bounds` does not fit"),
        ({"previous": 0.0}, "`previous` has no effect without `rate_bounds`"),
        ({"previous": [0, 0], "rate_bounds": (-1, 1)}, r"`previous` has shape \(2,\)"),
        ({"initial_cost": lambda x: jnp.ones(2)}, "`initial_cost` must return a scalar"),
        ({"initial": lambda: None}, "`initial` returned None"),
        ({"initial": None, "state_bounds": (np.zeros(2), 1)}, "`state_bounds` does not fit"),
        ({"parameters": "mass"}, "`parameters` must be a first guess"),
        ({"parameters": np.inf}, "`parameters` must be a finite"),
        ({"parameter_bounds": (0, 1)}, "`parameter_bounds` has no effect without `parameters`"),
        ({"parameters": 1, "parameter_bounds": (2, 0)}, "`parameter_bounds` are crossed"),
        ({"parameters": 1, "parameter_bounds": (np.zeros(2), 2)}, "`parameter_bounds` does not"),
        ({"parameters": 1, "control_bounds": lambda p: (0, p)}, "cannot depend on `parameters`"),
    ],
)
def test_bad_input_names_its_cause(changes, words):
    with pytest.raises((TypeError, ValueError), match=words):
        usual = {"steps": 2, "duration": 1.0, "initial": 0.0}
        problem = OptimalControl(follow, squared, **usual | changes)
        solve(problem, problem.guess(0.0, 0.0))
