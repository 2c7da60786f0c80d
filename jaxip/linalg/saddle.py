"""The matrix that a linear solver factors, and what a linear solver must provide."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxip.jaxutil.arrays import flag, join, tiny
from jaxip.linalg.operators import LinearMap, Operator
from jaxip.linalg.vectors import weigh


class Saddle(NamedTuple):
    """The equilibrated matrix `S [[w H, Jᵀ], [J, 0]] S + diag(diagonal)`.

    `diagonal` is not negative over the variables and not positive over the rows. A fixed
    variable has scale zero and diagonal one.
    """

    hessian: Any
    jacobian: Any
    hessian_weight: Array
    variable_scale: Array
    row_scale: Array
    diagonal: Array
    row_floor: Any = 0.0
    """Without pivoting, a row's diagonal is factored as at least this large, and refined."""

    @classmethod
    def equilibrate(
        cls,
        hessian: Operator,
        jacobian: Operator,
        hessian_weight: Array,
        variable_diagonal: Array,
        row_diagonal: Array,
        free: Array,
    ) -> "Saddle":
        """Scale `[[w H + diag(variable), Jᵀ], [J, −diag(row)]]` so that entries are about one."""
        columns = jnp.maximum(
            hessian_weight * hessian.column_sizes() + variable_diagonal, jacobian.column_sizes()
        )
        variable_scale = jnp.where(free, lax.rsqrt(_or_one(columns)), 0.0)
        rows = jnp.maximum(jacobian.row_sizes(variable_scale), jnp.sqrt(row_diagonal))
        row_scale = 1.0 / _or_one(rows)
        top = jnp.where(free, variable_diagonal * variable_scale**2, 1.0)
        diagonal = join([top, -row_diagonal * row_scale**2])
        return cls(hessian, jacobian, hessian_weight, variable_scale, row_scale, diagonal)

    @property
    def variables(self) -> int:
        return self.variable_scale.size

    @property
    def scale(self) -> Array:
        return join([self.variable_scale, self.row_scale])

    def hessian_times(self, x: Array) -> Array:
        product = self.hessian_weight * self.hessian.times(self.variable_scale * x)
        return self.variable_scale * product + self.diagonal[: self.variables] * x

    def rows_times(self, x: Array) -> Array:
        return self.row_scale * self.jacobian.times(self.variable_scale * x)

    def rows_transpose_times(self, y: Array) -> Array:
        return self.variable_scale * self.jacobian.transpose_times(self.row_scale * y)

    def times(self, vector: Array) -> Array:
        x, y = vector[: self.variables], vector[self.variables :]
        bottom = self.rows_times(x) + self.diagonal[self.variables :] * y
        return join([self.hessian_times(x) + self.rows_transpose_times(y), bottom])


def _or_one(sizes: Array) -> Array:
    return jnp.where(sizes > tiny(sizes), sizes, 1.0)


class Inertia(NamedTuple):
    """How the eigenvalues differ from one positive per variable and one negative per row.

    A linear solver that cannot count reports one for "some".
    """

    negative: Array
    """Directions of negative curvature along the rows."""
    flat: Array
    """Directions of zero curvature along the rows."""
    dependent: Array
    """Rows that depend on the others."""

    @property
    def convex(self) -> Array:
        return self.negative + self.flat == 0


class Factors(NamedTuple):
    """A factorisation of a `Saddle`."""

    inertia: Inertia
    direction: Array
    """If the matrix is not convex: a direction of negative curvature, or zero if unknown."""
    data: Any


class LinearSolver:
    """A way to hold derivatives and to solve with a `Saddle` made of them."""

    direct: ClassVar[bool] = True
    """Whether it needs the entries of matrices, and not only their products."""

    def hold(self, linear_map: LinearMap) -> Operator:
        """The form in which this solver wants a Jacobian or Hessian."""
        raise NotImplementedError

    def hold_between(self, linear_map: LinearMap, weights: Array) -> Operator:
        """`hold` of `diag(weights) M diag(weights)`, in which a zero weight also stops a NaN."""

        def between(product: Callable[[Array], Array]) -> Callable[[Array], Array]:
            return lambda vector: weigh(weights, product(weigh(weights, vector)))

        times = between(linear_map.times)
        return self.hold(dataclasses.replace(linear_map, times=times, transpose_times=times))

    def zero(self, size: int, dtype: Any) -> Operator:
        """A Hessian of zeros."""
        raise NotImplementedError

    def holds_all(self, matrix: Operator) -> Array:
        """Whether the result of `hold` has every entry of the map that it was given."""
        return flag(True)

    def factor(self, matrix: Saddle) -> Factors:
        raise NotImplementedError

    def solve(self, matrix: Saddle, factors: Factors, right: Array) -> Array:
        """An approximate solution, which the caller refines."""
        raise NotImplementedError

    def entries(self, size: int) -> int:
        """About how many numbers a factorisation of this size holds."""
        return size**2

    def pivots(self, size: int) -> bool:
        """Whether, at this size, it counts the inertia exactly and itself makes a matrix convex."""
        return False
