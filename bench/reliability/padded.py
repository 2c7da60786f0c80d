"""Solve many CUTEst problems with a few compilations, for a quick count.

Problems are padded to a few sizes with fixed variables and unlimited rows. Their values and exact
derivatives come from CasADi through callbacks, so one compiled solver serves a whole size. Padding
hides sparsity, so this stands in only for solves that would be dense anyway.
"""

import functools

import casadi as ca
import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

import jaxip

SIZES = [(10, 14), (32, 32), (64, 64), (200, 200)]  # Variables and rows.
_current = {}


def _external(name, shape, *inputs):
    def call(_, output, *inputs):
        # CasADi reads the first entries of each input, and writes its result by columns.
        function, (buffer, evaluate) = _current[name]
        value = np.empty(function.size_out(0)[::-1])
        copies = [np.asarray(given).copy() for given in inputs]
        for number, copy in enumerate(copies):
            buffer.set_arg(number, memoryview(copy))
        buffer.set_res(0, memoryview(value))
        evaluate()
        np.asarray(output)[...] = _padded(value.ravel() if len(shape) == 1 else value.T, shape)

    result = jax.ShapeDtypeStruct(shape, float)
    return buffer_callback(call, result, vmap_method="sequential")(*inputs)


def _define(name, inputs, value):
    function = ca.Function(name, inputs, [ca.densify(value)])
    _current[name] = function, function.buffer()


def _padded(array, shape, fill=0.0):
    padded = np.full(shape, fill)
    padded[tuple(map(slice, array.shape))] = array
    return padded


def _differentiable(name, size):
    """A vector function from the current problem, with two derivatives in reverse mode."""

    def jacobian(x):
        return _external(f"{name}_jacobian", (size, x.size), x)

    @jax.custom_vjp
    def pull(x, weights):
        return weights @ jacobian(x)

    def pull_twice(inputs, vector):
        x = inputs[0]
        return _external(f"{name}_hessian", (x.size, x.size), *inputs) @ vector, jacobian(
            x
        ) @ vector

    @jax.custom_vjp
    def function(x):
        return _external(name, (size,), x)

    pull.defvjp(lambda *inputs: (pull(*inputs), inputs), pull_twice)
    function.defvjp(lambda x: (function(x), x), lambda x, weights: (pull(x, weights),))
    return function


@functools.cache
def _problem(rows):
    objective, constraints = _differentiable("objective", 1), _differentiable("rows", rows)
    return jaxip.Problem(
        lambda x, *_: objective(x),
        ineq=lambda x, *_: constraints(x),
        bounds=lambda bounds, _: bounds,
        ineq_bounds=lambda _, limits: limits,
    )


def solve(reference, x0, **options):
    """The solution of the padded problem."""
    x = reference.x
    for name, value in (("objective", reference.f), ("rows", reference.rows)):
        weights = ca.SX.sym("weights", value.numel())
        hessian = ca.hessian(ca.dot(weights, value), x)[0]
        _define(name, [x], value)
        _define(f"{name}_jacobian", [x], ca.jacobian(value, x))
        _define(f"{name}_hessian", [x, weights], hessian)
    n, m = next(
        size for size in SIZES if len(x0) <= size[0] and len(reference.row_lower) <= size[1]
    )
    bounds = _padded(reference.model.lower, n), _padded(reference.model.upper, n)
    limits = _padded(reference.row_lower, m, -np.inf), _padded(reference.row_upper, m, np.inf)
    return jax.block_until_ready(
        jaxip.solve(_problem(m), _padded(x0, n), bounds, limits, **{"backend": "xla", **options})
    )
