"""Fit a model to data."""

from typing import Any

import jax

from jaxip.problem import Function, Limits, Problem, SumOfSquares


@jax.tree_util.register_static
class LeastSquares(Problem):
    """Minimise `½ ‖residuals(x, *args)‖²`. The other arguments are those of `Problem`.

    The residuals may be any pytree. Steps use the Gauss-Newton matrix for as long as it converges
    fast, and the answer is checked with the true Hessian. `covariance` gives the error bars.

    Example:
        >>> times, data = jnp.arange(4.0), jnp.array([2.0, 1.2, 0.75, 0.45])
        >>> fit = jaxip.LeastSquares(lambda x, y: x[0] * jnp.exp(-x[1] * times) - y)
        >>> print(jaxip.solve(fit, [1.0, 1.0], data).x.round(2))
        [2.  0.5]
    """

    objective: SumOfSquares

    def __init__(
        self,
        residuals: Function,
        eq: Function | None = None,
        ineq: Function | None = None,
        bounds: Limits | None = None,
        ineq_bounds: Limits | None = None,
    ) -> None:
        if not callable(residuals):
            raise TypeError(
                f"`residuals` must be a function fn(x, *args), not {type(residuals).__name__}."
            )
        super().__init__(SumOfSquares(residuals), eq, ineq, bounds, ineq_bounds)

    @property
    def residuals(self) -> Function:
        return self.objective.residuals

    def __reduce__(self) -> tuple[Any, ...]:
        return LeastSquares, (self.residuals, self.eq, self.ineq, self.bounds, self.ineq_bounds)
