"""Dense quasi-Newton updates (Waltz et al., section 3.8; Akrotirianakis and Rustem, section 5)."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxip.jaxutil.arrays import flag, select
from jaxip.linalg.operators import DenseMatrix, Operator
from jaxip.linalg.vectors import all_finite, dot, norm
from jaxip.model.hessians.base import Hessian, Lagrangian

DAMPING = 0.2
SR1_SKIP = 1e-8
FIRST_SIZE = (1e-4, 1e8)  # The range of the identity's multiple that the first step may choose.


def damped(step: Array, change: Array, predicted: Array) -> Array:
    """Powell's mix of the observed and the predicted change, whose curvature is positive."""
    observed, expected = dot(step, change), dot(step, predicted)
    share = jnp.where(
        observed >= DAMPING * expected, 1.0, (1 - DAMPING) * expected / (expected - observed)
    )
    return share * change + (1 - share) * predicted


class Memory(NamedTuple):
    matrix: Array
    fresh: Array


class DenseUpdate(Hessian):
    """An n × n approximation that starts as the identity."""

    learns: ClassVar[bool] = True
    least_sizing: ClassVar[float] = 1.0
    """How far to scale the whole matrix down when a step finds less curvature than it holds."""

    def correction(self, step: Array, change: Array, predicted: Array) -> Array:
        raise NotImplementedError

    def init(self, x: Array) -> Memory:
        return Memory(jnp.eye(x.size, dtype=x.dtype), flag(True))

    def update(self, memory: Memory, step: Array, change: Array) -> Memory:
        ratio = dot(step, change) / dot(step, DenseMatrix(memory.matrix).times(step))
        sizing = jnp.where(
            memory.fresh, jnp.clip(ratio, *FIRST_SIZE), jnp.clip(ratio, self.least_sizing, 1)
        )
        matrix = jnp.where(ratio > 0, sizing, 1.0) * memory.matrix
        matrix += self.correction(step, change, DenseMatrix(matrix).times(step))
        return select(all_finite(matrix), Memory(matrix, flag(False)), memory)

    def operator(self, lagrangian: Lagrangian, memory: Memory) -> Operator:
        return DenseMatrix(lagrangian.objective_weight * memory.matrix)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class BFGS(DenseUpdate):
    """A positive definite n × n approximation, by the BFGS update with Powell's damping."""

    # By itself, the update is slow to forget curvature that was too large.
    least_sizing: ClassVar[float] = 0.01

    def correction(self, step: Array, change: Array, predicted: Array) -> Array:
        change = damped(step, change, predicted)
        gained = jnp.outer(change, change) / dot(step, change)
        return gained - jnp.outer(predicted, predicted) / dot(step, predicted)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class SR1(DenseUpdate):
    """An n × n approximation that may be indefinite, by the symmetric rank-one update."""

    def correction(self, step: Array, change: Array, predicted: Array) -> Array:
        miss = change - predicted
        reliable = jnp.abs(dot(step, miss)) > SR1_SKIP * norm(step) * norm(miss)
        return jnp.where(reliable, jnp.outer(miss, miss) / dot(step, miss), 0.0)
