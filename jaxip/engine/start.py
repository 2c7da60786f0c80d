"""The first iterate: scaled, and strictly inside its limits."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.engine import placement
from jaxip.jaxutil.arrays import count, epsilon, flag, join, scalar, select
from jaxip.jaxutil.branches import rarely
from jaxip.jaxutil.loops import repeat
from jaxip.linalg.saddle import LinearSolver
from jaxip.linalg.vectors import all_finite, largest
from jaxip.methods.parts.iterate import Iterate, distances, gap_change, inward
from jaxip.methods.parts.newton import RUNNING_OFF
from jaxip.model import scaling
from jaxip.model.program import Parameters, Program
from jaxip.model.standard import Form, Model, Scales

SLACK_PUSH = 0.1
FIRST_BARRIER = 0.1
FIRST_DUAL = 1.0
WARM_BARRIER = 1e-3  # Times the square of the error that the earlier solution has here.
# In real time a few steps must do. So a cold start is nearer the end of the central path, a warm
# one leaves more room for the active set to change, and the last tick's parameter fades.
TICK_FIRST_BARRIER, TICK_WARM_BARRIER, TICK_FADING = 0.01, 3.0, 0.3
ASIDES = 2 * placement.SIDES  # To each side, and then to each with the fixed variables too.


class Warm(NamedTuple):
    """The dual part of an earlier solution, in the user's units."""

    usable: Array
    multipliers: Array
    duals: Array
    barrier: Array
    objective_scale: Array
    units: Array
    """Of the variables, or zero where they are not known."""


class Start(NamedTuple):
    x: Array
    warm: Warm | None = None

    @property
    def is_warm(self) -> Array:
        return flag(False) if self.warm is None else self.warm.usable


class Survey(NamedTuple):
    """What the functions showed at one point, in the user's units."""

    x: Array
    scales: Scales
    rows: Array
    gradient: Array
    forces: Array
    """The Lagrangian's gradient, with a warm start's multipliers."""
    smooth: Array
    """The derivatives are finite. At a cold start, values that are not end the search too."""


def begin(
    program: Program,
    parameters: Parameters,
    solver: LinearSolver,
    limits: Array,
    start: Start,
    first_barrier: Array | None,
    keep_inequalities: bool,
    real_time: bool,
) -> tuple[Model, Iterate]:
    """The scaled model, and the first iterate."""
    n = program.variables
    x = jnp.clip(jnp.where(jnp.isfinite(start.x), start.x, 0.0), *limits[:, :n])
    ones = jnp.ones(program.equalities + program.inequalities, x.dtype)
    unscaled = Scales(scalar(1, x), jnp.ones_like(x), ones, jnp.zeros_like(x))
    model = Model(program, parameters, Form.scaled(unscaled, limits), solver)
    kept = model.inside_rows(x) if keep_inequalities else None
    survey = _find_footing(model, x, start, kept)

    form = Form.scaled(survey.scales, limits)
    x = form.scaled_point(survey.x)
    rows = (survey.scales.rows * survey.rows)[program.equalities :]
    primal = join([x, placement.inside(rows, form.limits[:, n:], scalar(SLACK_PUSH, x))])
    duals = jnp.where(form.bounded, scalar(FIRST_DUAL, x), 0.0)
    first = TICK_FIRST_BARRIER if real_time else FIRST_BARRIER
    barrier, gaps = jnp.where(form.bounded, scalar(first, x), 0.0), distances(form, primal)
    if real_time:  # A bound that the objective pulls toward starts with a dual that balances it.
        slopes = form.scales.objective * form.scales.variables * survey.gradient
        pulls = gap_change(jnp.pad(slopes, (0, program.inequalities)))
        duals = jnp.where(form.bounded, jnp.fmax(barrier / gaps, pulls), 0.0)
    iterate = Iterate(primal, gaps, jnp.zeros_like(ones), duals, barrier)
    if first_barrier is not None:
        iterate = iterate.centred(form, first_barrier * form.scales.objective)
    if start.warm is not None:
        resume = functools.partial(_resume, form, survey, start.warm, first_barrier, real_time)
        # An infeasible tick's multipliers run off, and would jam the next: it has no restoration.
        size = largest(start.warm.multipliers / form.scales.rows) * form.scales.objective
        iterate = rarely(start.is_warm & (not real_time or size < RUNNING_OFF), resume, iterate)
    if kept is not None:
        form = form._replace(kept=kept, refuge=x)
        primal = join([x, jnp.where(kept[n:], rows, iterate.primal[n:])])
        gaps = jnp.where(distances(form, primal) > 0, distances(form, primal), iterate.gaps)
        iterate = iterate._replace(primal=primal, gaps=gaps)
    return model.in_form(form), iterate


def _find_footing(model: Model, x0: Array, start: Start, kept: Array | None) -> Survey:
    """Survey `x0` for its units, then the point inside the bounds, then points aside if need be."""
    push = jnp.where(start.is_warm, 0.0, scalar(placement.PUSH, x0))
    fixed = ~model.variables(model.form.free)

    def attempt(carry: tuple[Array, Array, Survey]) -> tuple[Array, Array, Survey]:
        number, x, last = carry
        asides = number - 2  # The first two attempts are at `x0` and inside the bounds.
        nudging = fixed & (asides >= placement.SIDES) & (asides < ASIDES)
        nudges = jnp.where(nudging, placement.nudges(x, asides), 0.0)
        nudged = model.form._replace(scales=model.form.scales._replace(offsets=nudges))
        found = _survey(model.in_form(nudged), x, start, number == 0, last.scales, kept)

        units = found.scales._replace(objective=nudged.scales.objective, rows=nudged.scales.rows)
        scaled = model.in_form(model.rescaled(units).form._replace(kept=kept))
        # A unit that only the rows suggest may be far too large for a push that no search checks.
        guessed = jnp.where(x0 == 0, jnp.maximum(found.scales.variables, 1.0), 1.0)
        entered = placement.enter(scaled, scaled.form.scaled_point(x0), push / guessed[None, :])
        # If no step aside helps, the failure is reported where the user started.
        stepping = (number > 0) & (asides + 1 < ASIDES)
        following = jnp.where(stepping, placement.aside(scaled, entered, asides + 1), entered)
        following = scaled.form.user_point(following)
        placed = (number > 0) | jnp.all(following == x)
        return number + 1, following, found._replace(smooth=found.smooth & placed)

    nothing = Survey(x0, model.form.scales, model.form.scales.rows, x0, x0, flag(False))
    first = count(0), x0, nothing
    return repeat(lambda carry: ~carry[2].smooth, attempt, first, ASIDES + 3)[2]


def _survey(
    model: Model, x: Array, start: Start, first: Array, last: Scales, kept: Array | None
) -> Survey:
    """The `first` chooses the variables' units and origins."""
    local, form = model.linearize(jnp.pad(x, (0, model.program.inequalities))), model.form
    gradient, warm, free = local.gradient[: x.size], start.warm, model.variables(form.free)
    guarded = model.in_form(form._replace(kept=kept, refuge=x))
    units = scaling.of_variables(x, local, guarded, first & ~start.is_warm)
    # Near a solution, small values and slopes say nothing of the units.
    if warm is not None:
        units = jnp.where(start.is_warm & (warm.units > 0), warm.units, units)
    units = jnp.where(first, units, last.variables)
    origin = jnp.where(first, scaling.origins(x, units), last.offsets)
    scales, forces = scaling.of_functions(local, form, units), gradient
    scales = scales._replace(offsets=jnp.where(free, origin, form.scales.offsets))
    if warm is not None:
        scales = select(start.is_warm, scales._replace(objective=warm.objective_scale), scales)
        forces = local.lagrangian_gradient(warm.multipliers)[: x.size]
    slopes = all_finite(gradient, local.jacobian.inner.column_sizes())
    hopeless = ~all_finite(local.objective, local.rows) & ~start.is_warm
    return Survey(x, scales, local.rows, gradient, forces, slopes | hopeless)


def _resume(
    form: Form, survey: Survey, warm: Warm, given: Array | None, real_time: bool
) -> Iterate:
    """Centre the earlier solution at a barrier parameter that suits how far off it is here."""
    scales, x = form.scales, form.scaled_point(survey.x)
    n, equalities = x.size, x.size + survey.rows.size - form.free.size
    multipliers = warm.multipliers * scales.objective / scales.rows
    on_slacks = jnp.maximum(gap_change(-multipliers[equalities:]), 0.0)
    duals = join([warm.duals * (scales.objective * scales.variables)[None, :], on_slacks], 1)
    duals = jnp.where(form.bounded, duals, 0.0)

    rows = scales.rows * survey.rows
    primal = jnp.clip(join([x, rows[equalities:]]), *form.limits)
    # A row that was active starts on its limit, so that the first step takes it there. The duals of
    # an unfinished tick do not tell which rows those are.
    if not real_time:
        held = (jnp.arange(primal.size) >= n)[None, :] & (duals > distances(form, primal))
        primal = jnp.where(held[0], form.limits[0], jnp.where(held[1], form.limits[1], primal))

    forces = scales.objective * scales.variables * survey.forces - inward(duals)[:n]
    size = jnp.maximum(1.0, scales.objective * largest(scales.variables * survey.gradient))
    error = jnp.maximum(
        largest(jnp.where(form.free[:n], forces, 0.0)) / size,
        largest(rows - jnp.pad(primal[n:], (equalities, 0))),
    )
    barrier, earlier = jnp.minimum(WARM_BARRIER * error**2, FIRST_BARRIER), warm.barrier
    if real_time:
        barrier = jnp.minimum(TICK_WARM_BARRIER * error**2, TICK_FIRST_BARRIER)
        earlier *= TICK_FADING
    barrier = jnp.maximum(jnp.fmax(barrier, earlier * scales.objective), epsilon(x) ** 2)
    barrier = barrier if given is None else given * scales.objective

    # The smaller of each gap and dual rises until their product is the barrier parameter.
    least = barrier / jnp.maximum(duals, jnp.sqrt(barrier))
    least = jnp.minimum(least, SLACK_PUSH * (form.limits[1] - form.limits[0])[None, :])
    least = jnp.where(form.bounded, least, 0.0)
    primal = jnp.clip(primal, form.limits[0] + least[0], form.limits[1] - least[1])
    gaps = jnp.maximum(distances(form, primal), least)
    barriers = jnp.where(form.bounded, barrier, 0.0)
    return Iterate(primal, gaps, multipliers, jnp.maximum(duals, barriers / gaps), barriers)
