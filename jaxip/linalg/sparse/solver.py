"""The sparse linear solver."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxip.jaxutil.arrays import epsilon, join, scalar
from jaxip.jaxutil.indexed import pick, sum_into
from jaxip.linalg.operators import LinearMap
from jaxip.linalg.saddle import Factors, LinearSolver, Saddle
from jaxip.linalg.sparse.ldl import Schedule
from jaxip.linalg.sparse.matrix import Pattern, SparseMatrix
from jaxip.linalg.sparse.ordering import Elimination, eliminate

# The least size of a pivot, as a power of the rounding error. Refinement removes the bias.
LEAST_PIVOT = 0.55
LEAST_PIVOT_WITHOUT_ROWS = 0.95


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Sparse(LinearSolver):
    """Find the derivatives' sparsity while tracing, and factor with a sparse LDLᵀ.

    The order of elimination is fixed beforehand, so small pivots are regularised and the
    solution is refined. Index arrays must be constants, not arguments, for their structure to
    be seen.
    """


def order(
    jacobian: sparse.csr_array, hessian: sparse.csr_array, most_updates: float
) -> Elimination | None:
    return eliminate(
        sparse.block_array([[hessian, jacobian.T], [jacobian, None]], format="csr"), most_updates
    )


class Analysed(LinearSolver):
    """`Sparse`, for one problem's patterns."""

    def __init__(self, jacobian: Pattern, hessian: Pattern, schedule: Schedule) -> None:
        self.jacobian, self.hessian, self.schedule = jacobian, hessian, schedule
        n = jacobian.shape[1]
        self.lower = np.flatnonzero(hessian.rows >= hessian.columns).astype(np.int32)
        self.rows = np.concatenate([n + jacobian.rows, hessian.rows[self.lower]])
        self.columns = np.concatenate([jacobian.columns, hessian.columns[self.lower]])
        self.places = np.append(
            self.schedule.place(self.rows, self.columns), self.schedule.diagonal
        )

    def hold(self, linear_map: LinearMap) -> SparseMatrix:
        return (self.hessian if linear_map.symmetric else self.jacobian).fill(linear_map)

    def zero(self, size: int, dtype: Any) -> SparseMatrix:
        # XLA would fold the gathers from a large constant, which takes seconds.
        values = jax.lax.optimization_barrier(jnp.zeros(len(self.hessian.rows), dtype))
        return SparseMatrix(values, jnp.zeros(size, dtype), self.hessian)

    def holds_all(self, matrix: Any) -> Array:
        return matrix.is_complete()

    def factor(self, matrix: Saddle) -> Factors:
        hessian = matrix.hessian_weight * pick(matrix.hessian.values, self.lower)
        entries = join([matrix.jacobian.values, hessian])
        entries *= pick(matrix.scale, self.rows) * pick(matrix.scale, self.columns)
        top, bottom = jnp.split(matrix.diagonal, [matrix.variables])
        entries = join([entries, top, jnp.minimum(bottom, -matrix.row_floor)])
        values = sum_into(self.places, entries, self.schedule.storage.size)
        power = LEAST_PIVOT if matrix.row_scale.size else LEAST_PIVOT_WITHOUT_ROWS
        inertia, data = self.schedule.factor(values, scalar(epsilon(values) ** power, values))
        return Factors(inertia, jnp.zeros_like(matrix.diagonal), data)

    def solve(self, matrix: Saddle, factors: Factors, right: Array) -> Array:
        return self.schedule.solve(factors.data, right)

    def entries(self, size: int) -> int:
        return self.schedule.storage.size
