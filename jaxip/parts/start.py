"""The first iterate: scaled, and strictly inside its limits."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.control import join, scalar
from jaxip.linalg.saddle import LinearSolver
from jaxip.model import scaling
from jaxip.model.limits import crossed
from jaxip.model.program import Parameters, Program
from jaxip.model.standard import Form, Linearization, Model, Scales
from jaxip.parts.iterate import Iterate, distances, gap_change

PUSH = 1e-2  # How far inside a limit the start must lie, relative to the limit or the box.
SLACK_PUSH = 0.1
FIRST_BARRIER = 0.1
FIRST_DUAL = 1.0


class Start(NamedTuple):
    """Where a solve begins, in the user's units."""

    x: Array


def begin(
    program: Program, parameters: Parameters, solver: LinearSolver, limits: Array, start: Start
) -> tuple[Model, Linearization, Iterate]:
    """The scaled model, the unscaled values at the first point, and the first iterate."""
    n = program.variables
    # A rejected instance still reports a finite point.
    limits = jnp.where(
        ((limits[0] <= limits[1]) & ~crossed(limits))[None, :],
        limits,
        gap_change(jnp.full_like(limits[0], -jnp.inf)),
    )
    start = start._replace(x=jnp.where(jnp.isfinite(start.x), start.x, 0.0))
    units = scaling.of_variables(jnp.clip(start.x, *limits[:, :n]), limits[:, :n])
    x = push_inside(start.x / units, limits[:, :n] / units[None, :], PUSH)

    ones = jnp.ones(program.equalities + program.inequalities, x.dtype)
    unscaled = Form(Scales(scalar(1, x), units, ones), limits)
    model = Model(program, parameters, unscaled, solver)
    local = model.linearize(jnp.pad(x, (0, program.inequalities)))
    form = unscaled._replace(scales=scaling.of_functions(local, units, unscaled.free[:n]))
    form = form._replace(limits=limits / form.units[None, :])

    rows = (form.scales.rows * local.rows)[program.equalities :]
    primal = join([x, push_inside(rows, form.limits[:, n:], SLACK_PUSH)])
    gaps = distances(form, primal)
    duals = jnp.where(form.bounded, scalar(FIRST_DUAL, x), 0.0)
    barrier = jnp.where(form.bounded, scalar(FIRST_BARRIER, x), 0.0)
    iterate = Iterate(primal, gaps, jnp.zeros_like(ones), duals, barrier)
    return dataclasses.replace(model, form=form), local, iterate


def push_inside(values: Array, limits: Array, push: float) -> Array:
    lower, upper = limits
    margin = push * jnp.minimum(jnp.maximum(1.0, jnp.abs(limits)), (upper - lower)[None, :])
    margin = jnp.where(jnp.isfinite(limits), margin, 0.0)
    return jnp.clip(values, lower + margin[0], upper - margin[1])
