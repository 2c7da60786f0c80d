"""Gondzio's centrality correctors, which lengthen a step that a few bounds cut short.

Each costs one more solve with the same factorisation. It aims at a longer step, and raises the
barrier parameter of every bound whose product of gap and dual would then be too small.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.jaxutil.arrays import flag, scalar, select
from jaxip.jaxutil.loops import repeat
from jaxip.linalg.kkt import KKT
from jaxip.methods.parts import barrier, newton
from jaxip.methods.parts.iterate import Iterate, gap_change, longest_fraction
from jaxip.methods.protocol import Context

MOST_CORRECTORS = 2
LONG_ENOUGH = 0.9  # A fraction of the step that needs no corrector.
GROWTH, GAIN = 1.5, 0.3  # From the fraction α, a corrector aims at GROWTH · α + GAIN.
LEAST_PRODUCT = 0.1  # As a share of the barrier parameter.


class _Candidate(NamedTuple):
    barrier: Array
    direction: newton.Direction
    lengths: Array
    """The sum of the primal and the dual fraction that the bounds allow."""


def corrected(context: Context, kkt: KKT, iterate: Iterate) -> tuple[Iterate, newton.Direction]:
    """The iterate with the raised parameters, and Newton's step for those."""
    bounded, may_correct = context.model.form.bounded, context.active & ~context.stationary

    def attempt(carry: tuple[_Candidate, Array, Array]) -> tuple[_Candidate, Array, Array]:
        best, parameters, _ = carry
        centred = iterate._replace(barrier=parameters)
        # No later step of a tick mends a rough solve's error, and a closed loop can amplify it.
        direction = newton.direction(context, kkt, centred, context.real_time)
        of_gaps = jnp.where(bounded, gap_change(direction.primal), 0)
        of_duals = jnp.where(bounded, centred.dual_step(direction.primal), 0)
        primal = longest_fraction(iterate.gaps, of_gaps, barrier.LEAST_KEEP)
        dual = longest_fraction(iterate.duals, of_duals, barrier.LEAST_KEEP)
        is_best = (best.lengths < 0) | (primal + dual > best.lengths)
        again = may_correct & is_best & (jnp.minimum(primal, dual) < LONG_ENOUGH)
        best = select(is_best, _Candidate(parameters, direction, primal + dual), best)

        primal, dual = (jnp.minimum(1, GROWTH * fraction + GAIN) for fraction in (primal, dual))
        products = (iterate.gaps + primal * of_gaps) * (iterate.duals + dual * of_duals)
        lacking = jnp.maximum(LEAST_PRODUCT * iterate.barrier - products, 0)
        return best, parameters + jnp.where(bounded, lacking, 0), again

    # The plain step is the loop's first trip, so that it compiles only once.
    still = newton.Direction(*map(jnp.zeros_like, (iterate.primal, iterate.multipliers)))
    first = (
        _Candidate(iterate.barrier, still, scalar(-1, still.primal)),
        iterate.barrier,
        flag(True),
    )
    best = repeat(lambda carry: carry[2], attempt, first, 1 + MOST_CORRECTORS)[0]
    return iterate._replace(barrier=best.barrier), best.direction
