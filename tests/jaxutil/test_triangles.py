"""A symmetric matrix from one triangle is the whole matrix, for less work."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxip
from jaxip.api import compilation, options
from jaxip.jaxutil import triangles
from jaxip.jaxutil.primitives import inner_equations

SIZE, TERMS = 70, 90
DATA, START = (np.random.default_rng(0).normal(size=shape) for shape in ((TERMS, SIZE), SIZE))
SQUARE = DATA[:SIZE]


def both_triangles(x):
    product = (SQUARE * x) @ SQUARE[::-1].T
    return product + product.T


def has_square_product(equations):
    return any(
        has_square_product(inner_equations(e))
        or (e.primitive.name == "dot_general" and e.outvars[0].aval.shape == (SIZE, SIZE))
        for e in equations
    )


# Each with whether one triangle of its last product suffices.
MATRICES = {
    "hessian": (jax.hessian(lambda x: jnp.sum(jnp.tanh(DATA @ x) ** 2) + jnp.sum(x**4)), True),
    "gram": (lambda x: 2 * (DATA * x).T @ (DATA * x), True),
    "jitted": (jax.hessian(jax.jit(lambda x: jnp.sum(jax.jit(jnp.tanh)(DATA @ x) ** 2))), True),
    "jitted twice": (jax.jit(lambda x: 2 * jax.jit(lambda a: a.T @ a)(DATA * x)), True),
    "transposed": (lambda x: ((DATA * x).T @ (DATA * x)).T + 1, True),
    "by rows": (lambda x: jnp.einsum("ik,jk->ij", DATA.T * x[0], DATA.T), True),
    "both triangles": (both_triangles, False),
    "summed": (lambda x: jnp.sum((SQUARE * x) @ SQUARE) * jnp.eye(SIZE), False),
    "low rank": (lambda x: (DATA[:3] * x).T @ (DATA[:3] * x), False),
}


@pytest.mark.parametrize("name", MATRICES)
def test_is_the_whole_matrix(name):
    function, halved = MATRICES[name]

    def from_a_triangle(x):
        return triangles.symmetric(lambda: function(x), SIZE)

    np.testing.assert_allclose(jax.jit(from_a_triangle)(START), function(START), atol=1e-10)
    assert halved != has_square_product(jax.make_jaxpr(from_a_triangle)(START).eqns)


def test_a_models_hessian_takes_one_triangle():
    problem = jaxip.Problem(lambda x, p: jnp.sum(p * jnp.tanh(DATA @ x) ** 2))
    arrays, layout = compilation.split(START, (np.ones(TERMS),), options.read()[0], True)

    def hessian(arrays):
        program, parameters, start = compilation.trace(problem, layout, arrays)
        product = jax.linearize(jax.grad(lambda x: program.objective(parameters, x)), start.x)[1]
        return triangles.symmetric(lambda: jax.vmap(product, out_axes=1)(jnp.eye(SIZE)), SIZE)

    assert not has_square_product(jax.make_jaxpr(hessian)(arrays).eqns)
