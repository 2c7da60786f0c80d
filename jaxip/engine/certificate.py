"""What kind of point this is. Nothing else grants a success, `second_order` or `regular`.

`docs/statuses.md` states the promise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.engine import active_set, probe
from jaxip.engine.active_set import ActiveSet, Newton, sizes
from jaxip.engine.point import ROUNDING, Point
from jaxip.jaxutil.arrays import count, epsilon, flag, join, scalar, select, stack, tiny
from jaxip.jaxutil.branches import occasionally
from jaxip.linalg.kkt import KKT, System
from jaxip.linalg.operators import Operator
from jaxip.linalg.vectors import dot, first_largest, largest
from jaxip.methods.parts.iterate import Iterate, gap_change
from jaxip.model.hessians.base import Exact, Hessian
from jaxip.model.standard import Form
from jaxip.status import Status

NONE = -1  # In place of a status.
ACCEPTABLE = 100.0  # Times `tol`.
CANCELLATION = 0.1  # A sum is never known better than to this many rounding errors of its terms.
LOOSE = 256.0  # Times the bounds on rounding, which leave out the number of terms.
TERMS = 8.0  # The same for a dual residual that nothing else vouches for.
ULPS = 4.0
RESOLVED = 0.01  # Of the objective's rounding error.
FLAT = 5e-7  # Negative curvature below this share of a variable's entries counts as none.
HESSIAN_ROUNDING = 100.0
INDEPENDENT = 100.0  # Rows must be farther from dependent than this many times their error.
IDLE = 1e-8  # A variable whose scaled entries are all smaller is as good as undetermined.
LARGE = 1e3  # Multipliers this many times the gradient may be growing without limit.
RUNAWAY = 0.5  # Multipliers past this power of the rounding error, or 1 / FLAT, hide the curvature.
FAINT = 0.5  # A curvature beside a sum of squares, likewise.
SINGULAR = 2 / 3  # Likewise, the least objective beside |x|ᵀ|H||x| where H is singular.
DROWNED = 1e-3  # Rounding x may change the objective by no more than this share.
ROOT = 64.0  # At its limit a root, unlike a logarithm, is so far below the bound on its rounding.
UNFORESEEN = 1e4  # Times the gain of Newton's step, so that a cubic term can outgrow it.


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

    @classmethod
    def none(cls, iterate: Iterate) -> "Certificate":
        zeros, no = jnp.zeros_like(iterate.primal), flag(False)
        step = Newton(zeros, jnp.zeros_like(iterate.multipliers), zeros)
        worst = scalar(jnp.inf, zeros)
        return cls(worst, worst, worst, no, no, flag(True), step, zeros)

    def status(self, tol: Array) -> Array:
        """`SUCCESS`, `ACCEPTABLE` or `NONE`."""
        lesser = jnp.where(self.beyond_rounding <= ACCEPTABLE * tol, count(Status.ACCEPTABLE), NONE)
        return jnp.where(self.error <= tol, count(Status.SUCCESS), lesser)


def certify(
    point: Point, active: ActiveSet, kkt: KKT, convex: Array, source: Hessian
) -> Certificate:
    """`kkt` has the active limits as equations. It is `convex` if `allowance` is shift enough."""
    local, iterate, acceptable = point.local, point.iterate, ACCEPTABLE * point.settings.tol
    rounding = Rounding.at(point, active, None if source.learns else kkt.system.hessian)
    (dual, allowed), is_fit = _dual_residual(point), point.model.program.is_fit
    errors, rest = dual / allowed, jnp.maximum(point.infeasibility, _complementarity(point, active))
    # Multipliers that have no limit lag behind each step. So every other one moves only them.
    growth = largest(iterate.multipliers) / jnp.maximum(1.0, largest(local.gradient))
    lagging = (growth > LARGE) & (largest(errors) > rest)
    row_noise = jnp.where(lagging, jnp.inf, point.row_noise / ROUNDING)
    noise = jnp.minimum(rounding.of_terms, point.settings.tol * allowed)
    noise = jnp.where(_is_faint(point, active), 0.0, noise)
    step = active_set.newton(point, active, kkt, noise, row_noise)
    move, futile = _distance(point, active, kkt, step, rounding, convex)
    by_value = point.violations / jnp.maximum(point.form.scales.rows, jnp.abs(local.rows))
    strict = largest(stack([largest(errors), rest, move]))
    strict = jnp.maximum(strict, point.settings.row_weight * largest(by_value))

    # Rounding explains a dual residual if it is lost in its terms, if x's last bits alone mend it,
    # or if no step can gain and the objective is zero or a sum of squares.
    d = point.model.variables(step.primal)
    last_bits = jnp.clip(d, -rounding.of_x, rounding.of_x)
    mended = jnp.abs(point.dual_residual[: d.size] + kkt.system.hessian.times(last_bits))
    mended = jnp.maximum(mended, kkt.system.hessian.row_sizes(jnp.abs(d - last_bits)))
    # Last bits that matter to the objective are no excuse, unless an origin has foreseen them.
    resolved = rounding.of_zero <= RESOLVED * epsilon(d) * jnp.abs(local.objective)
    resolved &= kkt.shift == 0  # A shifted step understates how far a valley leads.
    mended = jnp.where(resolved | jnp.any(point.form.origin != 0), mended, dual)
    vanishes = futile & (is_fit & (kkt.shift == 0) | (jnp.abs(local.objective) <= rounding.of_zero))
    lost = jnp.maximum(TERMS * rounding.of_terms, acceptable * allowed)
    explained = (jnp.minimum(dual, mended) <= lost) | vanishes
    # Multipliers that cancel each other would inflate every one of those bounds.
    explained &= (dual <= LOOSE * rounding.of_gradient) & (growth <= LARGE)
    first_order = jnp.maximum(rest, largest(jnp.where(explained, 0.0, errors)))
    loose = jnp.maximum(first_order, jnp.where(futile, CANCELLATION * epsilon(d), move))

    def closer_look() -> tuple[Array, Array, Array]:
        excused = first_largest(errors) & (errors > acceptable) & (not source.learns)
        blur = dot(rounding.of_gradient, rounding.of_x) / (ULPS * epsilon(d))
        blur += UNFORESEEN * jnp.abs(dot(step.residual, step.primal))
        lower = probe.lower_point(point, kkt, excused, blur)
        return lower, *_regularity(point, active, kkt, isinstance(source, Exact))

    unseen = jnp.zeros_like(step.primal), flag(False), flag(True)
    lower, regular, complete = occasionally(loose <= acceptable, closer_look, unseen)
    loose = jnp.where((largest(lower) > 0) & (strict > acceptable), strict, loose)
    minimum = convex & (largest(lower) == 0) & (growth * max(FLAT, epsilon(d) ** RUNAWAY) <= 1)
    claims = minimum & (not source.learns), minimum & regular
    return Certificate(strict, loose, first_order, *claims, complete, step, lower)


class Rounding(NamedTuple):
    """Bounds on rounding errors, per variable but for the last."""

    of_x: Array
    of_terms: Array
    """In the dual residual, from adding its terms up."""
    of_gradient: Array
    """The same, with the change that rounding x makes."""
    of_zero: Array
    """The objective that rounding x leaves of a minimum of zero."""

    @classmethod
    def at(cls, point: Point, active: ActiveSet, hessian: Operator | None) -> "Rounding":
        """A learnt Hessian may be far too large, so it explains no error and is left out."""
        own, x = active.yardsticks, point.model.variables(point.iterate.primal)
        magnitudes = point.form.magnitudes(point.iterate.primal)[: x.size]
        changes = jnp.zeros_like(x) if hessian is None else hessian.row_sizes(magnitudes)
        changes, unit = jnp.where(point.form.free[: x.size], changes, 0.0), ROUNDING * epsilon(x)
        hidden = jnp.minimum(own.curvatures, jnp.abs(point.local.objective) / sizes(x))
        terms = own.terms if hessian is None else jnp.maximum(own.terms, hidden)
        return cls(
            ULPS * epsilon(x) * magnitudes,
            unit * terms,
            unit * jnp.maximum(terms, changes),
            LOOSE * unit**2 * dot(changes, magnitudes),
        )


def _distance(
    point: Point, active: ActiveSet, kkt: KKT, step: Newton, rounding: Rounding, convex: Array
) -> tuple[Array, Array]:
    """The error that Newton's `step` shows without units, and whether rounding hides its gain."""
    own, value, eps = active.yardsticks, jnp.abs(point.local.objective), epsilon(step.primal)
    d, residual, lengths = map(point.model.variables, (step.primal, step.residual, own.lengths))
    is_fit, faint = point.model.program.is_fit, _is_faint(point, active)
    moves = jnp.where(jnp.abs(d) > rounding.of_x, jnp.abs(d) / lengths, 0.0)
    moves = jnp.fmin(moves, jnp.abs(residual) / own.terms)
    unit = 0.0 if is_fit else jnp.minimum(1.0, point.form.scales.objective)
    if not is_fit:  # At a singular minimum, the gain vanishes long before d.
        work = jnp.minimum(lengths * own.forces[: d.size], unit)
        moves = jnp.fmin(moves, jnp.sqrt(jnp.abs(residual * d) / work))
    gain, blur = jnp.abs(dot(residual, d)), select(value <= rounding.of_zero, 1.0, 1 / LOOSE)
    futile = (gain <= blur * rounding.of_zero + ROUNDING * eps * value) & ~faint
    # The share of the objective that the step gains counts too, unless that is heading for zero.
    doubt = point.uncertainty * point.form.scales.objective
    share = jnp.where(~futile & (doubt < gain) & (gain < value), gain / value, 0.0)
    on_root = ~kkt.system.free[: d.size] & (ROOT * value <= rounding.of_zero)
    spans = jnp.fmax(moves, jnp.where(on_root, 0.0, rounding.of_x / lengths))
    blurred = _is_blurred(point, kkt, rounding, convex & (largest(spans) < DROWNED))
    blurred |= is_fit & (largest(own.curvatures) < eps * value)
    matters = value > eps * unit + jnp.where(rounding.of_zero > doubt, 0.0, doubt)
    error = jnp.where(matters, jnp.where(blurred, 1.0, share), 0.0)
    move = jnp.maximum(largest(jnp.where(faint, d / lengths, moves)), error)
    # A fit that is not convex is on a slope or a plateau, whose gain a shifted step understates.
    return move, futile & (error < 1) & (convex | (not is_fit))


def _is_faint(point: Point, active: ActiveSet) -> Array:
    """Whether a fit's model has slid off the data, where only the length of the step tells."""
    least = epsilon(point.objective) ** FAINT * point.local.objective
    return point.model.program.is_fit & (largest(active.yardsticks.curvatures) < least)


def _is_blurred(point: Point, kkt: KKT, rounding: Rounding, settled: Array) -> Array:
    """Whether terms cancel so that rounding, of x or of a singular Hessian, may hide a valley."""
    value, eps, is_fit = point.local.objective, epsilon(kkt.shift), point.model.program.is_fit
    x = point.model.variables(point.iterate.primal + point.form.origin / point.form.units)
    lost = 0.0 if is_fit else rounding.of_zero / (ROUNDING**2 * eps)  # From xᵀHx, unless H = JᵀJ.
    along = jnp.abs(dot(x, kkt.system.hessian.times(x))) - lost
    most = jnp.where((kkt.shift > 0) | (along < 0), (ROUNDING * eps**SINGULAR) ** 2, DROWNED)
    # A minimum of zero is exempt. Beside a pole, f only seems to be zero, and x is not `settled`.
    vanishes = (value >= 0) & (value <= eps**FAINT * along) & (settled | is_fit)
    return (rounding.of_zero > LOOSE * most * jnp.abs(value)) & ~vanishes


def _dual_residual(point: Point) -> tuple[Array, Array]:
    """Per variable, its size and its yardstick: its largest term, held between 1 and ‖∇f‖∞."""
    local, iterate, n = point.local, point.iterate, point.model.program.variables
    terms = local.jacobian.inner.column_sizes(jnp.abs(iterate.multipliers))
    terms = jnp.maximum(terms, jnp.max(iterate.duals[:, :n], axis=0))
    terms = jnp.where(point.form.free[:n], jnp.maximum(terms, jnp.abs(local.gradient[:n])), 0.0)
    size = jnp.maximum(jnp.abs(point.dual_residual[:n]), CANCELLATION * epsilon(terms) * terms)
    return size, jnp.clip(terms, point.user_force, point.user_force * point.steepest)


def products(point: Point) -> Array:
    """The largest dual times its gap. A far limit counts as being only its value away."""
    form, local, iterate, n = point.form, point.local, point.iterate, point.model.program.variables
    duals = join([iterate.duals[:, :n], jnp.maximum(gap_change(-iterate.multipliers), 0.0)], axis=1)
    gaps = jnp.where(active_set.touches(form, iterate), 0.0, iterate.gaps)
    values = jnp.abs(join([form.magnitudes(iterate.primal)[:n], local.rows]))
    values = jnp.maximum(join([1 / form.scales.variables, form.scales.rows]), values)
    gaps = jnp.minimum(join([gaps[:, :n], point.row_gaps], axis=1), values[None, :])
    limited = join([form.free[:n], local.jacobian.on_rows(form.free[n:])])
    found = largest(jnp.where(limited[None, :], duals * gaps, 0.0))
    if point.settings.smoothing is not None:
        found = jnp.where(point.settings.smoothed, largest(_off_path(point)[0]), found)
    return found / form.scales.objective


def _complementarity(point: Point, active: ActiveSet) -> Array:
    own, program = active.yardsticks, point.model.program
    duals = jnp.minimum(point.iterate.duals / own.forces[None, :], 1.0)
    # A slack may be on its limit before its row is.
    rows = jnp.where(point.violations[None, :] > 0, 0.0, point.row_gaps)[:, program.equalities :]
    rows = jnp.pad(rows, ((0, 0), (program.variables, 0)))
    relative = largest(duals * jnp.clip(rows / own.lengths[None, :], active.gaps, 1.0))
    if point.settings.smoothing is not None:
        missed, level = _off_path(point)
        shares = missed / jnp.maximum(own.lengths * own.forces, level)
        relative = jnp.where(point.settings.smoothed, largest(shares), relative)
    # Where the terms yᵢ cᵢ cancel, the gradients of violated rows can balance any force.
    residual, scale = point.local.residual, point.form.scales.objective
    terms = jnp.where(jnp.abs(residual) > point.row_noise, point.iterate.multipliers * residual, 0)
    cancelled = point.settings.row_weight * (largest(terms) - jnp.abs(jnp.sum(terms))) / scale
    return jnp.maximum(relative, jnp.maximum(products(point), cancelled) / point.gap_unit)


def _off_path(point: Point) -> tuple[Array, Array]:
    """Per unknown, the largest error in the central path's equations; and that path's barrier."""
    iterate, program = point.iterate, point.model.program
    n, level = program.variables, point.settings.smoothing * point.form.scales.objective
    missed = jnp.abs(jnp.where(point.form.bounded, iterate.gaps * iterate.duals - level, 0.0))
    rows = jnp.abs(point.local.residual[program.equalities :])
    slacks = jnp.pad(jnp.maximum(jnp.abs(point.dual_residual[n:]), rows), (n, 0))
    return jnp.maximum(jnp.max(missed, axis=0), slacks), level


def allowance(form: Form, system: System) -> tuple[Array, Array]:
    """The shift with which the Hessian still counts as convex, and each unknown's share of it."""
    n = system.jacobian.variables
    least = jnp.min(jnp.where(system.free[:n], form.scales.variables, 1.0))
    flat = FLAT * jnp.minimum(1.0, form.scales.objective * least**2)  # In the user's units too.
    holding, curvatures = system.holding.astype(flat.dtype), system.hessian.column_sizes()
    # maxᵢ Hᵢⱼ² / maxₖ |Hᵢₖ|, in which no other variable's unit counts.
    entries = system.hessian.row_sizes(jnp.maximum(curvatures, tiny(flat)) ** -0.5) ** 2
    entries = jnp.maximum(entries, system.jacobian.inner.column_sizes(holding))
    shares = jnp.where(entries > tiny(flat), jnp.minimum(FLAT * entries / flat, 1.0), 1.0)
    shares += HESSIAN_ROUNDING * epsilon(flat) * curvatures / flat
    return flat, jnp.pad(jnp.where(system.free[:n], shares, 0.0), (0, system.free.size - n))


def _regularity(point: Point, active: ActiveSet, kkt: KKT, exact: bool) -> tuple[Array, Array]:
    """Whether the solution has a derivative, and whether the patterns hold every entry."""
    solver, system, stiffness = point.model.solver, kkt.system, active.softened(point)[1]
    # Equilibration hides a variable on which nothing acts, as on a plateau or at x⁴'s minimum.
    entries = system.metric * sizes(point.iterate.primal) ** 2
    idle = point.model.variables(system.free & (entries < IDLE))
    weak = jnp.any((stiffness > 0) & jnp.isfinite(stiffness)) | jnp.any(idle)
    error = INDEPENDENT * jnp.maximum(point.infeasibility, epsilon(stiffness))
    singular = jnp.any(active_set.lost_rows(point.form, system)) | kkt.singular(error)
    complete = solver.holds_all(system.jacobian.inner)
    complete &= solver.holds_all(system.hessian) if exact else True
    return kkt.inertia.convex & ~(singular | weak & ~point.settings.smoothed), complete
