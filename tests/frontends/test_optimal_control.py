"""Control problems with known answers, by each scheme."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxip
from jaxip import OptimalControl, Status, solve
from jaxip.api import compilation, options
from jaxip.linalg.sparse.matrix import Pattern
from jaxip.model import terms
from jaxip.model.sparsity import structure
from tests.problems import close


def follow(t, x, u, *_):
    return u


def effort(t, x, u, *_):
    return x**2 + u**2


def first_argument(p):
    return p


def regulator(**changes):
    usual = {"steps": 40, "duration": 1.0, "initial": first_argument}
    return OptimalControl(follow, effort, **usual | changes)


def double_integrator(t, state, u, *_):
    return jnp.array([state[1], u])


@pytest.mark.parametrize("scheme", ["rk4", "radau"])
def test_the_regulator_and_its_slope(scheme):
    problem = regulator(scheme=scheme)

    def least_cost(p):
        plan = solve(problem, problem.guess(0, 0), p)
        return plan.objective, plan

    p = jnp.array([2.0, -0.5])
    (costs, plans), slopes = jax.jit(jax.vmap(jax.value_and_grad(least_cost, has_aux=True)))(p)
    assert plans.success.all() and plans.regular.all()
    close(costs, p**2 * np.tanh(1), 1e-4)
    close(slopes, 2 * p * np.tanh(1), 1e-4)
    assert (plans.x.states.shape, plans.x.controls.shape) == ((2, 41), (2, 40))
    close([plans.x.states[:, 0], plans.x.duration], [p, [1, 1]])


@pytest.mark.parametrize("scheme, duration", [("rk4", (0.1, 10.0)), ("radau", (0, None))])
def test_least_time(scheme, duration):
    problem = OptimalControl(
        double_integrator,
        lambda t, x, u: 1.0,
        steps=10,
        duration=duration,
        initial=[1, 0],
        final=lambda x: x,
        control_bounds=(-1, 1),
        scheme=scheme,
    )
    plan = solve(problem, problem.guess([1, 0], 0))
    assert plan.status == Status.SUCCESS
    close(plan.x.duration, 2)
    close(plan.x.controls, np.repeat([-1, 1], 5), 1e-5)


def test_a_stiff_system():
    problem = OptimalControl(
        lambda t, x, u: -1e4 * (x - u),
        lambda t, x, u: (x - 1) ** 2 + u**2,
        steps=20,
        duration=1,
        initial=0.5,
        scheme="radau",
    )
    plan = solve(problem, problem.guess(0.0, 0.0))
    assert plan.status == Status.SUCCESS
    close(plan.objective, 0.5)
    close(plan.x.controls, 0.5, 2e-3)


@pytest.mark.parametrize("scheme, order", [("rk4", 4), ("radau", 5)])
def test_a_scheme_has_its_order_on_a_system_that_depends_on_time(scheme, order):
    def errors(steps):
        problem = OptimalControl(
            lambda t, x, u: x * jnp.cos(t),
            lambda t, x, u: x * jnp.cos(t) + u**2,
            steps=steps,
            duration=1.0,
            initial=1.0,
            scheme=scheme,
        )
        plan = solve(problem, problem.guess(1.0, 0.0), tol=1e-12)
        return np.abs([plan.x.states[-1], plan.objective + 1] - np.exp(np.sin(1)))

    close(np.log2(errors(4) / errors(8)), order, 0.08)


def test_a_discrete_system_gets_the_index_of_its_step():
    targets = jnp.array([1.0, -2, 4])
    problem = OptimalControl(
        lambda k, x, u: x + u,
        lambda k, x, u: (u - targets[k]) ** 2,
        steps=3,
        initial=0,
        final_cost=lambda x: 2 * x,
        scheme="discrete",
    )
    plan = solve(problem, problem.guess(0, 0))
    close(plan.x.states, [0, 0, -3, 0])
    close([plan.objective, plan.x.duration], [3, 3])


def cart(scheme="rk4", duration=2.0, steps=12):
    """Everything at once, in pytrees."""
    return OptimalControl(
        lambda t, s, u, _: {
            "at": s["speed"],
            "speed": u["push"] * jnp.cos(s["at"] * jnp.asarray(t, float) / 9),
        },
        lambda t, s, u, _: jnp.sum(s["at"] ** 2) + 0.01 * jnp.sum(u["push"] ** 2),
        steps=steps,
        duration=duration,
        initial=lambda p: {"at": p, "speed": [0, 0]},
        final_cost=lambda s, _: jnp.sum(s["speed"] ** 4),
        final=lambda s, _: s["at"][0] * s["at"][1],
        path=lambda t, s, u, _: {"wall": 0.2 - s["at"][0], "power": u["push"] @ u["push"] - 4},
        state_bounds=({"at": None, "speed": -0.8}, None),
        control_bounds=lambda p: (None, {"push": jnp.array([1.0, 5]) * p[1]}),
        scheme=scheme,
    )


CART = cart()
AT_REST = {"at": [1, 1], "speed": [0, 0]}, {"push": [0, 0]}


def test_pytrees_with_every_kind_of_limit():
    plan = solve(CART, CART.guess(*AT_REST), np.ones(2))
    (states, controls, *_), eq = plan.x, plan.multipliers.eq
    assert plan.status == Status.SUCCESS and set(eq) == {"dynamics", "final"}
    reached = states["at"][:, 0].min(), states["speed"].min(), controls["push"][:, 0].max()
    close(reached, [0.2, -0.8, 1])
    close([np.sum(controls["push"] ** 2, axis=1).max(), states["at"][-1, 1]], [4, 0])
    top, bottom = jaxip.plot.trajectory(plan)
    close(top.lines[0].get_xydata().T, [np.linspace(0, 2, 13), states["at"][:, 0]])
    assert bottom.get_legend_handles_labels()[1] == ["control['push'][0]", "control['push'][1]"]


def test_a_given_state_may_lie_just_outside_its_limits():
    plan = solve(CART, CART.guess(*AT_REST), np.array([0.199, 1]))
    assert plan.status == Status.SUCCESS and plan.x.states["at"][1:, 0].min() > 0.2 - 1e-8


@pytest.mark.parametrize(
    "scheme, duration", [("rk4", 2.0), ("rk4", (1, 3)), ("radau", (1, 3)), ("discrete", None)]
)
def test_the_terms_give_the_derivatives_of_the_whole(scheme, duration):
    problem = cart(scheme, duration, steps=3)
    assert_terms_agree(problem, problem.guess(*AT_REST), np.ones(2))


def assert_terms_agree(problem, guess, *args):
    guess = compilation.completed(problem, guess, args, True)
    arrays, layout = compilation.split(guess, args, options.read()[0], True)
    program, parameters, start = compilation.trace(problem, layout, arrays)
    patterns = [Pattern(find(program, None)) for find in (structure.jacobian, structure.hessian)]
    rng, rows = np.random.default_rng(0), patterns[0].shape[0]
    x, along, y = *rng.normal(size=(2, start.x.size)), rng.normal(size=rows)

    @jax.jit
    def both_ways(x):
        first = terms.first_order(program, parameters, x, patterns[0])
        second = terms.hessian(program, parameters, x, jnp.ones(()), y, patterns[1])
        whole = (
            *jax.value_and_grad(lambda x: program.objective(parameters, x))(x),
            *jax.jvp(lambda x: program.rows(parameters, x), (x,), (along,)),
            structure.hessian_product(program, along, parameters, x, y),
        )
        parts = first.objective, first.gradient, first.rows, first.jacobian.times(along)
        return (*parts, second.times(along)), whole

    for by_terms, as_a_whole in zip(*both_ways(x), strict=True):
        close(by_terms, as_a_whole, 1e-10)


def swing_rate(t, state, torque, _):
    return jnp.array([state[1], jnp.sin(state[0]) + torque])


SWING = OptimalControl(
    swing_rate,
    lambda t, state, torque, _: 6 * state[0] ** 2 + state[1] ** 2 + torque**2,
    steps=30,
    duration=6.0,
    initial=first_argument,
    path=lambda t, state, torque, _: -1 - state[1],
    control_bounds=(-1.5, 1.5),
)


def test_a_shifted_plan_halves_the_iterations_in_a_closed_loop():
    state, counts = np.array([1.4, 0.5]), []
    plan = solve(SWING, SWING.guess(state, 0), state)
    for gust in 0.01 * np.random.default_rng(0).normal(size=(12, 2)):
        state = np.asarray(plan.x.states[1]) + gust
        plan = solve(SWING, SWING.shift(plan), state)
        cold = solve(SWING, SWING.guess(state, 0), state)
        assert plan.success and cold.success
        close(plan.objective, cold.objective)
        counts.append([plan.stats.iterations, cold.stats.iterations])
    warm, cold = np.sum(counts, axis=0)
    assert 2 * warm <= cold


def test_a_batch_shifts_like_its_members():
    starts = np.array([[1.0, 1], [0.5, 2]])
    batch = jaxip.solve_batch(CART, CART.guess(*AT_REST), starts, in_axes=(None, 0))
    shifted = CART.shift(batch)
    np.testing.assert_array_equal(shifted.x.states["at"][:, :-1], batch.x.states["at"][:, 1:])
    for pair in zip(*map(jax.tree.leaves, (shifted, jax.vmap(CART.shift)(batch))), strict=True):
        np.testing.assert_array_equal(*pair)


@pytest.mark.parametrize("method", [jaxip.PenaltyBarrier(), jaxip.ExactPenalty()], ids=repr)
def test_methods_that_cannot_use_the_terms(method):
    problem = regulator(steps=20)
    plan = solve(problem, problem.guess(0, 0), 1.0, method=method)
    close(plan.objective, np.tanh(1), 1e-3)


def test_it_lowers_for_cuda_in_float32():
    def cost(p):
        start = jax.tree.map(lambda a: a.astype("float32"), SWING.guess([0, 0], 0))
        return solve(SWING, SWING.shift(solve(SWING, start, p)), p).objective

    exported = jax.export.export(jax.jit(jax.grad(cost)), platforms=["cuda"])
    assert "callback" not in exported(np.ones(2, "float32")).mlir_module()


def test_it_pickles():
    problem = regulator(scheme="radau", control_bounds=(-1, 1))
    loaded = pickle.loads(pickle.dumps(problem))
    assert vars(loaded._transcription) == vars(problem._transcription)


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"steps": 0}, "`steps`"),
        ({"steps": 2.5}, "`steps`"),
        ({"duration": -1}, "`duration`"),
        ({"duration": None}, "`duration`"),
        ({"duration": (3, 1)}, "`duration`"),
        ({"duration": (1, 3), "scheme": "discrete"}, "`duration`"),
        ({"scheme": "euler"}, "`scheme`"),
        ({"path": 3.0}, "`path` must be a function"),
        ({"initial": [0, 0]}, r"`initial` has shape \(2,\), but the guess's state has shape \(\)"),
        ({"state_bounds": (2, 1)}, "`state_bounds` are crossed"),
        ({"state_bounds": ([0, 0], None)}, "`state_bounds` does not fit"),
        ({"control_bounds": 1.0}, "`control_bounds` must be a pair"),
        ({"control_bounds": ([0, 0], None)}, "controls"),
        ({"final_cost": lambda x, p: jnp.ones(2)}, "`final_cost` must return a scalar"),
        ({"final": lambda x: x}, "`final` takes"),
        ({"path": lambda t, x, u, p: x > 0}, "`path` returned a comparison"),
    ],
)
def test_bad_input_names_its_cause(changes, words):
    with pytest.raises((TypeError, ValueError), match=words):
        problem = regulator(**changes)
        solve(problem, problem.guess(0.0, 0.0), 1.0)


def test_a_bad_start_or_rate_names_its_cause():
    with pytest.raises(TypeError, match="guess"):
        solve(regulator(), np.zeros(3), 1.0)
    with pytest.raises(TypeError, match="scheme='radau'"):
        solve(regulator(scheme="radau"), regulator().guess(0, 0), 1.0)
    with pytest.raises(ValueError, match="`states` needs 41 rows"):
        solve(regulator(), regulator(steps=5).guess(0, 0), 1.0)
    with pytest.raises(ValueError, match=r"`dynamics` returns shape \(2,\)"):
        solve(regulator(), regulator().guess(0, [0, 0]), 1.0)
    with pytest.raises(TypeError, match="whole `Solution`"):
        regulator().shift(regulator().guess(0, 0))
