"""Feed a quasi-Newton Hessian with each step, and the change that it made in the gradient."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.jaxutil.arrays import flag, select
from jaxip.model.hessians.base import Hessian
from jaxip.model.standard import Linearization


class Pending(NamedTuple):
    """The point before a step, and the Lagrangian's gradient there with the new multipliers."""

    x: Array
    gradient: Array
    valid: Array


class Secants(NamedTuple):
    memory: Any
    pending: Pending | None
    """`None` for a Hessian that does not learn."""

    @classmethod
    def none(cls, hessian: Hessian, x: Array) -> "Secants":
        return cls(hessian.init(x), Pending(x, x, flag(False)) if hessian.learns else None)

    @property
    def learns(self) -> bool:
        return self.pending is not None

    def expect(self, local: Linearization, x: Array, multipliers: Array, valid: Array) -> "Secants":
        """Before a step from `x` to a point with these `multipliers`."""
        if self.pending is None:
            return self
        gradient = local.lagrangian_gradient(multipliers)[: x.size]
        return self._replace(pending=Pending(x, gradient, valid))

    def learn(self, hessian: Hessian, x: Array, gradient: Array, free: Array) -> "Secants":
        """From the Lagrangian's `gradient` at `x`, where that step ended. Slacks are ignored."""
        if self.pending is None:
            return self
        before, slope, valid = self.pending
        change = jnp.where(free[: before.size], gradient[: before.size] - slope, 0.0)
        memory = hessian.update(self.memory, x[: before.size] - before, change)
        return Secants(select(valid, memory, self.memory), self.pending._replace(valid=flag(False)))
