"""A dense factorisation at LAPACK's speed: eliminate every row, then use Cholesky.

With the rows' diagonal `−D` kept away from zero, the matrix has the right inertia exactly when
`H + Jᵀ D⁻¹ J` is positive definite (Forsgren and Gill, Lemma 4.1). Refinement removes the
error that the floor on `D` makes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxip.linalg.saddle import Factors, Inertia
from jaxip.linalg.vectors import all_finite
from jaxip.tracing.arrays import count, epsilon, join

ROW_FLOOR = 0.5  # As a power of the rounding error: it balances bias against cancellation.


class Condensed(NamedTuple):
    cholesky: Array
    jacobian: Array
    row_weights: Array


def factor(matrix: Array, variables: int) -> Factors:
    """Factor an equilibrated matrix whose first `variables` indices belong to the Hessian."""
    jacobian = matrix[variables:, :variables]
    weights = 1.0 / jnp.maximum(-jnp.diagonal(matrix)[variables:], epsilon(matrix) ** ROW_FLOOR)
    condensed = matrix[:variables, :variables] + jacobian.T @ (weights[:, None] * jacobian)
    cholesky = lax.linalg.cholesky(condensed, symmetrize_input=False)
    inertia = Inertia(count(~all_finite(jnp.diagonal(cholesky))), count(0), count(0))
    return Factors(inertia, jnp.zeros_like(matrix[0]), Condensed(cholesky, jacobian, weights))


def solve(factors: Condensed, right: Array) -> Array:
    cholesky, jacobian, weights = factors
    top, bottom = jnp.split(right, [len(cholesky)])
    x = cho_solve((cholesky, True), top + (weights * bottom) @ jacobian)
    return join([x, weights * (jacobian @ x - bottom)])
