"""The first iterate: scaled, and strictly inside its limits."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.linalg.saddle import LinearSolver
from jaxip.linalg.vectors import largest
from jaxip.methods.parts.iterate import Iterate, distances, gap_change, inward
from jaxip.model import scaling
from jaxip.model.limits import crossed
from jaxip.model.program import Parameters, Program
from jaxip.model.standard import Form, Linearization, Model, Scales
from jaxip.tracing.arrays import epsilon, flag, join, scalar, select
from jaxip.tracing.loops import repeat

PUSH = 1e-2  # How far inside a limit a cold start must lie, relative to the limit or the box.
PUSH_SHRINK = 0.1
MAX_PUSH_SHRINKS = 30
SLACK_PUSH = 0.1
WARM_PUSH = 4.0  # In units of rounding error.
FIRST_BARRIER = 0.1
FIRST_DUAL = 1.0
WARM_BARRIER = 1e-3  # Times the square of the error that the earlier solution has here.


class Warm(NamedTuple):
    """The dual part of an earlier solution, in the user's units."""

    usable: Array
    multipliers: Array
    duals: Array
    barrier: Array
    objective_scale: Array


class Start(NamedTuple):
    x: Array
    warm: Warm | None = None

    @property
    def is_warm(self) -> Array:
        return flag(False) if self.warm is None else self.warm.usable


def begin(
    program: Program,
    parameters: Parameters,
    solver: LinearSolver,
    limits: Array,
    start: Start,
    keep_inequalities: bool,
) -> tuple[Model, Linearization, Iterate]:
    """The scaled model, the unscaled values at the first point, and the first iterate."""
    n = program.variables
    # A rejected instance still reports a finite point.
    valid = (limits[0] <= limits[1]) & ~crossed(limits)
    limits = jnp.where(valid[None, :], limits, gap_change(jnp.full_like(limits[0], -jnp.inf)))
    x = jnp.clip(jnp.where(jnp.isfinite(start.x), start.x, 0.0), *limits[:, :n])
    units = scaling.of_variables(x, limits[:, :n])
    ones = jnp.ones(program.equalities + program.inequalities, x.dtype)
    model = Model(
        program, parameters, Form.scaled(Scales(scalar(1, x), units, ones), limits), solver
    )

    push = jnp.where(start.is_warm, WARM_PUSH * epsilon(x), scalar(PUSH, x))
    kept = model.inside_rows(x / units) if keep_inequalities else None
    x = _enter(model, x / units, push, kept)
    local = model.linearize(jnp.pad(x, (0, program.inequalities)))
    scales = scaling.of_functions(local, model.form)
    if start.warm is not None:
        # Near a solution, a small gradient says nothing of the objective's units.
        earlier = jnp.where(start.is_warm, start.warm.objective_scale, scales.objective)
        scales = scales._replace(objective=earlier)
    form = Form.scaled(scales, limits)

    rows = (scales.rows * local.rows)[program.equalities :]
    primal = join([x, _push_inside(rows, form.limits[:, n:], scalar(SLACK_PUSH, x))])
    duals = jnp.where(form.bounded, scalar(FIRST_DUAL, x), 0.0)
    barrier = jnp.where(form.bounded, scalar(FIRST_BARRIER, x), 0.0)
    iterate = Iterate(primal, distances(form, primal), jnp.zeros_like(ones), duals, barrier)
    if start.warm is not None:
        iterate = select(start.is_warm, _resume(form, local, x, start.warm), iterate)
    if kept is not None:
        form = form._replace(kept=kept, refuge=x)
        primal = join([x, jnp.where(kept[n:], rows, iterate.primal[n:])])
        gaps = jnp.where(distances(form, primal) > 0, distances(form, primal), iterate.gaps)
        iterate = iterate._replace(primal=primal, gaps=gaps)
    return dataclasses.replace(model, form=form), local, iterate


def _enter(model: Model, x: Array, push: Array, kept: Array | None) -> Array:
    """Push `x` inside its bounds, but not so far that it breaks a kept row."""
    limits = model.form.limits[:, : x.size]
    if kept is not None:
        push = repeat(
            lambda push: jnp.any(kept & ~model.inside_rows(_push_inside(x, limits, push))),
            lambda push: push * PUSH_SHRINK,
            push,
            MAX_PUSH_SHRINKS,
        )
    return _push_inside(x, limits, push)


def _resume(form: Form, local: Linearization, x: Array, warm: Warm) -> Iterate:
    """Centre the earlier solution at a barrier parameter that suits how far off it is here."""
    n, equalities, scales = x.size, local.jacobian.equalities, form.scales
    multipliers = warm.multipliers * scales.objective / scales.rows
    on_slacks = jnp.maximum(gap_change(-multipliers[equalities:]), 0.0)
    duals = join([warm.duals * (scales.objective * scales.variables)[None, :], on_slacks], 1)
    duals = jnp.where(form.bounded, duals, 0.0)

    rows = scales.rows * local.rows
    primal = jnp.clip(join([x, rows[equalities:]]), *form.limits)
    # A row that was active starts on its limit, so that the first step takes it there.
    is_slack = jnp.arange(primal.size) >= n
    held = is_slack[None, :] & (duals > distances(form, primal))
    primal = jnp.where(held[0], form.limits[0], jnp.where(held[1], form.limits[1], primal))

    forces = scales.objective * local.lagrangian_gradient(warm.multipliers)[:n] - inward(duals)[:n]
    size = jnp.maximum(1.0, scales.objective * largest(local.gradient))
    error = jnp.maximum(
        largest(jnp.where(form.free[:n], forces, 0.0)) / size,
        largest(rows - jnp.pad(primal[n:], (equalities, 0))),
    )
    barrier = jnp.minimum(WARM_BARRIER * error**2, FIRST_BARRIER)
    barrier = jnp.maximum(jnp.maximum(barrier, warm.barrier * scales.objective), epsilon(x) ** 2)

    # The smaller of each gap and dual rises until their product is the barrier parameter.
    least = barrier / jnp.maximum(duals, jnp.sqrt(barrier))
    least = jnp.minimum(least, SLACK_PUSH * (form.limits[1] - form.limits[0])[None, :])
    least = jnp.where(form.bounded, least, 0.0)
    primal = jnp.clip(primal, form.limits[0] + least[0], form.limits[1] - least[1])
    gaps = jnp.maximum(distances(form, primal), least)
    barriers = jnp.where(form.bounded, barrier, 0.0)
    return Iterate(primal, gaps, multipliers, jnp.maximum(duals, barriers / gaps), barriers)


def _push_inside(values: Array, limits: Array, push: Array) -> Array:
    lower, upper = limits
    margin = push * jnp.minimum(jnp.maximum(1.0, jnp.abs(limits)), (upper - lower)[None, :])
    margin = jnp.where(jnp.isfinite(limits), margin, 0.0)
    return jnp.clip(values, lower + margin[0], upper - margin[1])
