"""Gondzio's centrality correctors, which lengthen a step that a few bounds cut short.

Each costs one more solve with the same factorisation. It aims at a longer step, and raises the
barrier parameter of every bound whose product of gap and dual would then be too small.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.jaxutil.arrays import select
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
    primal_fraction: Array
    dual_fraction: Array


def corrected(context: Context, kkt: KKT, iterate: Iterate) -> tuple[Iterate, newton.Direction]:
    """The iterate with the raised parameters, and Newton's step for those."""
    bounded = context.model.form.bounded

    def changes(parameters: Array, direction: newton.Direction) -> tuple[Array, Array]:
        of_duals = iterate._replace(barrier=parameters).dual_step(direction.primal)
        return jnp.where(bounded, gap_change(direction.primal), 0), jnp.where(bounded, of_duals, 0)

    def candidate(parameters: Array) -> _Candidate:
        # No later step mends a rough solve's error, and a closed loop can amplify it.
        direction = newton.direction(context, kkt, iterate._replace(barrier=parameters), True)
        pairs = zip((iterate.gaps, iterate.duals), changes(parameters, direction), strict=True)
        primal, dual = (longest_fraction(*pair, barrier.LEAST_KEEP) for pair in pairs)
        return _Candidate(parameters, direction, primal, dual)

    def improved(carry: tuple[_Candidate, Array]) -> tuple[_Candidate, Array]:
        old = carry[0]
        of_gaps, of_duals = changes(old.barrier, old.direction)
        primal, dual = (jnp.minimum(1, GROWTH * fraction + GAIN) for fraction in old[2:])
        products = (iterate.gaps + primal * of_gaps) * (iterate.duals + dual * of_duals)
        lacking = jnp.maximum(LEAST_PRODUCT * iterate.barrier - products, 0)
        new = candidate(old.barrier + jnp.where(bounded, lacking, 0))
        is_longer = sum(new[2:]) > sum(old[2:])
        return select(is_longer, new, old), is_longer & is_short(new)

    def is_short(step: _Candidate) -> Array:
        return jnp.minimum(step.primal_fraction, step.dual_fraction) < LONG_ENOUGH

    plain = candidate(iterate.barrier)
    first = plain, context.active & ~context.stationary & is_short(plain)
    best, _ = repeat(lambda carry: carry[1], improved, first, MOST_CORRECTORS)
    return iterate._replace(barrier=best.barrier), best.direction
