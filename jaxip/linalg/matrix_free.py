"""A linear solver that needs only products with the Hessian and the Jacobian.

With the rows' diagonal `−D` kept away from zero, the matrix has the right inertia exactly when
`M = H + Jᵀ D⁻¹ J` is positive definite. Conjugate gradients solve with `M`, and refinement removes
the error that the floor on `D` makes. On a generic right side they either converge, which shows
that `M` is positive definite, or meet a direction of negative curvature.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxip.jaxutil.arrays import count, epsilon, flag, join, select
from jaxip.jaxutil.loops import repeat
from jaxip.linalg.operators import LinearMap
from jaxip.linalg.saddle import Factors, Inertia, LinearSolver, Saddle
from jaxip.linalg.vectors import dot, generic

PROBES = 8
PROBE_JITTER = 0.1  # Entries of equal size must not cancel exactly.
ROW_FLOOR = 0.375  # As a power of the rounding error, like the next two.
SOLVED = 0.375
PROBED = 0.3


def _estimate_sizes(product: Callable[[Array], Array], like: Array) -> Array:
    """The 2-norm of each row of a matrix, from products with random signs."""
    draws = generic(jnp.zeros((PROBES, like.size), like.dtype))
    probes = jnp.sign(draws) + PROBE_JITTER * draws
    return jnp.sqrt(jnp.mean(jax.lax.map(product, probes) ** 2, axis=0))


class Products(NamedTuple):
    linear_map: LinearMap
    columns: Array

    def times(self, vector: Array) -> Array:
        return self.linear_map.times(vector)

    def transpose_times(self, vector: Array) -> Array:
        return self.linear_map.transpose_times(vector)

    def row_sizes(self, column_scale: Array) -> Array:
        return _estimate_sizes(lambda probe: self.times(column_scale * probe), column_scale)

    def column_sizes(self, row_scale: Array | None = None) -> Array:
        if row_scale is None:
            return self.columns
        return _estimate_sizes(lambda probe: self.transpose_times(row_scale * probe), row_scale)


class Krylov(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    curving_up: Array


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class MatrixFree(LinearSolver):
    """Solve by conjugate gradients on JAX's derivative products, and form no matrix.

    It suits problems whose derivatives are dense or hidden in a simulation, with rows that are
    few or well conditioned.

    Attributes:
        max_products: The most products with the KKT matrix in one conjugate-gradient solve.
    """

    max_products: int = 2000
    direct: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not isinstance(self.max_products, int) or self.max_products < 1:
            raise ValueError(
                f"`max_products` must be a positive integer, not {self.max_products!r}."
            )

    def hold(self, linear_map: LinearMap) -> Products:
        rows = jnp.zeros(linear_map.shape[0], linear_map.dtype)
        return Products(linear_map, _estimate_sizes(linear_map.transpose_times, rows))

    def zero(self, size: int, dtype: Any) -> Products:
        nothing = LinearMap((size, size), dtype, jnp.zeros_like, jnp.zeros_like)
        return Products(nothing, jnp.zeros(size, dtype))

    def entries(self, size: int) -> int:
        return PROBES * size

    def factor(self, matrix: Saddle) -> Factors:
        right = jnp.where(matrix.variable_scale > 0, generic(matrix.variable_scale), 0.0)
        target = epsilon(right) ** (2 * PROBED)
        found = self._conjugate_gradients(matrix, right, target)
        # A matrix too ill-conditioned to tell counts as flat, so that a shift repairs it.
        unsure = found.curving_up & ~(dot(found.residual, found.residual) <= target)
        direction = join(
            [found.direction, _row_weights(matrix) * matrix.rows_times(found.direction)]
        )
        inertia = Inertia(count(~found.curving_up), count(unsure), count(0))
        return Factors(inertia, jnp.where(found.curving_up, 0.0, direction), None)

    def solve(self, matrix: Saddle, factors: Factors, right: Array) -> Array:
        top, bottom = jnp.split(right, [matrix.variables])
        weights = _row_weights(matrix)
        condensed = top + matrix.rows_transpose_times(weights * bottom)
        target = epsilon(right) ** (2 * SOLVED) * dot(right, right)
        x = self._conjugate_gradients(matrix, condensed, target).solution
        return join([x, weights * (matrix.rows_times(x) - bottom)])

    def _conjugate_gradients(self, matrix: Saddle, right: Array, target: Array | float) -> Krylov:
        """Iterate until the residual's square is at most `target`, or the curvature is negative."""
        weights = _row_weights(matrix)

        def improve(last: Krylov) -> Krylov:
            forces = weights * matrix.rows_times(last.direction)
            product = matrix.hessian_times(last.direction) + matrix.rows_transpose_times(forces)
            curvature, size = dot(last.direction, product), dot(last.residual, last.residual)
            residual = last.residual - size / curvature * product
            following = Krylov(
                last.solution + size / curvature * last.direction,
                residual,
                residual + dot(residual, residual) / size * last.direction,
                flag(True),
            )
            floor = epsilon(right) * dot(last.direction, last.direction)
            return select(curvature > floor, following, last._replace(curving_up=flag(False)))

        return repeat(
            lambda last: last.curving_up & (dot(last.residual, last.residual) > target),
            improve,
            Krylov(jnp.zeros_like(right), right, right, flag(True)),
            self.max_products,
        )


def _row_weights(matrix: Saddle) -> Array:
    diagonal = matrix.diagonal[matrix.variables :]
    return 1.0 / jnp.maximum(-diagonal, epsilon(diagonal) ** ROW_FLOOR)
