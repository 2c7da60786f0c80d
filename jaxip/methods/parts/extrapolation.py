"""Follow a long valley in strides that grow, as a pattern search does.

There, Newton's steps stay short for thousands of iterations. So a long solve runs in legs. Each
begins beyond the best point, by a multiple of the way that the last one made. If a leg finds no
better point, the next begins at the best.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.jaxutil.arrays import count, flag
from jaxip.methods.parts.iterate import Iterate, displace
from jaxip.methods.parts.watchdog import LONGEST_LEAP, stride
from jaxip.model.standard import Form

FIRST_LEG, LEG = 90, 15  # In iterations. Newton's method needs several to regain the floor.
GROWTH = 2.0
KEEP = 0.9  # The share of each gap that a move may use.


class Leg(NamedTuple):
    base: Array
    """The best point when it began, in the user's units. NaN for the first."""
    extrapolated: Array
    end: Array
    """The iteration from which the next may begin."""

    @classmethod
    def first(cls, iterate: Iterate) -> "Leg":
        return cls(jnp.full_like(iterate.primal, jnp.nan), flag(False), count(FIRST_LEG))

    def following(self, form: Form, best: Iterate, now: Array) -> tuple["Leg", Iterate, Array]:
        """The next leg, the point at which it begins, and whether the solve should move there."""
        base = best.primal * form.units + form.origin
        move = GROWTH * jnp.where(jnp.isnan(self.base), 0.0, base - self.base) / form.units
        move /= jnp.maximum(1.0, stride(best.primal, move) / LONGEST_LEAP)
        room = jnp.where(form.bounded, KEEP * best.gaps, jnp.inf)
        primal, gaps = displace(form, best, jnp.clip(move, -room[0], room[1]))
        gained, start = jnp.any(move != 0), best._replace(primal=primal, gaps=gaps)
        return Leg(base, gained, now + LEG), start, gained | self.extrapolated
