"""Limited-memory BFGS in the compact form of Byrd, Nocedal and Schnabel (Waltz et al., 3.23)."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxip.jaxutil.arrays import join, scalar, select
from jaxip.linalg.low_rank import LowRank
from jaxip.linalg.vectors import all_finite, dot, norm
from jaxip.model.hessians.base import Hessian, Lagrangian
from jaxip.model.hessians.quasi_newton import damped

SIZE_RANGE = (1e-8, 1e8)


class Memory(NamedTuple):
    steps: Array
    """Unit rows, oldest first. A row is zero until it is used."""
    changes: Array
    size: Array

    def matrix(self) -> LowRank:
        overlaps = self.steps @ self.changes.T
        lower = jnp.tril(overlaps, -1)
        unused = jnp.diag(jnp.all(self.steps == 0, axis=1).astype(lower.dtype))
        middle = jnp.block(
            [
                [self.size * self.steps @ self.steps.T + unused, lower],
                [lower.T, -jnp.diag(jnp.diagonal(overlaps)) - unused],
            ]
        )
        return LowRank.of(self.size, join([self.size * self.steps, self.changes]), -middle)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class LBFGS(Hessian):
    """A positive definite approximation from the last `memory` steps. It holds no n × n matrix."""

    memory: int = 20
    learns: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not isinstance(self.memory, int) or self.memory < 1:
            raise ValueError(f"`memory` must be a positive integer, not {self.memory!r}.")

    def init(self, x: Array) -> Memory:
        none = jnp.zeros((self.memory, x.size), x.dtype)
        return Memory(none, none, scalar(1, x))

    def update(self, memory: Memory, step: Array, change: Array) -> Memory:
        # The update ignores a pair's length, and unit steps keep the middle matrix well scaled.
        step, change = step / norm(step), change / norm(step)
        observed = dot(step, change)
        change = damped(step, change, memory.matrix().times(step))
        size = jnp.clip(jnp.where(observed > 0, observed, dot(step, change)), *SIZE_RANGE)
        steps, changes = (
            join([memory.steps[1:], step[None]]),
            join([memory.changes[1:], change[None]]),
        )
        usable = all_finite(step, change) & (dot(step, change) > 0)
        return select(usable, Memory(steps, changes, size), memory)

    def operator(self, lagrangian: Lagrangian, memory: Memory) -> LowRank:
        matrix, weight = memory.matrix(), lagrangian.objective_weight
        return matrix._replace(size=weight * matrix.size, vectors=weight * matrix.vectors)
