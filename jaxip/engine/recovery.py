"""Carry out a `Decision`: end, or move off a point from which the solve cannot go on."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxip.engine import placement
from jaxip.engine.diagnosis import NONE
from jaxip.engine.restoration import Restoration
from jaxip.engine.start import FIRST_BARRIER
from jaxip.engine.state import State, tally
from jaxip.engine.stopping import Decision
from jaxip.jaxutil.arrays import count, join, scalar, select
from jaxip.methods.parts.iterate import Iterate, distances
from jaxip.model.standard import Model

FAR_ASIDE = 0.5  # The step aside of any restart but the first.


def record(decision: Decision, state: State, stepped: Array) -> State:
    """`state`, which an iteration led to, with what was decided."""
    status, verdict, retreat, restart, doubt, report = decision
    moved = retreat | (restart & ~stepped)
    return state._replace(
        estimate_multipliers=state.estimate_multipliers | restart,
        doubted=doubt,
        doubts=state.doubts + count(doubt),
        retreats=state.retreats + count(retreat),
        verdict=verdict,
        status=status,
        stats=tally(state.stats, iterations=moved, evaluations=moved),
        report=report,
    )


def move(decision: Decision, model: Model, before: State, state: State, tol: Array) -> State:
    """Go halfway back, to the best point, or to a new start beside that, as was decided."""
    halfway = jax.tree.map(lambda a, b: (a + b) / 2, before.previous, before.iterate)
    state = state._replace(iterate=select(decision.retreat, halfway, state.iterate))
    state = _to_best(state, decision.restart | (decision.verdict != NONE))
    restarted = state._replace(
        iterate=_cold_start(model, state, tol),
        previous=state.iterate,
        progress=state.progress.restarted(),
    )
    return select(decision.restart, restarted, state)


def _to_best(state: State, wanted: Array) -> State:
    """Back at the best point so far where `wanted`, in the scales that it had."""
    best = state.progress.best
    # The nudges never change, so those of the best point need not be kept.
    scales = best.scales._replace(nudges=state.form.scales.nudges)
    return state._replace(
        form=state.form.rescaled(select(wanted, scales, state.form.scales)),
        iterate=select(wanted, best.iterate, state.iterate),
        stiffness=select(wanted, best.stiffness, state.stiffness),
        restoration=select(wanted, Restoration.off(best.stiffness), state.restoration),
        tentative=state.tentative & ~wanted,
    )


def _cold_start(model: Model, state: State, tol: Array) -> Iterate:
    """A new first iterate, aside of the present one or of the very first."""
    form, n, last = state.form, model.program.variables, state.iterate
    model, restarts = dataclasses.replace(model, form=form), state.progress.restarts
    # A local minimum of the violation that has caught the solve twice would do so again.
    trapped = (restarts > 0) & ~state.progress.is_feasible(tol)
    centre = jnp.where(trapped, state.first_point / form.scales.variables, last.primal[:n])
    length = jnp.where((restarts > 0) & ~trapped, FAR_ASIDE, scalar(placement.ASIDE, centre))
    x = placement.aside(model, centre, restarts, length)
    slacks = placement.inside(last.primal[n:], form.limits[:, n:], scalar(placement.PUSH, x))
    primal = join([x, slacks])
    gaps = jnp.where((primal != last.primal)[None, :], distances(form, primal), last.gaps)
    barrier = jnp.where(form.bounded, scalar(FIRST_BARRIER, x), 0.0)
    return Iterate(primal, gaps, jnp.zeros_like(last.multipliers), barrier / gaps, barrier)
