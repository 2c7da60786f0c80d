"""Find the row or variable that a failed solve's message should name."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.engine.optimality import Errors
from jaxip.jaxutil import where_trap
from jaxip.jaxutil.arrays import count, select
from jaxip.model.limits import crossed
from jaxip.model.standard import Model
from jaxip.status import Fault, Status

NONE = -1


class Finding(NamedTuple):
    status: Array
    fault: Array
    position: Array


def _first(candidates: Sequence[tuple[Array, Any, Fault]], otherwise: Finding) -> Finding:
    """The first candidate whose mask is true anywhere."""
    for mask, status, fault in reversed(candidates):
        if mask.size:
            found = Finding(count(status), count(fault), count(jnp.argmax(mask)))
            otherwise = select(jnp.any(mask), found, otherwise)
    return otherwise


def of_inputs(x: Array, limits: Array, valid_settings: Array) -> Finding:
    """What is wrong before any function is evaluated. The status is `NONE` if nothing is."""
    candidates = [
        (~valid_settings, Status.INVALID_PROBLEM, Fault.OPTION),
        (jnp.any(jnp.isnan(limits), axis=0), Status.NON_FINITE, Fault.LIMIT),
        (crossed(limits), Status.INVALID_PROBLEM, Fault.LIMIT),
        (~jnp.isfinite(x), Status.NON_FINITE, Fault.START),
    ]
    return _first(candidates, Finding(count(NONE), count(NONE), count(0)))


def of_result(
    model: Model, status: Array, errors: Errors, complete: Array, tolerance: Array
) -> Finding:
    """What is most wrong at the point where a solve ended."""
    program, free = model.program, model.variables(model.form.free)
    in_objective, in_rows = (
        where_trap.is_possible(part.jaxpr.jaxpr) for part in (program.objective, program.rows)
    )
    gradient = Fault.GRADIENT if in_objective else Fault.PLAIN_GRADIENT
    jacobian = Fault.JACOBIAN if in_rows else Fault.PLAIN_JACOBIAN
    hessian = Fault.HESSIAN if in_objective or in_rows else Fault.PLAIN_HESSIAN
    broken = status == Status.NON_FINITE
    violated = (errors.infeasibility > tolerance) & (status != Status.UNBOUNDED)
    worst_row = errors.violations == jnp.max(errors.violations, initial=0.0)
    candidates = [
        (~complete, status, Fault.PATTERN),
        (broken & ~jnp.isfinite(errors.objective), status, Fault.OBJECTIVE),
        (~jnp.isfinite(errors.violations), status, Fault.ROW_VALUE),
        (~jnp.isfinite(errors.gradient), status, gradient),
        (~jnp.isfinite(errors.stationarity), status, jacobian),
        (broken, status, hessian),
        (violated & worst_row, status, Fault.ROW),
    ]
    if program.residuals:
        known = program.residuals.jaxpr.out_avals[0].size + program.equalities
        candidates.append((known < jnp.sum(free), status, Fault.FEW_RESIDUALS))
    worst_variable = count(jnp.argmax(jnp.abs(errors.stationarity)))
    return _first(candidates, Finding(status, count(Fault.STATIONARITY), worst_variable))
