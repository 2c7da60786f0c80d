"""The Gauss-Newton matrix of a sum of squares, with the true Hessian to fall back on."""

import dataclasses
import functools
from typing import Any

from jax import Array

from jaxip.linalg.operators import Operator
from jaxip.model import derivatives
from jaxip.model.hessians.base import Exact, Lagrangian
from jaxip.model.program import Traced
from jaxip.tracing.branches import rarely


@dataclasses.dataclass(frozen=True)
class GaussNewton(Exact):
    """`JᵀJ` for the objective, and the rows' own curvature.

    It is cheap and never indefinite. But it converges slowly if the residuals stay large, and it
    cannot tell a saddle.
    """

    residuals: Traced

    def operator(self, lagrangian: Lagrangian, memory: Any) -> Operator:
        plain, scales = lagrangian.in_user_units(), lagrangian.model.form.scales
        model, program = plain.model, plain.model.program
        _, slopes = lagrangian.model.fit(self.residuals, lagrangian.x)

        def on_rows(x: Array) -> Array:
            return derivatives.gradient(model.rows, x, plain.multipliers, program.rows.mode)[1]

        of_rows = derivatives.hessian(on_rows, plain.x, program.mode)
        weight = plain.objective_weight * scales.objective
        approximation = lagrangian.hold(
            lambda vector: weight * slopes.transpose_times(slopes.times(vector)) + of_rows(vector),
            scales.variables,
        )
        exact = functools.partial(super().operator, lagrangian, memory)
        return rarely(lagrangian.exactly, exact, approximation)
