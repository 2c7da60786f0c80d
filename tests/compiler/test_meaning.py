"""A model means what JAX means: its zeros have signs and spread NaN, and its integers wrap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxip
from jaxip.backends.native import executable
from jaxip.compiler import ir
from jaxip.compiler.translation import translate
from jaxip.jaxutil import fingerprint, zeros

MASK = np.array([1.0, 0.0, 2.0])
BAND = np.eye(40) + np.eye(40, k=1)
POINT, DATA = np.array([0.0, -1.0, 2.0]), np.array([np.inf, 0.0, 3.0])
# Each is a function of the variables and the data.
ZEROS = {
    "a difference": lambda x, p: jnp.arctan2(0.0 - x[0], x[1]) * x[2],
    "a difference of data": lambda x, p: jnp.arctan2(0.0 - p[1], 0.0 - p[2]) * x[2],
    "a product's sign": lambda x, p: jnp.arctan2(0.0 * x[1], x[1]) * x[2],
    "a quotient's sign": lambda x, p: jnp.copysign(x[2], 0.0 / x[1]),
    "a reciprocal": lambda x, p: jnp.tanh(lax.stop_gradient(1 / (MASK * x))[1]) * x[2],
    "a choice": lambda x, p: jnp.copysign(x[2], jnp.where(x[1] < 0, -0.0, 0.0)),
    "a sum": lambda x, p: jnp.copysign(x[2], jnp.sum(-x[0] * jnp.arange(1.0, 4))),
    "infinite data": lambda x, p: 0.0 * (x[2] * p[0]),
    "a mask": lambda x, p: jnp.sum(MASK * jnp.log(x + 0.5)),
    "a mask of flags": lambda x, p: jnp.sum((x >= 0) * jnp.sqrt(x + 0.5)),
    "zero over zero": lambda x, p: jnp.zeros(()) / x[0],
    "an overflow": lambda x, p: 0.0 * jnp.exp(1000 * x[2]),
    "a large constant": lambda x, p: 0.0 * (x[2] * 1e308 + x[1]),
    "a padded array": lambda x, p: jnp.pad(x[1:], (1, 0)) @ (p * x[2]),
    "a matrix": lambda x, p: (BAND @ jnp.log(jnp.pad(x + 0.5, (0, 37), constant_values=1)))[20],
    "a custom rule": lambda x, p: jnp.arctan2(jax.nn.leaky_relu(x[1], 0.0), x[1]) * x[2],
}


def in_scan(f, x, p):
    return lax.scan(lambda total, n: (total + n * f(x, p), None), 0.0, jnp.arange(1.0, 99))[0]


def in_while(f, x, p):
    return lax.while_loop(lambda c: c[0] < x[2], lambda c: (c[0] + 1, f(c[2], p), x), (0, 0.0, -x))[
        1
    ]


PLACES = {
    "jit": lambda f, x, p: jax.jit(jax.checkpoint(f))(x, p),
    "scan": in_scan,
    "cond": lambda f, x, p: lax.cond(x[2] > 0, f, lambda x, p: x[0], x, p),
    "while": in_while,
}


def marked(function, *inputs):
    closed = zeros.mark(jax.make_jaxpr(function)(*inputs), 1)
    return lambda *inputs: jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *inputs)[0]


def sparsely(function, *inputs):
    closed = jax.make_jaxpr(function)(*inputs)
    code = executable.build(closed, [False] * len(inputs), sparse=True)
    return [np.asarray(result[0]) for result in jax.jit(code.__call__)(inputs)]


@pytest.mark.parametrize("place", PLACES)
def test_a_zero_is_a_number_in_a_model_and_in_the_values_that_its_derivatives_use(place):
    differentiate = jax.jacfwd if place == "while" else jax.grad

    def value_and_slope(function, x, p):
        return differentiate(lambda x: (function(x, p),) * 2, has_aux=True)(x)[::-1]

    models = [jax.tree_util.Partial(PLACES[place], f) for f in ZEROS.values()]
    found = sparsely(
        lambda x, p: [
            (g(x, p), *value_and_slope(g, x, p)) for g in [marked(f, x, p) for f in models]
        ],
        POINT,
        DATA,
    )
    expected = jax.jit(lambda x, p: [value_and_slope(f, x, p) for f in models])(POINT, DATA)
    for number, (name, (value, slope)) in enumerate(zip(ZEROS, expected, strict=True)):
        plain, within, own_slope = found[3 * number :][:3]
        np.testing.assert_allclose([plain, within], value, rtol=1e-12, err_msg=name)
        if np.isfinite(value + slope[2]):
            np.testing.assert_allclose(own_slope[2], slope[2], rtol=1e-12, err_msg=name)


def test_the_zeros_of_a_derivative_vanish_even_where_the_model_keeps_its_own():
    x = np.linspace(0, 1, 40)
    function = marked(lambda x: BAND @ jnp.sqrt(x), x)
    value, jacobian = sparsely(lambda x: (function(x - 0.01), jax.jacfwd(function)(x)), x)
    assert np.isnan(value).all()
    assert np.array_equal(jacobian != 0, BAND != 0) and jacobian[0, 0] == np.inf


def test_zeros_cost_nothing_where_they_cannot_change_a_value():
    def turned(x):
        c, s = jnp.cos(x[0]), jnp.sin(x[0] / 2)
        return (jnp.array([[c, -s, 0], [s, c, 0], [0, 0, 1]]) @ x**2)[2] / (1 + 0 * x[1])

    program = translate(jax.make_jaxpr(marked(turned, POINT))(POINT), sparse=True)
    assert [each.op for each in ir.walk(program.body) if isinstance(each, ir.Compute)] == ["mul"]


def test_marked_models_are_still_known_again():
    def traced():
        return zeros.mark(jax.make_jaxpr(lambda x: MASK * jnp.log(x))(POINT), 1).jaxpr

    assert traced().eqns[-1].primitive.name != "mul"
    assert fingerprint.of_structure(traced()) == fingerprint.of_structure(traced())


def values(p, k, w):
    times = 1_700_000_000 + jnp.array([0, 7, 30], jnp.int32)
    first = 20_000_000 + k - 2
    _, trips = lax.while_loop(
        lambda c: c[0] < 20_000_003, lambda c: (c[0] + 1, c[1] + 1), (first, 0)
    )
    hashed = (k.astype(jnp.uint32) * np.uint32(2654435761)) >> 27
    return [
        jnp.arctan2(0.0 - p[1], 0.0 - p[0]),
        (k * 1103515245 + 12345) % 1000,
        times[jnp.argmax(w)] - times[0],
        trips,
        hashed,
        (k * 100).astype(jnp.int8),
        -7 // k,
        w[k + 5],
    ]


def distance(x, p, k, w):
    # Its sign of zero depends on x.
    half_turn = lax.stop_gradient(jnp.arctan2(0.0 * (-1 - x[0] ** 2), -1.0))
    wanted = jnp.stack([jnp.asarray(v, x.dtype) for v in (*values(p, k, w), half_turn)])
    return jnp.sum((x - wanted) ** 2)


@pytest.mark.parametrize(
    "dtype, linear_solver, batch", [(np.float32, jaxip.Dense, ()), (np.float64, jaxip.Sparse, (3,))]
)
def test_a_solve_finds_the_values_that_jax_computes(dtype, linear_solver, batch):
    row = np.zeros(9, dtype), np.array([2, 0], dtype), np.int32(2), np.array([0, 0, 1], dtype)
    given = [np.broadcast_to(each, batch + each.shape) for each in row]
    solve = jaxip.solve_batch if batch else jaxip.solve
    found = solve(jaxip.Problem(distance), *given, linear_solver=linear_solver())
    expected = [np.pi, 539, 30, 3, 7, -56, -4, 1, -np.pi]
    assert np.all(found.success)
    np.testing.assert_allclose(found.x, np.broadcast_to(expected, found.x.shape), rtol=1e-5)


def test_there_is_no_success_where_jax_computes_nan():
    def objective(x):
        return jnp.sum((x + 1) ** 2 + np.array([0.0, 1.0]) * jnp.log(x) ** 2)

    found = jaxip.solve(jaxip.Problem(objective), np.array([1.0, 1.0]))
    assert found.x[0] > 0 and not found.success
