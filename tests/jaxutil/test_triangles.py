"""A symmetric matrix from one triangle is the whole matrix, for less work."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxip.jaxutil import triangles

SIZE, TERMS = 70, 90
DATA, START = (np.random.default_rng(0).normal(size=shape) for shape in ((TERMS, SIZE), SIZE))
SQUARE = DATA[:SIZE]


def both_triangles(x):
    product = (SQUARE * x) @ SQUARE[::-1].T
    return product + product.T


# Each with whether one triangle of its last product suffices.
MATRICES = {
    "hessian": (jax.hessian(lambda x: jnp.sum(jnp.tanh(DATA @ x) ** 2) + jnp.sum(x**4)), True),
    "gram": (lambda x: 2 * (DATA * x).T @ (DATA * x), True),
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
    equations = jax.make_jaxpr(from_a_triangle)(START).eqns
    shapes = [e.outvars[0].aval.shape for e in equations if e.primitive.name == "dot_general"]
    assert halved == ((SIZE, SIZE) not in shapes)
