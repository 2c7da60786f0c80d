"""`minimize` takes SciPy's arguments and gives SciPy's answers, with x64 off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

import jaxip
from jaxip.api import scipy_problem
from tests.problems import close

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


def test_a_given_gradient_is_the_one_used():
    x = np.array([0.5, 0.25], np.float32)
    problem = scipy_problem.problem(
        lambda x: jax.lax.stop_gradient(x @ x), lambda x: 2 * x, (), x, None, None
    )
    close(jax.hessian(problem.objective)(x)[0], 2 * np.eye(2))


@pytest.mark.parametrize(
    "change, words",
    [
        ({"x0": [[1.0, 2]]}, "vector"),
        ({"bounds": (0, 1)}, r"pair \(min, max\)"),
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
