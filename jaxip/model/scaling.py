"""Choose the units in which a problem is solved.

The user's own unit is believed unless the problem speaks against it by a wide margin.
"""

import jax.numpy as jnp
from jax import Array

from jaxip.jaxutil.arrays import epsilon, flag, tiny
from jaxip.jaxutil.branches import rarely
from jaxip.linalg.vectors import dot, largest
from jaxip.model.standard import Form, Linearization, Model, Scales

LARGE_VARIABLE, SMALL_VARIABLE = 100.0, 0.01
HUGE_VARIABLE = 1e4  # Less is no evidence, since a slope may have a factor that starts small.
STEEPEST_OBJECTIVE, FLATTEST_OBJECTIVE = 10.0, 1.0
STEEPEST_ROW, FLATTEST_ROW = 100.0, 1e-2
DRIFT = 1e3  # A scale has proved wrong once it is off by this factor.
OFFSET = 2.5e3  # A variable whose range is this much smaller than its value gets an origin.
PROBE = 0.1  # Of its value.
SATURATED = 0.3  # Of the rise that the slope foretells.
NO_MOVE = 16.0  # In units of rounding error.
DWARFED = 1e-4
WIDEST = 0.25  # No scale passes this power of the largest number.


def of_variables(x: Array, local: Linearization, model: Model, may_probe: Array) -> Array:
    """The unit of each variable, from the unscaled functions at the start `x`.

    It lies between the variable's value and its reach: the change in it that would leave its box,
    or that would change its functions by as much as their own size. If that is
    far less than its value, as for a timestamp, it is the unit.
    """
    n, size, form = x.size, jnp.abs(x), model.form
    slopes = jnp.where(form.free[:n], _finite(jnp.abs(local.gradient[:n])), 0.0)
    box = jnp.max(jnp.abs(form.limits[:, :n]), axis=0)
    objective = jnp.maximum(_finite(jnp.abs(local.objective)), largest(slopes * size))
    works = slopes * jnp.minimum(box, 1.0)
    logs = jnp.log(jnp.where(works > 0, works, 1.0))
    typical = jnp.exp(jnp.sum(logs) / jnp.maximum(jnp.sum(works > 0, dtype=x.dtype), 1))
    by_objective = _ratio(jnp.where(objective > 0, objective, typical), slopes)
    # A value that matters to the objective is believed, whatever the offsets of the others.
    alone = _ratio(jnp.abs(local.objective), slopes)
    by_objective = jnp.where((alone > 0) & (SMALL_VARIABLE * alone < size), alone, by_objective)
    rows = jnp.maximum(local.jacobian.inner.row_sizes(size), _row_values(local, form))
    reach = jnp.maximum(by_objective, by_rows := _reach(local, rows))
    # At a start of zero, values are small by chance. Only a steep cost without a box tells a unit.
    reach = jnp.where((size == 0) & ((by_objective == 0) | jnp.isfinite(box)), 0.0, reach)
    reach = jnp.where(reach > 0, reach, jnp.where(size > 0, size, 1.0))
    unit = jnp.maximum(size, jnp.minimum(jnp.minimum(reach, box), 1.0))
    unit = jnp.where((size < epsilon(x)) & _is_far_too_small(x, local, form), 1.0, unit)
    # A stock that starts empty has the unit of its balances, which are not large by chance.
    share = jnp.minimum(_share_of_balances(rows, local, form), jnp.minimum(by_rows, box))
    share = jnp.where(alone > 0, jnp.minimum(share, alone), share)
    unit = jnp.where((size == 0) & (share > HUGE_VARIABLE), share, unit)
    ranges = _ranges(x, local, model, may_probe)
    unit = jnp.where(ranges < size / OFFSET, ranges, unit)
    moderate = (unit >= SMALL_VARIABLE) & (unit <= LARGE_VARIABLE) & ~(ranges < size / OFFSET)
    return _power_of_two(jnp.where(moderate | ~form.free[:n], 1.0, unit))


def origins(x: Array, units: Array) -> Array:
    return jnp.where(units < jnp.abs(x) / OFFSET, x, 0.0)


def _ranges(x: Array, local: Linearization, model: Model, may_probe: Array) -> Array:
    """The width of each variable's box or, if less, of the feature of the objective that it is on.

    `|f| / |∂f|` is also small beside any minimum of zero. But there the objective rises at least
    linearly over a long move uphill, and not by orders of magnitude more.
    """
    lower, upper = model.form.limits[:, : x.size]
    slopes, size = local.gradient[: x.size], jnp.abs(x)
    reach = _ratio(jnp.abs(local.objective), jnp.abs(slopes))
    narrow = (reach > NO_MOVE * epsilon(x) * size) & (reach < size / OFFSET) & (lower < upper)

    def is_local() -> Array:
        far = jnp.clip(x + jnp.where(narrow, jnp.sign(slopes) * PROBE * size, 0.0), lower, upper)
        rise = (model.objective(far) - local.objective) / dot(slopes, far - x)
        return (
            (rise < SATURATED) | (rise > 1 / epsilon(x) ** 2) | jnp.isnan(rise) & jnp.any(far != x)
        )

    narrow &= rarely(may_probe & jnp.any(narrow), is_local, flag(False))
    return jnp.minimum(
        jnp.where(narrow, reach, jnp.inf), jnp.where(lower < upper, upper - lower, jnp.inf)
    )


def of_functions(local: Linearization, form: Form, units: Array) -> Scales:
    """Scales that bring the slopes at `local` to a moderate size, in these `units` of `x`."""
    objective, rows = _slopes(local, form, units)
    values = _row_values(local, form) / form.scales.rows
    # At a stationary start, only its value can show that the objective is in tiny units.
    value = jnp.where(objective == 0, jnp.abs(local.objective) / form.scales.objective, 0.0)
    return Scales(
        _moderate(objective, value, FLATTEST_OBJECTIVE, STEEPEST_OBJECTIVE),
        units,
        _moderate(rows, values, FLATTEST_ROW, STEEPEST_ROW),
        form.scales.offsets,
    )


def in_doubt(x: Array, local: Linearization, form: Form) -> Array:
    """A cheap test of values and slopes, which seldom holds unless `revised` changes a scale."""
    old, free, drift = form.scales, form.free[: x.size], DRIFT / 2  # Scales are rounded down.
    size = jnp.maximum(jnp.abs(x), 1 / old.variables)
    resized = jnp.any(free & (size < 1 / drift)) | (largest(jnp.where(free, x, 0.0)) > drift)

    def off(scale: Array, slope: Array, steepest: float) -> Array:
        return jnp.any(
            (slope > drift * steepest) | (drift * jnp.maximum(scale, slope / steepest) < 1)
        )

    objective = largest(jnp.where(free, local.gradient[: x.size], 0.0))
    rows = form.row_slopes(local.jacobian)
    return (
        resized
        | off(old.objective, objective, STEEPEST_OBJECTIVE)
        | off(old.rows, rows, STEEPEST_ROW)
    )


def revised(x: Array, local: Linearization, form: Form, stiffness: Array) -> Scales:
    """The scales of `form`, with those replaced that have proved wrong at the scaled point `x`.

    `stiffness` is the force with which the curvature resists a move by each variable's size. A
    value that tends to zero is no evidence of a small unit. So none shrinks past the user's own,
    unless its `reach` does too: the move by which the curvature alone would double the objective.
    """
    old, free = form.scales, form.free[: x.size]
    reach = jnp.sqrt(jnp.maximum(jnp.abs(local.objective), 1.0) / stiffness)
    least = jnp.fmin(jnp.minimum(old.variables, 1.0), old.variables * reach)
    size = jnp.maximum(jnp.abs(x) * old.variables, least)
    units = _unless_close(old.variables, jnp.where(free, _power_of_two(size), old.variables))
    # A variable that has left its range has no origin any more.
    left = free & (units > old.variables) & (old.offsets != 0)
    units = jnp.where(left, _power_of_two(jnp.maximum(size, jnp.abs(old.offsets))), units)
    objective, rows = _slopes(local, form, units)
    curvature = largest(jnp.where(free, stiffness * units / old.variables, 0.0)) / old.objective
    values = _row_values(local, form) / old.rows

    def rescaled(scale: Array, slope: Array, value: Array, steepest: float) -> Array:
        lowered = _power_of_two(steepest / slope)
        raised = _power_of_two(jnp.minimum(steepest / jnp.maximum(slope, value), 1.0))
        return jnp.where(
            DRIFT * lowered < scale, lowered, jnp.where(raised > DRIFT * scale, raised, scale)
        )

    return Scales(
        rescaled(old.objective, objective, curvature, STEEPEST_OBJECTIVE),
        units,
        rescaled(old.rows, rows, values, STEEPEST_ROW),
        jnp.where(left, 0.0, old.offsets),
    )


def _reach(local: Linearization, rows: Array) -> Array:
    """The least change in each variable that would change a row by its size in `rows`, or zero."""
    return _ratio(1.0, local.jacobian.inner.column_sizes(_ratio(1.0, rows)))


def _share_of_balances(rows: Array, local: Linearization, form: Form) -> Array:
    """`_reach` in equalities and violated rows, each shared among the variables that it sums."""
    jacobian, (lower, upper) = local.jacobian.inner, form.row_limits(local.jacobian)
    ones = form.free[: local.jacobian.variables].astype(rows.dtype)
    terms = jnp.maximum(1.0, _ratio(jnp.abs(jacobian.times(ones)), jacobian.row_sizes(ones)))
    shares = jnp.where((lower < local.rows) & (local.rows < upper), 0.0, rows / terms)
    # A faint slope may be that of a singular pose, and no sign of a large unit.
    return jnp.where(jacobian.column_sizes() > SMALL_VARIABLE, _reach(local, shares), 0.0)


def _is_far_too_small(x: Array, local: Linearization, form: Form) -> Array:
    """Whether a row's violation dwarfs its terms. A start of 1e-30 then only stands for zero."""
    terms = local.jacobian.inner.row_sizes(jnp.abs(x))
    misses = jnp.abs(local.rows - jnp.clip(local.rows, *form.row_limits(local.jacobian)))
    return jnp.any((terms > 0) & (terms < DWARFED * misses))


def _unless_close(old: Array, new: Array) -> Array:
    return jnp.where(jnp.maximum(new / old, old / new) > DRIFT, new, old)


def _slopes(local: Linearization, form: Form, units: Array) -> tuple[Array, Array]:
    """The steepest slope of the objective and of each row, unscaled, per one of `units`."""
    scales, n = form.scales, units.size
    steps = jnp.where(form.free[:n], units / scales.variables, 0.0)
    return (
        largest(jnp.where(form.free[:n], local.gradient[:n] * steps, 0.0)) / scales.objective,
        local.jacobian.inner.row_sizes(steps) / scales.rows,
    )


def _row_values(local: Linearization, form: Form) -> Array:
    """The size of each row's value, or of its limits if that is more."""
    limits = _finite(jnp.abs(form.limits[:, local.jacobian.variables :]))
    return jnp.maximum(jnp.abs(local.rows), local.jacobian.on_rows(jnp.max(limits, axis=0)))


def _moderate(slope: Array, value: Array, flattest: float, steepest: float) -> Array:
    # A row whose value or limit is not small is flat only here, not small in its units.
    size = jnp.maximum(slope, value)
    scale = jnp.where(slope > steepest, steepest / slope, 1.0)
    return _power_of_two(jnp.where((size > 0) & (size < flattest), 1.0 / size, scale))


def _ratio(size: Array | float, slope: Array) -> Array:
    """`size / slope`, or zero where that tells nothing."""
    return _finite(jnp.where(slope > tiny(slope), size / slope, 0.0))


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0.0)


def _power_of_two(value: Array) -> Array:
    widest = float(jnp.finfo(value.dtype).max) ** WIDEST
    bits = jnp.clip(value, 1 / widest, widest).view(f"int{8 * value.dtype.itemsize}")
    without_mantissa = (bits & -(2 ** jnp.finfo(value.dtype).nmant)).view(value.dtype)
    return jnp.where(jnp.isnan(value), value, without_mantissa)
