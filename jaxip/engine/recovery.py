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
from jaxip.methods.parts.iterate import Iterate, distances
from jaxip.model.standard import Model
from jaxip.tracing.arrays import count, join, scalar, select

FAR_ASIDE = 0.5  # The step aside of any restart but the first.


def follow(decision: Decision, model: Model, before: State, state: State, stepped: Array) -> State:
    """`state`, which the iteration from `before` led to, changed as was decided."""
    status, verdict, retreat, restart, doubt, report = decision
    halfway = jax.tree.map(lambda a, b: (a + b) / 2, before.previous, before.iterate)
    iterate = select(retreat, halfway, select(status != NONE, before.iterate, state.iterate))
    state = _to_best(state._replace(iterate=iterate), restart | (verdict != NONE))
    moved = retreat | (restart & ~stepped)
    return state._replace(
        iterate=select(restart, _cold_start(model, state), state.iterate),
        previous=select(restart, state.iterate, state.previous),
        progress=select(restart, state.progress.restarted(), state.progress),
        estimate_multipliers=state.estimate_multipliers | restart,
        doubted=doubt,
        doubts=state.doubts + count(doubt),
        retreats=state.retreats + count(retreat),
        verdict=verdict,
        status=status,
        stats=tally(state.stats, iterations=moved, evaluations=moved),
        report=report,
    )


def _to_best(state: State, wanted: Array) -> State:
    """Back at the best point so far where `wanted`, in the scales that it had."""
    best = state.progress.best
    return state._replace(
        form=state.form.rescaled(select(wanted, best.scales, state.form.scales)),
        iterate=select(wanted, best.iterate, state.iterate),
        stiffness=select(wanted, best.stiffness, state.stiffness),
        restoration=select(wanted, Restoration.off(best.stiffness), state.restoration),
        tentative=state.tentative & ~wanted,
    )


def _cold_start(model: Model, state: State) -> Iterate:
    """A new first iterate, aside of the present one."""
    form, n, last = state.form, model.program.variables, state.iterate
    model, restarts = dataclasses.replace(model, form=form), state.progress.restarts
    length = jnp.where(restarts > 0, FAR_ASIDE, scalar(placement.ASIDE, last.primal))
    x = placement.aside(model, last.primal[:n], restarts, length)
    slacks = placement.inside(last.primal[n:], form.limits[:, n:], scalar(placement.PUSH, x))
    primal = join([x, slacks])
    gaps = jnp.where((primal != last.primal)[None, :], distances(form, primal), last.gaps)
    barrier = jnp.where(form.bounded, scalar(FIRST_BARRIER, x), 0.0)
    return Iterate(primal, gaps, jnp.zeros_like(last.multipliers), barrier / gaps, barrier)
