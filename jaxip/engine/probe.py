"""Look for a lower point where derivatives cannot show one: at an inflection, or beside a kink.

Along the flattest direction, the move lengthens until the Lagrangian rises by more than `blur`.
"""

import jax.numpy as jnp
from jax import Array

from jaxip.engine.active_set import sizes
from jaxip.engine.point import ROUNDING, Point
from jaxip.jaxutil.arrays import count, epsilon, scalar, select, tiny
from jaxip.jaxutil.loops import repeat
from jaxip.linalg.kkt import KKT
from jaxip.linalg.vectors import dot, largest
from jaxip.methods.parts.iterate import evaluate

FIRST, SHORTEST = 0.25, 0.5  # Moves relative to the variables' sizes, as powers of ε.
GROWTH, MOST_TRIALS = 8.0, 40
STEEP = 4.0  # A rise this many times the model's shows that the first move was too long.
OFF_ROWS = 100.0  # The penalty on a distance from the rows, times their forces.
FLAT_SIDE, SIDES = 2, 4  # The first two sides are a suspect variable's.


def lower_point(point: Point, kkt: KKT, suspect: Array, blur: Array) -> Array:
    """A move that lowers the Lagrangian by over twice what its quadratic model says, or zero."""
    local, iterate, system, n = point.local, point.iterate, kkt.system, suspect.size
    first, shortest = (scalar(epsilon(blur) ** power, blur) for power in (FIRST, SHORTEST))
    noise = ROUNDING * point.uncertainty * point.form.scales.objective
    size, (flattest, duals) = sizes(iterate.primal[:n]), kkt.flattest()
    unit = 1 / jnp.maximum(largest(flattest / size), tiny(blur))
    room = jnp.where(system.holding, 0.0, jnp.min(point.row_gaps, axis=0))
    slopes = jnp.maximum(point.form.row_slopes(local.jacobian), tiny(blur))
    penalty = OFF_ROWS * jnp.maximum(1.0, largest(iterate.multipliers * slopes))

    def attempt(walk: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        side, length, best, _ = walk  # The last is the move that made the best change.
        signed, flat = jnp.where(side % 2 == 0, length, -length), side >= FLAT_SIDE
        along = jnp.where(flat, signed * unit, 0.0)
        step = jnp.where(suspect & ~flat, signed * size, along * flattest)
        trial = evaluate(point.model, iterate, jnp.pad(step, (0, system.free.size - n)))
        move, rows = trial.primal - iterate.primal, trial.residual - local.residual
        change = trial.objective - local.objective + dot(iterate.multipliers, rows)
        # Off a curved row, a straight move gains what the multipliers' own change takes back.
        off, back = jnp.maximum(jnp.abs(rows) - room, 0.0) / slopes, along * dot(duals, rows)
        change += jnp.where(flat, penalty * dot(off, off) + jnp.maximum(back, 0.0), 0.0)
        foretold = dot(move, point.gradient + system.times(move) / 2)
        # Rounding grows with the move. It cannot turn a short and steep rise into a fall.
        blurred = flat & ((foretold < STEEP * blur) | (length > first))
        doubt = (noise + jnp.where(blurred, blur, 0.0)) * jnp.maximum(length, 1.0) ** 2
        fell = change < jnp.minimum(2 * jnp.minimum(foretold, 0.0) - doubt, best)
        steep = (length == first) & (change > STEEP * jnp.abs(foretold) + doubt)
        goes_on = flat & (steep | (change <= best + doubt)) & (length * shortest < 1)
        length = jnp.where(goes_on, jnp.where(steep, shortest, GROWTH * length), first)
        return side + count(~goes_on), length, *select(fell, (change, move), walk[2:])

    start = FLAT_SIDE * count(~jnp.any(suspect)), first, 0 * first, jnp.zeros_like(iterate.primal)
    return repeat(lambda walk: walk[0] < SIDES, attempt, start, MOST_TRIALS)[-1]
