"""The yardsticks of the stopping test: what counts as a long way and a strong force, here.

Everything is in the scaled problem, where a size that tends to zero falls back on one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxip.jaxutil.arrays import epsilon, join, tiny
from jaxip.linalg.vectors import largest
from jaxip.methods.parts.iterate import Iterate
from jaxip.model.standard import Form, Linearization

CANCELLING = 1e3  # Multipliers that outweigh the objective by more inflate the curvature.
NO_FORCE = 0.5  # Work below this power of the rounding error is judged as if it were that much.


class Sizes(NamedTuple):
    lengths: Array
    """Per variable and row: the distance over which it, or the force on it, changes a lot."""
    forces: Array
    """Per variable and row: a force that matters to it, or to a variable in it."""
    stiffness: Array
    applied: Array
    """Per variable: the part of `forces` that does not rest on the curvature."""
    largest_terms: Array
    """Per variable: the largest of the forces that add up to its net force."""

    @property
    def work(self) -> Array:
        return self.lengths * self.forces

    def of_unknowns(self, values: Array, form: Form) -> Array:
        """Values per variable and row, without those of the equalities, which have no slack."""
        n = self.applied.size
        return join([values[:n], values[n + values.size - form.free.size :]])


def of_variables(x: Array) -> Array:
    return jnp.maximum(jnp.abs(x), 1.0)


def measure(form: Form, local: Linearization, iterate: Iterate, stiffness: Array) -> Sizes:
    """`stiffness` is the force with which the curvature resists a move by each variable's size."""
    jacobian, n = local.jacobian.inner, stiffness.size
    x, free = iterate.primal[:n], form.free[:n]
    size, pull = of_variables(x), jnp.where(free, jnp.abs(local.gradient[:n]), 0.0)
    push = jnp.maximum(
        jacobian.column_sizes(jnp.abs(iterate.multipliers)), jnp.max(iterate.duals[:, :n], axis=0)
    )
    # Multipliers that do more work than the whole objective only cancel each other.
    whole = largest(pull * size)
    applied = jnp.maximum(pull, jnp.minimum(push, whole / size))
    stiffness /= jnp.maximum(1.0, largest(push * size) / (CANCELLING * jnp.maximum(whole, 1.0)))
    # Near zero, a curvature that has grown since the start shows the variable to be tiny.
    elastic = jnp.maximum(stiffness * jnp.abs(x) / size, jnp.minimum(stiffness, 1.0))
    forces = jnp.maximum(applied, elastic)

    # A variable on which nothing acts is judged like the gentlest one in the objective.
    unit = jnp.minimum(1.0, form.scales.objective)
    gentlest = jnp.min(jnp.where(pull > 0, forces * size, jnp.inf))
    least = (
        jnp.maximum(
            jnp.where(jnp.isfinite(gentlest), gentlest, unit), epsilon(x) ** NO_FORCE * unit
        )
        / size
    )
    applied = jnp.where(forces < least, least, applied)
    forces = jnp.maximum(forces, least)
    lengths = size * forces / jnp.maximum(stiffness, forces)

    row_lengths = jnp.maximum(
        jacobian.row_sizes(jnp.where(free, lengths, 0.0)), jnp.abs(local.rows)
    )
    row_forces = 1 / jnp.maximum(jacobian.row_sizes(jnp.where(free, 1 / forces, 0.0)), tiny(x))
    return Sizes(
        join([lengths, jnp.maximum(row_lengths, tiny(x))]),
        join([forces, row_forces]),
        stiffness,
        applied,
        jnp.maximum(pull, push),
    )
