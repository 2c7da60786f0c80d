"""Describe the point at which a solve ends, and find what its message should name."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.engine import certificate
from jaxip.engine.active_set import ActiveSet
from jaxip.engine.certificate import NONE, Certificate
from jaxip.engine.point import Point
from jaxip.jaxutil import where_trap
from jaxip.jaxutil.arrays import count, flag, scalar, select
from jaxip.linalg.vectors import first_largest, first_true, largest
from jaxip.methods.parts.iterate import Iterate
from jaxip.model.limits import crossed
from jaxip.solution import Residuals
from jaxip.status import Fault, Status


class Finding(NamedTuple):
    status: Array
    fault: Array
    position: Array


def _first(candidates: Sequence[tuple[Array, Any, Fault]], otherwise: Finding) -> Finding:
    """The first candidate whose mask is true anywhere."""
    for mask, status, fault in reversed(candidates):
        found = Finding(count(status), count(fault), first_true(mask))
        otherwise = select(found.position < mask.size, found, otherwise)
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


class Report(NamedTuple):
    """In the user's units, apart from `gaps` and `stiffness`, which only derivatives need."""

    objective: Array
    residuals: Residuals
    violations: Array
    net_duals: Array
    """For a fixed variable, the dual that closes the stationarity equation."""
    gaps: Array
    stiffness: Array
    second_order: Array
    regular: Array
    finding: Finding

    @classmethod
    def blank(cls, x: Array, iterate: Iterate) -> "Report":
        zero, no, nothing = scalar(0, x), flag(False), Finding(count(0), count(0), count(0))
        rows, x, limits = map(jnp.zeros_like, (iterate.multipliers, x, iterate.gaps))
        return cls(zero, Residuals(zero, zero, zero), rows, x, limits, limits, no, no, nothing)


def residuals(point: Point) -> Residuals:
    feasibility = largest(point.violations / point.form.scales.rows)
    return Residuals(feasibility, largest(_stationarity(point)), certificate.products(point))


def report(point: Point, active: ActiveSet, found: Certificate, status: Array) -> Report:
    solved = status <= Status.ACCEPTABLE
    # At a least violation, the objective pushes on no limit.
    net = point.gradient - jnp.where(status == Status.INFEASIBLE, point.local.gradient, 0.0)
    return Report(
        point.objective,
        residuals(point),
        point.violations / point.form.scales.rows,
        point.model.variables(net) / point.user_force,
        *active.softened(point),
        solved & found.second_order,
        solved & found.regular,
        _of_result(point, status, found.complete),
    )


def _stationarity(point: Point) -> Array:
    return point.model.variables(point.dual_residual) / point.user_force


def _of_result(point: Point, status: Array, complete: Array) -> Finding:
    """What is most wrong at the point where a solve ended."""
    model, violations = point.model, point.violations / point.form.scales.rows
    program, free = model.program, model.variables(model.form.free)
    traces = program.objective.jaxpr.jaxpr, program.rows.jaxpr.jaxpr
    in_objective, in_rows = map(where_trap.is_possible, traces)
    gradient = Fault.GRADIENT if in_objective else Fault.PLAIN_GRADIENT
    jacobian = Fault.JACOBIAN if in_rows else Fault.PLAIN_JACOBIAN
    hessian = Fault.HESSIAN if in_objective or in_rows else Fault.PLAIN_HESSIAN
    broken = status == Status.NON_FINITE
    violated = (point.infeasibility > point.settings.tol) & (status != Status.UNBOUNDED)
    worst_row = violations == jnp.max(violations, initial=0.0)
    candidates = [
        (~complete, status, Fault.PATTERN),
        (broken & ~jnp.isfinite(point.objective), status, Fault.OBJECTIVE),
        (~jnp.isfinite(point.violations), status, Fault.ROW_VALUE),
        (~jnp.isfinite(model.variables(point.local.gradient)), status, gradient),
        (~jnp.isfinite(_stationarity(point)), status, jacobian),
        (broken, status, hessian),
        (violated & worst_row, status, Fault.ROW),
    ]
    if program.residuals:
        known = program.residuals.jaxpr.out_avals[0].size + program.equalities
        candidates.append((known < jnp.sum(free), status, Fault.FEW_RESIDUALS))
    candidates.append((first_largest(jnp.abs(_stationarity(point))), status, Fault.STATIONARITY))
    return _first(candidates, Finding(status, count(Fault.STATIONARITY), count(0)))
