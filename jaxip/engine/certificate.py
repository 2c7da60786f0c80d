"""What kind of point this is. Nothing else grants a success, `second_order` or `regular`.

`docs/statuses.md` states the promise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.engine import active_set
from jaxip.engine.active_set import ActiveSet, Newton, sizes
from jaxip.engine.errors import ROUNDING, Errors
from jaxip.engine.settings import Settings
from jaxip.jaxutil.arrays import count, epsilon, flag, join, scalar, tiny
from jaxip.jaxutil.branches import rarely
from jaxip.jaxutil.loops import repeat
from jaxip.linalg.kkt import KKT, System
from jaxip.linalg.vectors import dot, first_largest, generic, largest
from jaxip.methods.parts.iterate import Iterate, evaluate, gap_change, inward
from jaxip.model.hessians.base import Exact, Hessian
from jaxip.model.standard import Form, Linearization, Model

ACCEPTABLE = 100.0  # Times `tol`.
CANCELLATION = 0.1  # A sum is never known better than to this many rounding errors of its terms.
LOOSE = 256.0  # Times the bounds on rounding, which leave out the number of terms.
ULPS = 4.0
FLAT = 5e-7  # Negative curvature below this share of a variable's entries counts as none.
HESSIAN_ROUNDING = 100.0
INDEPENDENT = 100.0  # Rows must be farther from dependent than this many times their error.
LARGE = 1e3  # Multipliers this many times the gradient may be growing without limit.
RUNAWAY = 0.5  # Multipliers beyond this power of the rounding error have no limit.
PROBE = 0.25  # A move relative to the variables' sizes, likewise.


class Candidate(NamedTuple):
    """A point with its derivatives."""

    model: Model
    local: Linearization
    iterate: Iterate
    errors: Errors
    active: ActiveSet


class Certificate(NamedTuple):
    error: Array
    """The largest relative error. `SUCCESS` needs at most `tol`."""
    beyond_rounding: Array
    """The same, without what rounding explains. `ACCEPTABLE` needs at most 100 `tol`."""
    first_order: Array
    """The part of that which needs no matrix."""
    second_order: Array
    regular: Array
    complete: Array
    """The derivatives have no entry outside their sparsity patterns."""
    step: Newton
    lower: Array
    """A move that lowers the Lagrangian as no derivative foretold, or zero."""
    evaluations: Array

    @classmethod
    def none(cls, iterate: Iterate) -> "Certificate":
        worst, no, zeros = (
            scalar(jnp.inf, iterate.primal),
            flag(False),
            jnp.zeros_like(iterate.primal),
        )
        step = Newton(zeros, jnp.zeros_like(iterate.multipliers), zeros)
        return cls(worst, worst, worst, no, no, flag(True), step, zeros, count(0))


def certify(point: Candidate, kkt: KKT, source: Hessian, settings: Settings) -> Certificate:
    """`kkt` has the active limits as equations, and the shift of `allowance` if it needs one."""
    model, local, iterate, errors, active = point
    form, own, n = model.form, active.yardsticks, model.program.variables
    eps, magnitudes = epsilon(errors.kkt), form.magnitudes(iterate.primal)[:n]
    size, value = sizes(iterate.primal[:n]), jnp.abs(local.objective)
    # A learnt curvature may be far too large, so it explains no error.
    curvatures = jnp.zeros_like(size) if source.learns else own.curvatures
    noise = ROUNDING * eps * jnp.maximum(own.terms, jnp.minimum(curvatures, value / size))
    dual, allowed = _dual_residual(point)
    rest = jnp.maximum(errors.infeasibility, _complementarity(point, settings))
    # Multipliers that have no limit lag behind each step. So every other one moves only them.
    gradient = jnp.maximum(1.0, largest(local.gradient))
    lagging = (largest(iterate.multipliers) > LARGE * gradient) & (largest(dual / allowed) > rest)
    negligible = join([noise, jnp.where(lagging, jnp.inf, errors.row_noise / ROUNDING)])
    step = active_set.newton(form, local, iterate, active, kkt, negligible, settings.smoothed)

    # Without units: Newton's step moves no variable whose terms do not cancel.
    d, residual = step.primal[:n], step.residual[:n]
    moves = jnp.where(jnp.abs(d) > ULPS * eps * magnitudes, jnp.abs(d) / own.lengths[:n], 0.0)
    moves = jnp.fmin(moves, jnp.abs(residual) / own.terms)
    if model.program.residuals is None:  # At a singular minimum, the gain vanishes long before d.
        work = jnp.minimum((own.lengths * own.forces)[:n], jnp.minimum(1.0, form.scales.objective))
        moves = jnp.fmin(moves, jnp.sqrt(jnp.abs(residual * d) / work))
    move = largest(moves)
    blur = (ROUNDING * eps) ** 2 * dot(curvatures / size, magnitudes**2)
    futile = jnp.abs(dot(residual, d)) <= ROUNDING * eps * value + LOOSE * blur

    # In the user's units: the dual residual, the rows and the products of duals and gaps.
    last_bits = jnp.clip(d, -ULPS * eps * magnitudes, ULPS * eps * magnitudes)
    rounded = jnp.abs(dual + (0.0 if source.learns else kkt.system.hessian.times(last_bits)))
    dual = jnp.maximum(jnp.abs(dual), CANCELLATION * eps * _largest_terms(point))
    dual = jnp.where(form.free[:n], dual, 0.0)
    explained = jnp.minimum(dual, rounded) <= jnp.maximum(
        LOOSE * noise, ACCEPTABLE * settings.tol * allowed
    )
    is_fit = (model.program.residuals is not None) & (kkt.shift == 0)
    explained |= futile & (is_fit | (value <= LOOSE * blur)) & (not source.learns)
    explained &= dual <= LOOSE * ROUNDING * eps * jnp.maximum(
        own.terms, curvatures * sizes(magnitudes) / size
    )
    by_value = errors.violations / jnp.maximum(form.scales.rows, jnp.abs(local.rows))
    first_order = jnp.maximum(rest, largest(jnp.where(explained, 0.0, dual / allowed)))
    loose = jnp.maximum(first_order, jnp.where(futile, 0.0, move))
    strict = jnp.maximum(largest(dual / allowed), settings.row_weight * largest(by_value))
    strict = jnp.maximum(strict, jnp.maximum(rest, move))

    def closer_look() -> tuple[Array, ...]:
        excused = largest(dual / allowed) > ACCEPTABLE * settings.tol
        worst = jnp.pad(
            first_largest(dual / allowed).astype(d.dtype), (0, model.program.inequalities)
        )
        direction = jnp.where(
            excused, worst, jnp.where(largest(d) > 0, step.primal, generic(step.primal))
        )
        rounding = (
            ROUNDING
            * eps
            * (value + jnp.where(excused, 0.0, dot(curvatures / size, magnitudes**2)))
        )
        lower = _probe(point, kkt.system, jnp.where(kkt.system.free, direction, 0.0), rounding)
        return lower, *_regularity(point, kkt, isinstance(source, Exact), settings), count(2)

    blank = Certificate.none(iterate)
    passes, unseen = (
        loose <= ACCEPTABLE * settings.tol,
        (blank.lower, blank.regular, blank.complete, count(0)),
    )
    lower, regular, complete, evaluations = rarely(passes, closer_look, unseen)
    refuted = (largest(lower) > 0) & (strict > ACCEPTABLE * settings.tol)
    minimum = is_convex(form, kkt) | source.learns
    minimum &= (largest(lower) == 0) & (largest(iterate.multipliers) <= gradient / eps**RUNAWAY)
    return Certificate(
        strict,
        jnp.where(refuted, strict, loose),
        first_order,
        minimum & (not source.learns),
        minimum & regular,
        complete,
        step,
        lower,
        evaluations,
    )


def allowance(form: Form, system: System) -> tuple[Array, Array]:
    """The shift with which the Hessian still counts as convex, and each unknown's share of it."""
    n, unit = system.jacobian.variables, _flat(form, system.free) / FLAT
    holding = ~system.jacobian.on_rows(system.free[n:])
    curvatures = system.hessian.column_sizes()
    entries = jnp.maximum(
        curvatures, system.jacobian.inner.column_sizes(holding.astype(unit.dtype))
    )
    shares = jnp.where(entries > tiny(unit), jnp.minimum(entries / unit, 1.0), 1.0)
    shares += HESSIAN_ROUNDING * epsilon(unit) * curvatures / (FLAT * unit)
    return FLAT * unit, jnp.pad(jnp.where(system.free[:n], shares, 0.0), (0, system.free.size - n))


def is_convex(form: Form, kkt: KKT) -> Array:
    return kkt.factors.inertia.convex & (kkt.shift <= _flat(form, kkt.system.free))


def _flat(form: Form, free: Array) -> Array:
    """No more than `FLAT` in the user's units either."""
    units = form.scales.variables
    least = jnp.min(jnp.where(free[: units.size], units, 1.0))
    return FLAT * jnp.minimum(1.0, form.scales.objective * least**2)


def _largest_terms(point: Candidate) -> Array:
    local, iterate, n = point.local, point.iterate, point.model.program.variables
    of_rows = local.jacobian.inner.column_sizes(jnp.abs(iterate.multipliers))
    of_limits = jnp.max(iterate.duals[:, :n], axis=0)
    return jnp.maximum(jnp.abs(local.gradient[:n]), jnp.maximum(of_rows, of_limits))


def _dual_residual(point: Candidate) -> tuple[Array, Array]:
    """Per variable, it and its yardstick: its largest term, held between 1 and ‖∇f‖∞."""
    form, n = point.model.form, point.model.program.variables
    one = form.scales.objective * form.scales.variables
    residual = jnp.where(form.free, point.errors.gradient - inward(point.iterate.duals), 0.0)
    return residual[:n], jnp.clip(_largest_terms(point), one, one * point.errors.steepest)


def products(point: Candidate, smoothing: Array | None) -> Array:
    """Per variable and row, a dual times its gap. A far limit counts as being its value away."""
    model, local, iterate, errors, _ = point
    form, scales, n = model.form, model.form.scales, model.program.variables
    duals = join([iterate.duals[:, :n], jnp.maximum(gap_change(-iterate.multipliers), 0.0)], axis=1)
    gaps = join(
        [jnp.where(active_set.touches(form, iterate), 0.0, iterate.gaps)[:, :n], errors.row_gaps],
        axis=1,
    )
    values = jnp.abs(join([form.magnitudes(iterate.primal)[:n], local.rows]))
    values = jnp.maximum(join([1 / scales.variables, scales.rows]), values)
    limited = join([form.free[:n], local.jacobian.on_rows(form.free[n:])])
    found = largest(
        jnp.where(limited, jnp.max(duals * jnp.minimum(gaps, values[None, :]), axis=0), 0.0)
    )
    if smoothing is None:
        return found
    return jnp.where(smoothing > 0, largest(_off_path(point, smoothing * scales.objective)), found)


def _complementarity(point: Candidate, settings: Settings) -> Array:
    form, active, own = point.model.form, point.active, point.active.yardsticks
    relative = jnp.minimum(point.iterate.duals / own.forces[None, :], 1.0) * jnp.minimum(
        active.gaps, 1.0
    )
    relative = largest(jnp.where(form.bounded, relative, 0.0))
    if settings.smoothing is not None:
        level = settings.smoothing * form.scales.objective
        shares = _off_path(point, level) / jnp.maximum(own.lengths * own.forces, level)
        relative = jnp.where(settings.smoothed, largest(shares), relative)
    absolute = products(point, settings.smoothing) / form.scales.objective
    return jnp.maximum(relative, absolute / point.errors.steepest)


def _off_path(point: Candidate, barrier: Array) -> Array:
    """Per unknown, the largest error in the central path's equations for limits and slacks."""
    model, local, iterate, errors, _ = point
    form, n = model.form, model.program.variables
    missed = jnp.where(form.bounded, iterate.gaps * iterate.duals - barrier, 0.0)
    slacks = jnp.maximum(
        jnp.abs(jnp.where(form.free, errors.gradient - inward(iterate.duals), 0.0)[n:]),
        jnp.abs(local.residual[model.program.equalities :]),
    )
    return jnp.maximum(jnp.max(jnp.abs(missed), axis=0), jnp.pad(slacks, (n, 0)))


def _regularity(point: Candidate, kkt: KKT, exact: bool, settings: Settings) -> tuple[Array, Array]:
    """Whether the solution has a derivative, and whether the patterns hold every entry."""
    model, system, errors = point.model, kkt.system, point.errors
    _, stiffness = point.active.softened(model.form, point.iterate, settings)
    weak = jnp.any((stiffness > 0) & jnp.isfinite(stiffness)) & ~settings.smoothed
    error = INDEPENDENT * jnp.maximum(errors.infeasibility, epsilon(stiffness))
    singular = jnp.any(active_set.lost_rows(model.form, system)) | kkt.singular(error)
    complete = model.solver.holds_all(system.jacobian.inner)
    complete &= model.solver.holds_all(system.hessian) if exact else True
    return kkt.inertia.convex & ~(singular | weak), complete


def _probe(point: Candidate, system: System, direction: Array, rounding: Array) -> Array:
    """A short move to either side that gains more than twice what the quadratic model says, or 0.

    That happens at an inflection, and beside a kink whose curvature passed for rounding.
    """
    model, local, iterate, errors, _ = point
    length = largest(model.variables(direction / sizes(iterate.primal)))
    move = epsilon(direction) ** PROBE * direction / jnp.maximum(length, tiny(length))
    rounding += ROUNDING * errors.uncertainty * model.form.scales.objective

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        trial = evaluate(model, iterate, carry[0])
        made = trial.primal - iterate.primal
        change = trial.objective - local.objective
        change += dot(iterate.multipliers, trial.residual - local.residual)
        foretold = dot(made, system.times(made)) / 2
        foretold += dot(errors.gradient, made)
        return -carry[0], jnp.where(change < 2 * jnp.minimum(foretold, 0.0) - rounding, made, 0.0)

    return repeat(lambda carry: largest(carry[1]) == 0, attempt, (move, jnp.zeros_like(move)), 2)[1]
