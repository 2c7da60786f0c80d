"""Whether a solve has ended on a kink, and which operations make it.

Four points on a short line through x show it. The Lagrangian or its gradient changes far more
between the inner two than on either side of them, and some switch takes another branch.
A solve may also hop to and fro over a kink, and end on neither side's edge.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxip.jaxutil import switches
from jaxip.jaxutil.arrays import epsilon, join
from jaxip.model import derivatives
from jaxip.model.program import Parameters, Program, Traced
from jaxip.status import Status

FEWEST_ITERATIONS = 20  # A solve that is stopped sooner has not been caught by anything yet.
TRAIL, SETTLING = 100, 40  # Steps in which to watch for hops, of which the first do not count.
FEWEST_HOPS = 4
DISTANCES = 1e-9, 1e-7, 1e-5, 1e-3  # In the variables' units.
DIRECTIONS = 2
PLACES = -2.0, -1.0, 1.0, 2.0
SHORTEST = 8.0  # In rounding errors of x.
MARGIN = 1e-3  # Of the distance, from a bound. A kink on a bound is never crossed.
JUMP = 10.0  # Times the change on both sides.
LEAST_JUMP = 0.4  # Beside the terms that jump, as a power of the rounding error.


def are_possible(program: Program) -> bool:
    return switches.are_in([*program.objective.jaxpr.eqns, *program.rows.jaxpr.eqns])


def is_suspect(status: Any, iterations: Any) -> Any:
    slow = (status == int(Status.MAX_ITERATIONS)) & (iterations >= FEWEST_ITERATIONS)
    return slow | (status == int(Status.STALLED)) | (status == int(Status.INFEASIBLE))


def near(
    program: Program, parameters: Parameters, x: Array, multipliers: Array, units: Array
) -> dict[str, Array]:
    """For each operation and its line, whether it switches at the nearest kink."""
    lower, upper = program.limits(parameters)[:, : x.size]
    parts = (program.objective, jnp.ones((), x.dtype)), (program.rows, multipliers)

    def lagrangian(x: Array) -> tuple[Array, Array]:
        """Its value and its gradient in the variables' units, and the sizes of their terms."""
        terms = []
        for part, weights in parts:
            at = jax.tree_util.Partial(part, parameters)
            value, gradient = derivatives.gradient(at, x, weights, part.mode)
            terms.append(join([jnp.sum(value * weights)[None], gradient * units]))
        return terms[0] + terms[1], jnp.abs(terms[0]) + jnp.abs(terms[1])

    def look(step: Array) -> tuple[Array, switches.Marks]:
        margin = jnp.minimum(MARGIN * jnp.abs(step), (upper - lower) / 2)

        def probe(place: Array) -> Any:
            point = jnp.clip(x + place * step, lower + margin, upper - margin)
            return lagrangian(point), _marks(program, parameters, point)

        (values, sizes), marks = lax.map(probe, jnp.asarray(PLACES, x.dtype))
        before, across, after = jnp.abs(jnp.diff(values, axis=0))
        least = epsilon(x) ** LEAST_JUMP * jnp.max(sizes, axis=0)
        flips = {label: mark[1] != mark[2] for label, mark in marks.items()}
        jumps = jnp.any(across > JUMP * (before + after) + least)
        return jumps & jnp.any(jnp.array([False, *flips.values()])), flips

    draws = np.random.default_rng(0).uniform(-0.5, 0.5, (DIRECTIONS, x.size))
    ways = jnp.asarray(draws + np.copysign(0.5, draws), x.dtype)
    lengths = [jnp.maximum(each * units, SHORTEST * epsilon(x) * jnp.abs(x)) for each in DISTANCES]
    found, flips = lax.map(look, join([ways * length[None] for length in lengths]))
    return {label: jnp.any(found) & flip[jnp.argmax(found)] for label, flip in flips.items()}


def crossings(program: Program, parameters: Parameters, trail: Array) -> tuple[Array, Array]:
    """For each switch, whether these iterates keep hopping over it, and where they last did."""

    def marks(x: Array) -> Array:
        return jnp.array(list(_marks(program, parameters, x).values()), np.uint32)

    def bisect(switch: Array) -> Array:
        last = len(hops) - 1 - jnp.argmax(hops[::-1, switch])

        def halved(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            same = marks(middle)[switch] == seen[last, switch]
            return jnp.where(same, middle, ends[0]), jnp.where(same, ends[1], middle)

        halvings = jnp.where(often[switch], np.finfo(trail.dtype).nmant, 0)
        return lax.fori_loop(0, halvings, halved, (trail[last], trail[last + 1]))[0]

    seen = lax.map(marks, trail)
    hops = seen[1:] != seen[:-1]
    often = jnp.count_nonzero(hops, axis=0) >= FEWEST_HOPS
    return often, lax.map(bisect, jnp.arange(often.size)) if often.size else trail[:0]


def _marks(program: Program, parameters: Parameters, x: Array) -> switches.Marks:
    def both(x: Array) -> list[Array]:
        parts = program.objective, program.rows
        return [jax.core.eval_jaxpr(*_operands(part, parameters, x))[0] for part in parts]

    return switches.marks(jax.make_jaxpr(both)(x), [x])


def _operands(part: Traced, parameters: Parameters, x: Array) -> tuple[Any, ...]:
    """Calling `part` would inline it, and its equations would lose their lines."""
    constants = dict(enumerate(part.jaxpr.consts))
    constants |= {position: parameters[number] for position, number in part.captured.items()}
    return part.jaxpr.jaxpr, list(constants.values()), x, *parameters[: part.arguments]
