"""What the driver carries from one iteration to the next."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.engine.diagnosis import NONE, Finding
from jaxip.engine.log import Log
from jaxip.engine.optimality import Errors
from jaxip.engine.progress import Progress, Record
from jaxip.engine.restoration import Restoration
from jaxip.engine.secants import Secants
from jaxip.jaxutil.arrays import count, flag, scalar, select
from jaxip.linalg.kkt import KKT
from jaxip.methods.parts.iterate import Iterate
from jaxip.methods.protocol import Context, Step
from jaxip.model.hessians.base import Hessian
from jaxip.model.standard import Form, Linearization, Scales
from jaxip.solution import Residuals, Stats


class Report(NamedTuple):
    """What the last iteration found out about the point at which the solve ended."""

    objective: Array
    residuals: Residuals
    violations: Array
    net_duals: Array
    firmness: Array
    second_order: Array
    regular: Array
    finding: Finding

    @classmethod
    def blank(cls, x: Array, iterate: Iterate) -> "Report":
        zero, no, nothing = scalar(0, x), flag(False), Finding(count(0), count(0), count(0))
        per_row, per_variable, per_unknown = map(
            jnp.zeros_like, (iterate.multipliers, x, iterate.primal)
        )
        residuals = Residuals(zero, zero, zero)
        return cls(zero, residuals, per_row, per_variable, per_unknown, no, no, nothing)


class State(NamedTuple):
    progress: Progress
    method: Any
    previous: Iterate
    iterate: Iterate
    form: Form
    first_scales: Scales
    first_point: Array
    """The variables, in the user's units."""
    rejection: Finding
    """What was wrong with the inputs, if anything."""
    secants: Secants
    restoration: Restoration
    shift_guess: Array
    stiffness: Array
    """The force with which the last Hessian resisted a move by each variable's size."""
    doubted: Array
    """The point passed the first-order test, but Newton's step from it was not negligible."""
    doubts: Array
    tentative: Array
    """The method may yet take its last step back."""
    estimate_multipliers: Array
    escapes: Array
    retreats: Array
    verdict: Array
    """A status with which to give up. One more iteration then measures the best point."""
    status: Array
    stats: Stats
    curve_steps: Array
    trust_region_steps: Array
    report: Report
    log: Log | None

    @property
    def running(self) -> Array:
        return self.status == NONE

    @property
    def closing(self) -> Array:
        return self.verdict != NONE

    @property
    def is_new(self) -> Array:
        """Whether no earlier iteration has looked at this point."""
        return self.running & ~(self.closing | self.doubted)

    def informed(self, hessian: Hessian, local: Linearization) -> "State":
        """With what the derivatives here teach a quasi-Newton Hessian."""
        return self._replace(
            secants=self.secants.learn(hessian, local, self.iterate, self.form.free)
        )

    def having_seen(self, seen: "State", errors: Errors, finite: Array, tol: Array) -> "State":
        """With the point of `seen` on record, if it is the best so far."""
        here = Record.of(seen.iterate, seen.form.scales, seen.stiffness, errors, tol)
        watched = self.progress.observe(here, errors.total, ~seen.restoration.active, tol)
        return self._replace(progress=select(finite, watched, self.progress))

    def having_factored(
        self, kkt: KKT, stiffness: Array, context: Context, stepped: Array
    ) -> "State":
        guess = jnp.where(context.stationary, self.shift_guess, kkt.next_guess(self.shift_guess))
        return self._replace(
            shift_guess=guess,
            stiffness=stiffness,
            escapes=self.escapes + count(context.stationary & stepped),
            stats=tally(self.stats, factorizations=kkt.factorizations),
        )

    def after(self, step: Step, context: Context) -> "State":
        progress = self.progress.after_step(self.iterate, step.iterate)
        fraction = jnp.where(progress.still > 0, 0.0, step.fraction * step.reach)
        return self._replace(
            iterate=step.iterate,
            previous=self.iterate,
            method=step.state,
            secants=self.secants.expect(
                context.local, self.iterate, step.iterate, ~context.restoring
            ),
            restoration=self.restoration.after_step(fraction),
            progress=progress,
            estimate_multipliers=step.estimate_multipliers,
            tentative=flag(step.tentative),
            retreats=count(0),
            curve_steps=self.curve_steps + count(step.on_curve),
            trust_region_steps=self.trust_region_steps + count(step.in_region),
            stats=tally(
                self.stats,
                iterations=1,
                factorizations=step.factorizations,
                evaluations=step.evaluations,
                negative_curvature_steps=step.curved,
            ),
        )


def tally(stats: Stats, **more: Any) -> Stats:
    return stats._replace(**{name: getattr(stats, name) + count(n) for name, n in more.items()})
