"""Keep the best iterate, and notice when a solve should give up."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.engine.optimality import Errors
from jaxip.linalg.vectors import largest
from jaxip.methods.parts.iterate import Iterate
from jaxip.model.standard import Linearization, Model
from jaxip.tracing.arrays import count, epsilon, scalar, select

ACCEPTABLE = 100.0  # Times `tol`.
ACCEPTABLE_PATIENCE = 12  # Iterations without halving the error.
STALL_PATIENCE = 8  # Iterations in a row that move nothing.
NO_MOVE = 4.0  # In units of rounding error.
LOWER_OBJECTIVE = 1e-5
UNBOUNDED_OBJECTIVE = 1e20
DIVERGED_POINT = 1e15
DIVERGED_OBJECTIVE = 1e10
ROW_ROUNDING = 100.0


class Record(NamedTuple):
    iterate: Iterate
    error: Array
    infeasibility: Array
    violation: Array
    objective: Array


class Progress(NamedTuple):
    best: Record
    lowest_error: Array
    idle: Array
    """Iterations since the error last halved."""
    still: Array
    """Iterations in a row that moved nothing."""

    @classmethod
    def at(cls, iterate: Iterate) -> "Progress":
        worst = scalar(jnp.inf, iterate.primal)
        return cls(Record(iterate, worst, worst, worst, worst), worst, count(0), count(0))

    def observe(
        self, iterate: Iterate, errors: Errors, optimizing: Array, tol: Array
    ) -> "Progress":
        """Take note of a new iterate. In restoration, its multipliers say nothing of optimality."""
        error = jnp.where(optimizing, errors.total, jnp.inf)
        new = Record(
            iterate, error, errors.infeasibility, largest(errors.violations), errors.objective
        )
        best = select(_is_better(new, self.best, ACCEPTABLE * tol), new, self.best)
        halved = (errors.strict < self.lowest_error / 2) | (best.error > ACCEPTABLE * tol)
        lowest = jnp.where(halved, errors.strict, self.lowest_error)
        return Progress(best, lowest, count(jnp.where(halved, 0, self.idle + 1)), self.still)

    def after_step(self, before: Iterate, after: Iterate) -> "Progress":
        def moved(old: Array, new: Array) -> Array:
            return jnp.any(jnp.abs(new - old) > NO_MOVE * epsilon(old) * jnp.abs(old))

        moving = moved(before.primal, after.primal) | jnp.any(after.barrier < before.barrier / 2)
        return self._replace(still=count(jnp.where(moving, 0, self.still + 1)))

    @property
    def ended(self) -> Array:
        return (self.idle >= ACCEPTABLE_PATIENCE) | (self.still >= STALL_PATIENCE)


def _is_better(new: Record, old: Record, acceptable: Array) -> Array:
    """Nearly optimal beats feasible, which beats infeasible."""
    both_feasible = jnp.maximum(new.infeasibility, old.infeasibility) <= acceptable
    margin = LOWER_OBJECTIVE * jnp.maximum(1.0, jnp.abs(old.objective))
    left_a_saddle = both_feasible & (new.objective < old.objective - margin)
    return jnp.where(
        jnp.minimum(new.error, old.error) <= acceptable,
        (new.error < old.error) | left_a_saddle,
        jnp.where(both_feasible, new.objective < old.objective, new.violation < old.violation),
    )


def unbounded(
    model: Model, local: Linearization, iterate: Iterate, errors: Errors, tolerance: Array
) -> Array:
    """Whether the objective has run off along points that are feasible to within rounding."""
    x, scales = model.variables(iterate.primal), model.form.scales
    fallen = -local.objective / jnp.maximum(1.0, scales.objective) > UNBOUNDED_OBJECTIVE
    diverged = (largest(x) > DIVERGED_POINT) & (-local.objective > DIVERGED_OBJECTIVE)
    rounding = ROW_ROUNDING * epsilon(x) * local.jacobian.inner.row_sizes(jnp.abs(x))
    return (fallen | diverged) & jnp.all(errors.violations <= tolerance + rounding / scales.rows)
