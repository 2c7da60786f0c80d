"""A batch honours the branches and the custom rules of a model, as single solves do."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxip
from jaxip.jaxutil import reversal
from tests.problems import calls_python, close


@jax.custom_batching.sequential_vmap
def root_on_host(p):
    return jax.pure_callback(lambda p: np.sqrt(p), jax.ShapeDtypeStruct((), p.dtype), p)


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (cube(x), x), lambda x, pull: (3 * x**2 * pull,))


def points_and_slopes(problem, p, **options):
    def total(p):
        x = jaxip.solve_batch(problem, 1.0, p, in_axes=(None, 0), **options).x
        return x.sum(), x

    slopes, x = jax.grad(total, has_aux=True)(p)
    return x, slopes


def test_the_gradient_takes_nothing_from_a_branch_not_taken():
    problem = jaxip.Problem(lambda x, p: (x - lax.cond(p > 0, jnp.sqrt, lambda p: p, p)) ** 2)
    close(points_and_slopes(problem, jnp.array([4.0, -1])), [[2, -1], [0.25, 1]])


@calls_python
def test_a_custom_vmap_rule_is_used():
    problem = jaxip.Problem(lambda x, p: (x - root_on_host(p)) ** 2)
    p = np.array([4, 9, 16], np.float32)
    close(jaxip.solve_batch(problem, np.float32(0), p, in_axes=(None, 0)).x, [2, 3, 4], 1e-5)


def test_a_custom_vjp_gives_solutions_and_gradients():
    problem = jaxip.Problem(lambda x, p: cube(x), ineq=lambda x, p: cube(p) - cube(2 * x))
    p = jnp.array([1.0, 3, 4])
    close(points_and_slopes(problem, p, linear_solver=jaxip.Sparse()), [p / 2, [0.5] * 3])


def test_a_reverse_rule_that_has_no_derivative_is_still_transposed():
    root = jax.custom_vjp(jnp.sqrt)
    root.defvjp(lambda p: (root(p), p), lambda p, pull: (root_on_host(pull**2 / p) / 2,))
    slope = jax.linear_transpose(lambda t: reversal.jvp_by_reversal(root, (4.0,), (t,))[1], 1.0)
    close(slope(1.0), [0.25])
