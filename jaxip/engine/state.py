"""What the driver carries from one iteration to the next."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.engine.diagnosis import Finding, Report
from jaxip.engine.monitor import Monitor
from jaxip.engine.restoration import Restoration
from jaxip.jaxutil.arrays import count, flag, scalar
from jaxip.linalg.kkt import ShiftGuess
from jaxip.methods.parts.iterate import Iterate
from jaxip.methods.protocol import Context, Step
from jaxip.model.hessians.secants import Secants
from jaxip.model.standard import Form, Scales
from jaxip.report.log import Log
from jaxip.solution import Stats


class Phase(enum.IntEnum):
    OPTIMIZE = enum.auto()
    RESTORE = enum.auto()
    """Minimise the violation alone."""
    POLISH = enum.auto()
    """Take Newton's steps on the active set."""
    CLOSE = enum.auto()
    """Test the best point, and end there."""
    DONE = enum.auto()


class Attempts(NamedTuple):
    """Counts that bound each rung of the ladder."""

    tests: Array
    escapes: Array
    polishes: Array
    setbacks: Array
    """Retreats in a row, or steps of a polish that did not lower its error."""
    error: Array
    """The least of this polish."""

    @classmethod
    def none(cls, like: Array) -> "Attempts":
        return cls(count(0), count(0), count(0), count(0), scalar(jnp.inf, like))


class State(NamedTuple):
    phase: Array
    status: Array
    """From `CLOSE` on: why the solve stops."""
    iterate: Iterate
    previous: Iterate
    """Before the last step or, while polishing, before the first."""
    is_new: Array
    """No iteration has looked at `iterate` yet."""
    form: Form
    monitor: Monitor
    attempts: Attempts
    restoration: Restoration
    method: Any
    secants: Secants
    shift_guess: ShiftGuess
    curvature: Array
    """The largest at the last point where the objective had a slope."""
    barrier_unit: Array
    """Times `tol`, the least barrier parameter that the last test asked for."""
    tentative: Array
    """Two while the method may take its last step back, and then one for another step."""
    estimate_multipliers: Array
    first_scales: Scales
    first_point: Array
    """The variables, in the user's units."""
    barrier_range: Array
    """Per unknown and in the user's units, the gap from which its barriers are flat."""
    rejection: Finding
    """What was wrong with the inputs, if anything."""
    stats: Stats
    curve_steps: Array
    trust_region_steps: Array
    report: Report
    log: Log | None

    @property
    def running(self) -> Array:
        return self.phase != Phase.DONE

    def going_on(self, iterate: Iterate) -> "State":
        phase = count(Phase.OPTIMIZE)
        return self._replace(phase=phase, iterate=iterate, previous=self.iterate, is_new=flag(True))

    def after(self, step: Step, context: Context) -> "State":
        monitor = self.monitor.after_step(self.form, self.iterate, step.iterate)
        fraction = jnp.where(monitor.still > 0, 0.0, step.fraction * step.reach)
        x, multipliers = context.model.variables(self.iterate.primal), step.iterate.multipliers
        escapes = self.attempts.escapes + count(context.stationary)
        return self._replace(
            iterate=step.iterate,
            previous=self.iterate,
            is_new=flag(True),
            monitor=monitor,
            attempts=self.attempts._replace(escapes=escapes, setbacks=count(0)),
            restoration=self.restoration.after_step(fraction),
            method=step.state,
            secants=self.secants.expect(context.local, x, multipliers, ~context.restoring),
            tentative=jnp.where(step.tentative, 2, jnp.maximum(self.tentative - 1, 0)),
            estimate_multipliers=step.estimate_multipliers,
            curve_steps=self.curve_steps + count(step.on_curve),
            trust_region_steps=self.trust_region_steps + count(step.in_region),
        ).counting(
            iterations=1,
            factorizations=step.factorizations,
            evaluations=step.evaluations,
            negative_curvature_steps=step.curved,
        )

    def counting(self, **more: Any) -> "State":
        totals = {name: getattr(self.stats, name) + count(n) for name, n in more.items()}
        return self._replace(stats=self.stats._replace(**totals))
