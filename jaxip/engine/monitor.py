"""Keep the best point, say when to test one, and notice when progress has ended."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.engine.certificate import ACCEPTABLE
from jaxip.engine.point import Point
from jaxip.jaxutil.arrays import count, epsilon, scalar, select
from jaxip.linalg.vectors import largest
from jaxip.methods.parts.extrapolation import Leg
from jaxip.methods.parts.iterate import Iterate
from jaxip.model.standard import Form, Scales

NEAR = 0.32  # From this power of the rounding error on, Newton's method needs one more step.
FEW_UNKNOWNS = 400  # Of n bounds, about n √error are still in doubt, so more must wait longer.
TEST_AGAIN = 1e-3  # After a test that fails, the error must fall by this factor,
TEST_PATIENCE = 5  # or stay as it is for this many iterations.
ACCEPTABLE_PATIENCE = 12  # Iterations without halving the error.
PATIENCE = 100  # Likewise, while no point is acceptable.
STALL_PATIENCE = 8  # Iterations in a row that move nothing.
NO_MOVE = 4.0  # In units of rounding error.
SURELY = 4.0  # Times the uncertainty of the objective.
LITTLE_GAIN = 1e-3  # Relative to the objective or the violation.


class Record(NamedTuple):
    """A point that a solve can return to, and how good it is."""

    iterate: Iterate
    scales: Scales
    objective: Array
    uncertainty: Array
    infeasibility: Array
    violation: Array
    error: Array
    """That of its certificate if it is acceptable, and else infinite."""

    @classmethod
    def of(cls, point: Point, error: Array) -> "Record":
        scales = point.form.scales
        measures = point.infeasibility, largest(point.violations / scales.rows), error
        return cls(point.iterate, scales, point.objective, point.uncertainty, *measures)

    def is_below(self, other: "Record | Point", tol: Array) -> Array:
        """Whether both are feasible and this is surely lower, as it is farther down a valley."""
        feasible = jnp.maximum(self.infeasibility, other.infeasibility) <= ACCEPTABLE * tol
        doubt = SURELY * (self.uncertainty + other.uncertainty)
        return feasible & (self.objective < other.objective - doubt)

    def is_better(self, other: "Record", tol: Array) -> Array:
        """Acceptable beats feasible, which beats infeasible."""
        feasible = jnp.maximum(self.infeasibility, other.infeasibility) <= ACCEPTABLE * tol
        return jnp.where(
            jnp.isfinite(jnp.minimum(self.error, other.error)),
            self.error < other.error,
            jnp.where(feasible, self.objective < other.objective, self.violation < other.violation),
        )


class Monitor(NamedTuple):
    best: Record
    target: Array
    """The error at which to test a point."""
    lowest_error: Array
    last_objective: Array
    mark: Array
    """The best objective or violation, when that last gained more than a little."""
    idle: Array
    """Iterations since the error last halved, or `mark` moved."""
    still: Array
    """Iterations in a row that moved nothing."""
    restarts: Array
    leg: Leg

    @classmethod
    def at(cls, iterate: Iterate, scales: Scales, target: Array) -> "Monitor":
        worst, zero = scalar(jnp.inf, iterate.primal), count(0)
        none = Record(iterate, scales, worst, worst, worst, worst, worst)
        return cls(none, target, worst, worst, worst, zero, zero, zero, Leg.first(iterate))

    def afresh(self, tol: Array, restarts: int) -> "Monitor":
        """After a restart or an escape. A saddle that was left behind is merely feasible."""
        fresh = self.at(self.best.iterate, self.best.scales, near(tol))
        best = self.best._replace(error=fresh.best.error)
        return fresh._replace(best=best, restarts=self.restarts + restarts)

    def wants_test(self, point: Point) -> Array:
        """A small error calls for one. So does one that rounding may be keeping up."""
        error, small = point.error, near(point.settings.tol)
        lingers = (self.idle % TEST_PATIENCE == TEST_PATIENCE - 1) & (error <= small)
        change = jnp.abs(self.last_objective - point.objective) * point.form.scales.objective
        lingers |= change < epsilon(change) * point.local.cancelled
        return (error <= self.target) | lingers | ((self.still == 1) & (error**2 <= small))

    def observe(self, new: Record, error: Array, tested: Array, tol: Array) -> "Monitor":
        descended = new.is_below(self.best, tol)
        better = descended | new.is_better(self.best, tol) & ~self.rules_out(new, tol)
        merit = jnp.where(new.infeasibility <= ACCEPTABLE * tol, new.objective, new.violation)
        nearer = ~self.is_feasible(tol) & (merit < self.mark)  # Than since the last restart.
        gained = (descended | nearer | better & ~self.is_acceptable) & ~is_level(self.mark, merit)
        advanced = gained | (error < self.lowest_error / 2)
        return self._replace(
            best=select(better, new, self.best),
            target=jnp.where(tested, jnp.minimum(self.target, TEST_AGAIN * error), self.target),
            lowest_error=jnp.where(advanced, error, self.lowest_error),
            last_objective=new.objective,
            mark=jnp.where(gained, merit, self.mark),
            idle=count(jnp.where(advanced, 0, self.idle + 1)),
        )

    def after_step(self, form: Form, before: Iterate, after: Iterate) -> "Monitor":
        change = jnp.abs(after.primal - before.primal)
        moving = jnp.any(change > NO_MOVE * epsilon(change) * form.magnitudes(before.primal))
        moving |= jnp.any(after.barrier < before.barrier / 2)
        return self._replace(still=count(jnp.where(moving, 0, self.still + 1)))

    def rules_out(self, point: Record | Point, tol: Array) -> Array:
        """A restart is for a better point. What it finds higher up may be a mere plateau."""
        return (self.restarts > 0) & self.best.is_below(point, tol)

    @property
    def is_acceptable(self) -> Array:
        return jnp.isfinite(self.best.error)

    @property
    def has_ended(self) -> Array:
        patience = jnp.where(self.is_acceptable, ACCEPTABLE_PATIENCE, PATIENCE)
        return (self.idle >= patience) | (self.still >= STALL_PATIENCE)

    def is_feasible(self, tol: Array) -> Array:
        return self.best.infeasibility <= ACCEPTABLE * tol


def near(tol: Array, unknowns: int = 1) -> Array:
    return jnp.maximum(tol, epsilon(tol) ** NEAR * min(1, FEW_UNKNOWNS / unknowns) ** 2)


def is_level(earlier: Array, value: Array) -> Array:
    return jnp.abs(earlier - value) <= LITTLE_GAIN * jnp.abs(value)
