"""The dense linear solver."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxip.linalg import condensed, pivoted
from jaxip.linalg.gram import Gram
from jaxip.linalg.operators import DenseMatrix, LinearMap
from jaxip.linalg.saddle import Factors, LinearSolver, Saddle
from jaxip.linalg.vectors import weigh


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Dense(LinearSolver):
    """Form the derivatives as dense matrices, and factor them.

    Attributes:
        pivoting: `True` takes the inertia-controlling symmetric indefinite factorisation, which
            is the most accurate. `False` eliminates the rows and takes a Cholesky factorisation
            with refinement, which is several times faster. `None` takes that, except for
            derivatives and for `PenaltyBarrier` on up to 64 variables and rows. A `LeastSquares`
            is factored by QR instead.
    """

    pivoting: bool | None = None

    def hold(self, linear_map: LinearMap) -> DenseMatrix:
        return DenseMatrix.of(linear_map)

    def hold_between(self, linear_map: LinearMap, weights: Array) -> DenseMatrix:
        return DenseMatrix(
            weigh(weights[:, None] * weights[None, :], self.hold(linear_map).entries)
        )

    def zero(self, size: int, dtype: Any) -> DenseMatrix:
        return DenseMatrix(jnp.zeros((size, size), dtype))

    def factor(self, matrix: Saddle) -> Factors:
        if not self.pivoting or isinstance(matrix.hessian, Gram):
            return condensed.factor(matrix)
        jacobian = matrix.jacobian.entries
        entries = jnp.block(
            [
                [matrix.hessian_weight * matrix.hessian.entries, jacobian.T],
                [jacobian, jnp.zeros((len(jacobian), len(jacobian)), jacobian.dtype)],
            ]
        )
        scaled = matrix.scale[:, None] * entries * matrix.scale[None, :]
        scaled += jnp.where(jnp.eye(len(scaled), dtype=bool), matrix.diagonal[None, :], 0.0)
        return pivoted.factor(scaled, matrix.variables)

    def solve(self, matrix: Saddle, factors: Factors, right: Array) -> Array:
        is_pivoted = isinstance(factors.data, pivoted.Pivoted)
        return (pivoted if is_pivoted else condensed).solve(factors.data, right)

    def pivots(self, size: int) -> bool:
        return bool(self.pivoting)
