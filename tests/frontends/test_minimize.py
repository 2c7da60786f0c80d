"""`minimize` takes SciPy's arguments and gives SciPy's answers, with x64 off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

import jaxip
from jaxip.frontends import scipy_problem
from jaxip.frontends.scipy_order import also_in_scipy_order
from tests.problems import calls_python, close

pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")

# The constrained Rosenbrock problem of SciPy's optimisation tutorial.
START, BOX = [0.5, 0], Bounds([0, -0.5], [1, 2])
MATRIX, LINEAR_LIMITS = np.array([[1.0, 2], [2, 1]]), ([-np.inf, 1], [1, 1])


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def curved(x):
    return [x[0] ** 2 + x[1], x[0] ** 2 - x[1]]


def margins(x, limit, xp=jnp):
    return limit - xp.array([x[0] + 2 * x[1], *curved(x)])


def dicts(xp):
    return [
        {"type": "ineq", "fun": margins, "args": (1, xp)},
        {"type": "eq", "fun": lambda x: 2 * x[0] + x[1] - 1, "jac": lambda x: xp.array([2.0, 1])},
    ]


def unconstrained(fun, jac, x0, bounds=None):
    return scipy_problem.problem(fun, jac, (), None, scipy_problem.Derivatives(x0, bounds))


def on_host(function, shape=(), dtype=float):
    kind = jax.ShapeDtypeStruct(shape, dtype)
    return lambda x: jax.pure_callback(
        lambda x: np.asarray(function(np.asarray(x)), dtype), kind, x
    )


@pytest.fixture(scope="module")
def expected():
    return optimize.minimize(
        rosenbrock, START, method="SLSQP", bounds=BOX, constraints=dicts(np), tol=1e-12
    )


@pytest.fixture(autouse=True)
def default_precision():
    jax.config.update("jax_enable_x64", False)
    yield
    assert not jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)


def test_the_tutorial_with_constraint_objects(expected, capsys):
    constraints = [
        LinearConstraint(sparse.csr_array(MATRIX), *LINEAR_LIMITS),
        NonlinearConstraint(curved, -np.inf, 1),
    ]
    result = jaxip.minimize(rosenbrock, START, (), BOX, constraints, options={"disp": True})
    assert isinstance(result, optimize.OptimizeResult) and result.success and result.status == 0
    assert result.x.dtype == float
    close(result.x, expected.x)
    close(result.fun, expected.fun, 1e-8)
    close(result.jac + MATRIX.T @ result.v[0], 0)
    assert f"objective: {result.fun:.9g}" in capsys.readouterr().out


def test_the_tutorial_with_dicts_as_a_method_of_scipy(expected):
    seen = []
    result = optimize.minimize(
        jax.value_and_grad(rosenbrock),
        START,
        method=jaxip.minimize,
        jac=True,
        bounds=[(0, None), (-0.5, 2)],
        constraints=dicts(jnp),
        callback=seen.append,
        tol=1e-10,
    )
    close(result.x, expected.x)
    assert result.maxcv <= 1e-10 and len(seen) == result.nit
    np.testing.assert_array_equal(seen[-1], result.x)


def test_a_callback_can_stop_the_solve():
    def callback(intermediate_result):
        assert intermediate_result.fun == pytest.approx(rosenbrock(intermediate_result.x))
        if intermediate_result.nit == 3:
            raise StopIteration

    result = jaxip.minimize(rosenbrock, [-1.2, 1], callback=callback)
    assert (result.success, result.status, result.nit) == (False, 99, 3)


def test_what_is_not_honoured_warns():
    with pytest.warns(OptimizeWarning) as caught:
        result = jaxip.minimize(
            lambda x, scale: scale * rosenbrock(x),
            [-1.2, 1],
            2.0,
            constraints=LinearConstraint(MATRIX, ub=9, keep_feasible=True),
            method="SLSQP",
            jac=lambda x, scale: scale * optimize.rosen_der(x),
            hess=optimize.rosen_hess,
            options={"maxiter": 2, "ftol": 1e-3},
        )
    text = " ".join(str(warning.message) for warning in caught)
    assert all(word in text for word in ("SLSQP", "`jac`", "`hess`", "ftol", "keep_feasible"))
    assert (result.status, result.nit) == (jaxip.Status.MAX_ITERATIONS, 2)
    assert {w.filename for w in caught if w.category is OptimizeWarning} == {__file__}


def test_scipys_order_of_arguments_with_a_callback_of_two(expected):
    states = []

    def callback(x, state):
        np.testing.assert_array_equal(x, state.x)
        states.append(state)

    bounds = [(np.array([0.0]), np.array([1])), (np.array([-0.5]), None)]
    constraints = dict(enumerate(dicts(jnp))).values()
    gradient, hess = jax.grad(rosenbrock), optimize.BFGS()
    with pytest.warns(OptimizeWarning, match="trust-constr") as caught:
        result = jaxip.minimize(
            rosenbrock,
            START,
            (),
            "trust-constr",
            gradient,
            hess,
            None,
            bounds,
            constraints,
            1e-9,
            callback,
        )
    assert [warning.filename for warning in caught] == [__file__]
    close(result.x, expected.x)
    assert [state.nit for state in states] == list(range(1, result.nit + 1))
    close(states[-1].jac, result.jac)
    assert states[0].constr_violation >= 0 and states[-1].constr_violation <= 1e-9
    for state in *states, result:
        a, b, on_bounds = state.v
        rows = -np.array([[1, 2], [2 * state.x[0], 1], [2 * state.x[0], -1]])
        residual = optimize.rosen_der(state.x) + a @ rows + b * [2, 1] + on_bounds
        close(state.lagrangian_grad, residual)
        assert state.optimality == abs(state.lagrangian_grad).max()
        assert state.nfev >= state.njev == state.nit + 1 and state.constr_nfev == [state.nfev] * 2
        assert state.nhev == 0
    assert states[0].optimality > 1e-2 and states[-1].optimality < 1e-6
    jax.tree.map(close, states[-1].v, result.v)


def test_the_state_has_the_multipliers_of_active_and_of_fixed_bounds():
    states = []
    jaxip.minimize(
        lambda x: 1e4 * (x[0] - 300) ** 2 + 3 * x[1],
        [50, 2],
        bounds=[(None, 100), (2, 2)],
        callback=lambda intermediate_result: states.append(intermediate_result),
    )
    np.testing.assert_allclose(states[-1].v, [[4e6, -3]], 1e-6)
    assert states[-1].nhev > 0


@calls_python
def test_callbacks_without_derivatives_get_differences_within_the_bounds(expected):
    def within(x):
        assert x.dtype == float and np.all(BOX.residual(x) >= np.zeros(1))
        return optimize.rosen(x)

    constraints = [
        LinearConstraint(MATRIX, *LINEAR_LIMITS),
        NonlinearConstraint(on_host(curved, (2,)), -np.inf, 1),
    ]
    result = jaxip.minimize(on_host(within), START, (), BOX, constraints, jac="2-point")
    assert result.success and result.nhev == 0
    close(result.x, expected.x)


@pytest.mark.parametrize(
    "fun, jac, tolerance",
    [
        (on_host(optimize.rosen), None, 1e-6),
        (on_host(optimize.rosen, dtype=np.float32), None, 1e-1),
        (on_host(optimize.rosen), optimize.rosen_der, 0),
        (on_host(optimize.rosen), on_host(optimize.rosen_der, (3,)), 0),
        (lambda x: (on_host(optimize.rosen)(x), on_host(optimize.rosen_der, (3,))(x)), True, 0),
    ],
    ids=["differences", "float32", "NumPy's jac", "a callback as jac", "both at once"],
)
def test_a_callback_has_derivatives_on_and_between_the_bounds(fun, jac, tolerance):
    x = np.array([0.0, 0.3, 1])
    with jax.enable_x64():
        objective = unconstrained(fun, jac, x, Bounds(0, 1)).objective
        gradient = jax.grad(lambda x: objective(x)[0])
        slopes, curvature = jax.jit(lambda x: (jax.vmap(gradient)(x), jax.jacfwd(gradient)(x[0])))(
            x[None]
        )
    np.testing.assert_allclose(slopes[0], optimize.rosen_der(x), atol=tolerance)
    np.testing.assert_allclose(curvature, optimize.rosen_hess(x), atol=1e-2 + 100 * tolerance)


def test_a_callback_that_x_does_not_reach_needs_no_differences():
    x = np.ones(2, np.float32)
    derivatives = scipy_problem.Derivatives(x, None)
    derivatives.of(lambda x: x * on_host(np.sqrt, dtype=x.dtype)(2.0), None, (), "{}")
    assert derivatives.are_exact


@pytest.mark.parametrize(
    "rest, named, read",
    [
        ((BOX, [1]), {}, {"bounds": BOX, "constraints": [1]}),
        ((None, [1]), {}, {"bounds": None, "constraints": [1]}),
        (("SLSQP",), {"bounds": BOX}, {"method": "SLSQP", "bounds": BOX}),
        ((jaxip.Hybrid(), True), {}, {"method": jaxip.Hybrid(), "jac": True}),
        ((None, curved), {}, {"method": None, "jac": curved}),
        ((None,), {"bounds": BOX}, {"method": None, "bounds": BOX}),
        ((None, None, "cs"), {}, {"method": None, "jac": None, "hess": "cs"}),
    ],
)
def test_positional_arguments_are_read_in_the_order_that_fits(rest, named, read):
    @also_in_scipy_order
    def reader(fun, x0, args, *positional, **named):
        return dict(zip(["bounds", "constraints"], positional, strict=False)) | named

    assert reader(rosenbrock, START, (), *rest, **named) == read


def test_an_unknown_difference_scheme_warns():
    with pytest.raises(OptimizeWarning, match="`hess='exact'`"):
        jaxip.minimize(rosenbrock, START, hess="exact")


def test_an_argument_given_twice_is_named():
    with pytest.raises(TypeError, match="`jac` both by position and by name"):
        jaxip.minimize(rosenbrock, START, (), "SLSQP", True, jac=True)


@pytest.mark.parametrize(
    "jac",
    [lambda x: x[x > 0], lambda x: x.copy().fill(1), lambda x: x.flat[:]],
    ids=["mask", "fill", "flat"],
)
def test_a_jac_that_cannot_be_traced_warns_and_is_replaced(jac):
    x = np.array([0.5, 0.25], np.float32)
    with pytest.warns(OptimizeWarning, match="`jac` is not used"):
        problem = unconstrained(lambda x: x @ x, jac, x)
    close(jax.jacobian(problem.objective)(x)[0], 2 * x)


def test_a_given_gradient_is_the_one_used():
    x = np.array([0.5, 0.25], np.float32)
    problem = unconstrained(lambda x: jax.lax.stop_gradient(x @ x), lambda x: 2 * x, x)
    close(jax.hessian(problem.objective)(x)[0], 2 * np.eye(2))


@pytest.mark.parametrize(
    "change, words",
    [
        ({"x0": [[1.0, 2]]}, "vector"),
        ({"x0": np.ma.masked_greater([1.0, 9], 5)}, "masked"),
        ({"bounds": (0, 1)}, r"pair \(min, max\)"),
        ({"bounds": [(np.zeros(2), 1), (0, 1)]}, r"pair \(min, max\)"),
        ({"bounds": [(1, 0), (0, 1)]}, "crossed"),
        ({"constraints": curved}, "Wrap a function"),
        ({"constraints": {"type": "leq", "fun": curved}}, "'eq' or 'ineq'"),
        ({"constraints": LinearConstraint(np.eye(3), 0, 1)}, "3 columns"),
        ({"fun": optimize.rosen}, "`fun` calls NumPy.*jax.numpy"),
        ({"constraints": {"type": "eq", "fun": np.sin}}, r"constraints\[0\]\['fun'\]` calls NumPy"),
        ({"jac": True}, r"must return \(value, gradient\)"),
        ({"callback": 3}, "`callback` must be"),
    ],
)
def test_errors_say_what_to_change(change, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxip.minimize(**{"fun": rosenbrock, "x0": START} | change)
