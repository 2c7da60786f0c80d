"""The Gauss-Newton matrix of a sum of squares, with the true Hessian to fall back on."""

import dataclasses
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxip.jaxutil.arrays import flag, scalar
from jaxip.jaxutil.branches import rarely
from jaxip.linalg.gram import Gram
from jaxip.linalg.operators import DenseMatrix, Operator
from jaxip.linalg.vectors import weigh
from jaxip.model import derivatives
from jaxip.model.derivatives import Function, Mode
from jaxip.model.hessians.base import Exact, Lagrangian
from jaxip.model.program import Traced


@dataclasses.dataclass(frozen=True)
class GaussNewton(Exact):
    """`JᵀJ` for the objective, and the rows' own curvature.

    It is cheap and never indefinite. But it converges slowly if the residuals stay large, and it
    cannot tell a saddle.
    """

    residuals: Traced
    damped: ClassVar[bool] = True

    def init(self, x: Array) -> Array:
        """The memory is the last weight of the damping."""
        return scalar(jnp.inf, x)

    def operator(self, lagrangian: Lagrangian, memory: Any) -> Operator:
        plain, scales = lagrangian.in_user_units(), lagrangian.model.form.scales
        model, program = plain.model, plain.model.program
        values, slopes = lagrangian.model.fit(self.residuals, lagrangian.x)
        weight = plain.objective_weight * scales.objective

        def curvature(function: Function, weights: Array, mode: Mode) -> Function:
            def gradient(x: Array) -> Array:
                return derivatives.gradient(function, x, weights, mode)[1]

            return derivatives.hessian(gradient, plain.x, program.mode)

        def exact() -> Operator:
            def residuals(x: Array) -> Array:
                return self.residuals(model.parameters, model.unscaled(x))

            rest = curvature(residuals, values, program.objective.mode)
            held = lagrangian.hold(lambda vector: weight * rest(vector), scales.variables)
            if isinstance(approximation, Gram):
                return approximation.plus(cast(DenseMatrix, held))
            return jax.tree.map(jnp.add, approximation, held)

        of_rows = curvature(model.rows, plain.multipliers, program.rows.mode)
        if isinstance(slopes, DenseMatrix):
            units = jnp.where(model.variables(lagrangian.free), scales.variables, 0.0)
            root = weigh(jnp.sqrt(weight) * units[None, :], slopes.entries)
            held = cast(DenseMatrix, lagrangian.hold(of_rows, scales.variables))
            approximation: Operator = Gram.of(root, held.entries)
        else:
            approximation = lagrangian.hold(
                lambda v: weight * slopes.transpose_times(slopes.times(v)) + of_rows(v),
                scales.variables,
            )
        return rarely(flag(lagrangian.exactly), exact, approximation)
