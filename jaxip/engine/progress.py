"""Keep the best iterate, and notice when a solve should give up."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.engine.optimality import Errors
from jaxip.jaxutil.arrays import count, epsilon, flag, scalar, select
from jaxip.jaxutil.branches import rarely
from jaxip.linalg.vectors import largest
from jaxip.methods.parts.iterate import Iterate
from jaxip.model.standard import Linearization, Model, Scales

ACCEPTABLE = 100.0  # Times `tol`.
ACCEPTABLE_PATIENCE = 20  # Iterations without halving the error.
ASTRAY_PATIENCE = 100  # Likewise, while no point is acceptable. Each restart adds as many.
STALL_PATIENCE = 8  # Iterations in a row that move nothing.
NO_MOVE = 4.0  # In units of rounding error.
SURELY = 4.0  # Times the uncertainty of the objective.
LITTLE_GAIN = 1e-3
UNBOUNDED_OBJECTIVE = 1e20
DIVERGED_POINT = 1e15
DIVERGED_OBJECTIVE = 1e10
ROW_ROUNDING = 100.0


class Record(NamedTuple):
    """A point that a solve can return to, and how good it is."""

    iterate: Iterate
    scales: Scales
    stiffness: Array
    error: Array
    infeasibility: Array
    violation: Array
    objective: Array
    uncertainty: Array

    @classmethod
    def of(
        cls, iterate: Iterate, scales: Scales, stiffness: Array, errors: Errors, tol: Array
    ) -> "Record":
        error, acceptable = errors.total, ACCEPTABLE * tol
        # Points that only rounding keeps from being acceptable come after those that are.
        excused = (errors.beyond_rounding <= acceptable) & (error > acceptable / 2)
        error = jnp.where(excused, acceptable * (1 - acceptable / (4 * error)), error)
        measures = errors.infeasibility, largest(errors.violations), errors.objective
        return cls(iterate, scales, stiffness, error, *measures, errors.uncertainty)


class Progress(NamedTuple):
    best: Record
    lowest_error: Array
    idle: Array
    """Iterations since the error last halved, or the best point improved in another way."""
    still: Array
    """Iterations in a row that moved nothing."""
    restarts: Array
    last_objective: Array

    @classmethod
    def at(cls, iterate: Iterate, scales: Scales, stiffness: Array) -> "Progress":
        worst, zero = scalar(jnp.inf, iterate.primal), count(0)
        none = Record(iterate, scales, stiffness, worst, worst, worst, worst, worst)
        return cls(none, worst, zero, zero, zero, worst)

    def restarted(self) -> "Progress":
        lowest = jnp.full_like(self.lowest_error, jnp.inf)
        zero = count(0)
        return self._replace(lowest_error=lowest, idle=zero, still=zero, restarts=self.restarts + 1)

    def observe(self, new: Record, error: Array, optimizing: Array, tol: Array) -> "Progress":
        """Take note of a new iterate. In restoration, its multipliers say nothing of optimality."""
        acceptable = ACCEPTABLE * tol
        new = new._replace(error=jnp.where(optimizing, new.error, jnp.inf))
        descended = _is_lower(new, self.best, acceptable)
        better = descended | _is_better(new, self.best, acceptable) & ~self.rules_out(new, tol)
        advanced = descended | (better & (self.best.error > acceptable))
        advanced |= error < self.lowest_error / 2
        return self._replace(
            last_objective=new.objective,
            best=select(better, new, self.best),
            lowest_error=jnp.where(advanced, error, self.lowest_error),
            idle=count(jnp.where(advanced, 0, self.idle + 1)),
        )

    def has_levelled(self, objective: Array) -> Array:
        """Whether the last step did little for the objective."""
        return jnp.abs(self.last_objective - objective) <= LITTLE_GAIN * jnp.abs(objective)

    def rules_out(self, point: Record | Errors, tol: Array) -> Array:
        """A restart is for a better point. What it finds higher up may be a mere plateau."""
        return (self.restarts > 0) & _is_lower(self.best, point, ACCEPTABLE * tol)

    def after_step(self, before: Iterate, after: Iterate) -> "Progress":
        change = jnp.abs(after.primal - before.primal)
        moving = jnp.any(change > NO_MOVE * epsilon(change) * jnp.abs(before.primal))
        moving |= jnp.any(after.barrier < before.barrier / 2)
        return self._replace(still=count(jnp.where(moving, 0, self.still + 1)))

    def is_acceptable(self, tol: Array) -> Array:
        return self.best.error <= ACCEPTABLE * tol

    def has_ended(self, tol: Array) -> Array:
        content = self.is_acceptable(tol) & (self.idle >= ACCEPTABLE_PATIENCE)
        return content | (self.still >= STALL_PATIENCE)

    def is_feasible(self, tol: Array) -> Array:
        return self.best.infeasibility <= ACCEPTABLE * tol

    def is_astray(self, tol: Array) -> Array:
        """Whether the solve has long wandered off. Until its first dead end, restoration helps."""
        lost = self.idle >= ASTRAY_PATIENCE * (1 + self.restarts)
        return lost & (self.is_feasible(tol) | (self.restarts > 0))


def _is_lower(new: Record, old: Record | Errors, acceptable: Array) -> Array:
    """Whether a feasible point is surely lower, as it is farther down a valley or past a saddle."""
    feasible = jnp.maximum(new.infeasibility, old.infeasibility) <= acceptable
    return feasible & (new.objective < old.objective - SURELY * (new.uncertainty + old.uncertainty))


def _is_better(new: Record, old: Record, acceptable: Array) -> Array:
    """Nearly optimal beats feasible, which beats infeasible."""
    both_feasible = jnp.maximum(new.infeasibility, old.infeasibility) <= acceptable
    return jnp.where(
        jnp.minimum(new.error, old.error) <= acceptable,
        new.error < old.error,
        jnp.where(both_feasible, new.objective < old.objective, new.violation < old.violation),
    )


def unbounded(
    model: Model,
    local: Linearization,
    iterate: Iterate,
    errors: Errors,
    first: Scales,
    tolerance: Array,
) -> Array:
    """Whether the objective has run off along points that are feasible to within rounding."""
    x, scales = model.variables(iterate.primal), model.form.scales
    depth = -errors.objective * first.objective

    def look() -> Array:
        fallen = depth / jnp.maximum(1.0, first.objective) > UNBOUNDED_OBJECTIVE
        diverged = largest(x * scales.variables / first.variables) > DIVERGED_POINT
        rounding = ROW_ROUNDING * epsilon(x) * local.jacobian.inner.row_sizes(jnp.abs(x))
        return (fallen | diverged) & jnp.all(
            errors.violations <= tolerance + rounding / scales.rows
        )

    return rarely(depth > DIVERGED_OBJECTIVE, look, flag(False))
