"""Feed a quasi-Newton Hessian with each step, and the change that it made in the gradient."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.jaxutil.arrays import flag, select
from jaxip.methods.parts.iterate import Iterate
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

    def expect(
        self, local: Linearization, before: Iterate, after: Iterate, valid: Array
    ) -> "Secants":
        if self.pending is None:
            return self
        n = self.pending.x.size
        gradient = local.lagrangian_gradient(after.multipliers)
        return self._replace(pending=Pending(before.primal[:n], gradient[:n], valid))

    def learn(
        self, hessian: Hessian, local: Linearization, iterate: Iterate, free: Array
    ) -> "Secants":
        if self.pending is None:
            return self
        x, gradient, valid = self.pending
        change = local.lagrangian_gradient(iterate.multipliers)[: x.size] - gradient
        step = iterate.primal[: x.size] - x
        memory = hessian.update(self.memory, step, jnp.where(free[: x.size], change, 0.0))
        return Secants(select(valid, memory, self.memory), self.pending._replace(valid=flag(False)))
