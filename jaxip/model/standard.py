"""The standard form that methods see: minimise f(w) subject to r(w) = 0 and limits on w.

`w` holds the scaled variables, then one slack per inequality. `r` holds the scaled equalities,
then the scaled inequalities less their slacks. A row with equal limits has a fixed slack, and a
row without limits has a free one, so the kind of each row may differ within a batch.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxip.jaxutil.arrays import join, scalar, stack, stored
from jaxip.linalg.dense import Dense
from jaxip.linalg.kkt import SlackJacobian, System
from jaxip.linalg.low_rank import LowRank, Woodbury
from jaxip.linalg.operators import DenseMatrix, Operator
from jaxip.linalg.saddle import LinearSolver
from jaxip.linalg.sparse.solver import Analysed
from jaxip.model import derivatives, terms
from jaxip.model.limits import usable
from jaxip.model.program import Parameters, Program, Traced

OUTSIDE = 1e30  # Finite, so that restoration can weigh it by zero.


class Scales(NamedTuple):
    """Powers of two, so that scaling rounds nothing."""

    objective: Array
    """Multiplies the objective."""
    variables: Array
    """Divides the variables."""
    rows: Array
    """Multiplies the rows."""
    offsets: Array
    """Added to each variable: its origin or, if it is fixed on an infinite slope, a nudge."""

    def differ_from(self, other: "Scales") -> Array:
        return jnp.any(stack([jnp.any(a != b) for a, b in zip(self, other, strict=True)]))

    def of_unknowns(self, size: int) -> Array:
        """The units of the variables, followed by those of as many slacks as make `size`."""
        equalities = self.rows.size + self.variables.size - size
        return join([self.variables, 1.0 / self.rows[equalities:]])


class Form(NamedTuple):
    """One instance's scales, and its scaled limits as two rows: lower and upper."""

    scales: Scales
    units: Array
    """The size of one unit of `w` in the user's units."""
    limits: Array
    free: Array
    bounded: Array
    """Which limits have a barrier term."""
    kept: Any = None
    """If not `None`: the slacks of the rows outside which the objective is never evaluated."""
    refuge: Any = None
    """A point inside those rows."""

    @classmethod
    def scaled(cls, scales: Scales, limits: Array) -> "Form":
        """From limits in the user's units."""
        form = cls(scales, scales.of_unknowns(limits.shape[1]), limits, *_kinds(limits))
        scaled = (limits - form.origin[None, :]) / form.units[None, :]
        return form._replace(limits=scaled).recalling(limits)

    def recalling(self, limits: Array) -> "Form":
        """The same form, with all that follows from the user's `limits` taken from those again.

        They are constants as a rule, and a limit that is known to be missing costs no work.
        """
        free, bounded = _kinds(limits)
        limits = jnp.where(jnp.isfinite(limits), self.limits, limits)
        return self._replace(limits=limits, free=free, bounded=bounded)

    @property
    def origin(self) -> Array:
        """The user's value of each unknown at `w = 0`."""
        offsets = self.scales.offsets
        return jnp.where(self.free, jnp.pad(offsets, (0, self.free.size - offsets.size)), 0.0)

    def row_limits(self, jacobian: SlackJacobian) -> Array:
        """Lower and upper: zero for the equalities, and then those of the slacks."""
        return jnp.pad(self.limits[:, jacobian.variables :], ((0, 0), (jacobian.equalities, 0)))

    def row_slopes(self, jacobian: SlackJacobian) -> Array:
        """The steepest of each row, over the free variables."""
        return jacobian.inner.row_sizes(self.free[: jacobian.variables].astype(self.limits.dtype))

    def magnitudes(self, primal: Array) -> Array:
        """The scaled distances from the user's zero, on which rounding depends."""
        return jnp.abs(primal + self.origin / self.units)

    def scaled_point(self, x: Array) -> Array:
        return (x - self.origin[: x.size]) / self.scales.variables

    def user_point(self, x: Array) -> Array:
        return x * self.scales.variables + self.origin[: x.size]


def _kinds(limits: Array) -> tuple[Array, Array]:
    free = limits[0] < limits[1]
    return free, jnp.isfinite(limits) & free[None, :]


class Linearization(NamedTuple):
    """Values and first derivatives at one point."""

    objective: Array
    rows: Array
    residual: Array
    gradient: Array
    jacobian: SlackJacobian
    cancelled: Any = 0.0
    """For a dense fit, the size of the terms that cancel in the objective."""

    def lagrangian_gradient(self, multipliers: Array) -> Array:
        return self.gradient + self.jacobian.transpose_times(multipliers)


@dataclasses.dataclass(frozen=True)
class Model:
    """One instance of a problem in standard form."""

    program: Program
    parameters: Parameters
    form: Form
    solver: LinearSolver

    @property
    def has_equalities(self) -> Array:
        """Whether some constraint has no slack, or a fixed one."""
        return jnp.any(~self.form.free[self.program.variables :]) | (self.program.equalities > 0)

    def objective(self, x: Array) -> Array:
        """The scaled objective, or `OUTSIDE` if `x` breaks a kept row."""
        if self.form.kept is None:
            return self._objective(x)
        inside = self.keeps_rows(jax.lax.stop_gradient(x))
        return jnp.where(inside, self._objective(jnp.where(inside, x, self.form.refuge)), OUTSIDE)

    def _objective(self, x: Array) -> Array:
        value = self.program.objective(self.parameters, self.unscaled(x))
        return self.form.scales.objective * value

    def unscaled(self, x: Array) -> Array:
        return self.form.scales.variables * x + self.form.scales.offsets

    def in_form(self, form: Form) -> "Model":
        return dataclasses.replace(self, form=form)

    def rescaled(self, scales: Scales) -> "Model":
        """The same limits and kept rows, in other scales."""
        old, form = self.form, Form.scaled(scales, usable(self.program.limits(self.parameters)))
        refuge = None if old.refuge is None else form.scaled_point(old.user_point(old.refuge))
        return dataclasses.replace(self, form=form._replace(kept=old.kept, refuge=refuge))

    def keeps_rows(self, x: Array) -> Array:
        return jnp.all(self.inside_rows(x) | ~self.form.kept)

    def inside_rows(self, x: Array) -> Array:
        """Over `w`: the slacks of the inequalities that hold strictly at `x`."""
        rows, (lower, upper) = (
            self.rows(x)[self.program.equalities :],
            self.form.limits[:, x.size :],
        )
        return jnp.pad((lower < rows) & (rows < upper), (x.size, 0))

    def rows(self, x: Array) -> Array:
        return self.form.scales.rows * self.program.rows(self.parameters, self.unscaled(x))

    def variables(self, primal: Array) -> Array:
        return primal[: self.program.variables]

    def residual(self, primal: Array, rows: Array) -> Array:
        return rows - jnp.pad(primal[self.program.variables :], (self.program.equalities, 0))

    @property
    def by_terms(self) -> Analysed | None:
        """The solver, if the program's terms can give it the derivatives."""
        usable = self.program.terms and self.form.kept is None
        return self.solver if usable and isinstance(self.solver, Analysed) else None

    def linearize(self, primal: Array) -> Linearization:
        x, program = self.variables(primal), self.program
        objective, rows, gradient, jacobian, cancelled = self._first_order(x)
        rows, gradient = stored((rows, gradient))
        return Linearization(
            objective,
            rows,
            self.residual(primal, rows),
            jnp.pad(gradient, (0, program.inequalities)),
            SlackJacobian(jacobian, program.variables, program.equalities),
            cancelled,
        )

    def _first_order(self, x: Array) -> tuple[Array, Array, Array, Operator, Any]:
        program, scales = self.program, self.form.scales
        if solver := self.by_terms:
            found = terms.first_order(program, self.parameters, self.unscaled(x), solver.jacobian)
            return (
                scales.objective * found.objective,
                scales.rows * found.rows,
                scales.objective * scales.variables * found.gradient,
                found.jacobian.between(scales.rows, scales.variables),
                0.0,
            )
        objective, gradient, cancelled = self._slope(x)
        rows, products = derivatives.jacobian(self.rows, x, program.rows.mode)
        return objective, rows, gradient, self.solver.hold(products), cancelled

    def _slope(self, x: Array) -> tuple[Array, Array, Any]:
        """The objective and its gradient, from the residuals' Jacobian if that is formed."""
        program, scales = self.program, self.form.scales
        if not (program.residuals and isinstance(self.solver, Dense) and self.form.kept is None):
            found = derivatives.gradient(self.objective, x, scalar(1, x), program.objective.mode)
            return *found, 0.0
        values, slopes = self.fit(program.residuals, x)
        gradient = scales.objective * scales.variables * slopes.transpose_times(values)
        terms = DenseMatrix(jnp.abs(slopes.entries)).transpose_times(jnp.abs(values))
        terms = jnp.where(self.variables(self.form.free), terms * jnp.abs(self.unscaled(x)), 0.0)
        objective, cancelled = jnp.sum(values**2) / 2, jnp.sum(terms)
        return scales.objective * objective, gradient, scales.objective * cancelled

    def fit(self, residuals: Traced, x: Array) -> tuple[Array, Any]:
        """The residuals and their Jacobian, in the user's units."""
        function = functools.partial(residuals, self.parameters)
        values, slopes = derivatives.jacobian(
            function, self.unscaled(x), self.program.objective.mode
        )
        return values, DenseMatrix.of(slopes) if isinstance(self.solver, Dense) else slopes

    def lagrangian(self, x: Array, weight: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        """The objective, the rows, and the gradient in `x` of their sum with these weights."""
        objective, pull = derivatives.gradient(
            self.objective, x, weight, self.program.objective.mode
        )
        rows, push = derivatives.gradient(self.rows, x, multipliers, self.program.rows.mode)
        return objective, rows, pull + push

    def system(
        self,
        local: Linearization,
        hessian: Operator | None,
        hessian_weight: Array,
        diagonal: Array,
        row_diagonal: Array,
    ) -> System:
        """The KKT matrix at `local`. A Hessian of `None` is zero."""
        n, wrapped = self.program.variables, isinstance(hessian, LowRank) and self.solver.direct
        return System(
            Woodbury(self.solver) if wrapped else self.solver,
            self.solver.zero(n, diagonal.dtype) if hessian is None else hessian,
            local.jacobian,
            self.form.free,
            hessian_weight,
            diagonal,
            row_diagonal,
        )
