"""What comes out of a solve."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxip.report import messages
from jaxip.status import Status
from jaxip.tracing.arrays import PyTree


class Multipliers(NamedTuple):
    """Lagrange multipliers, each shaped like its constraint.

    They satisfy `∇f + J_eqᵀ·eq + J_ineqᵀ·ineq − lower + upper = 0`. `lower` and `upper` are not
    negative. `ineq` is positive at its upper limit and negative at its lower one.
    """

    eq: PyTree
    ineq: PyTree
    lower: PyTree
    upper: PyTree


class Residuals(NamedTuple):
    """The largest error in each optimality condition, in the problem's own units."""

    feasibility: Array
    stationarity: Array
    complementarity: Array


class Stats(NamedTuple):
    """Counts of the work done, restoration included."""

    iterations: Array
    factorizations: Array
    evaluations: Array
    negative_curvature_steps: Array


class History(NamedTuple):
    """One entry per iteration, from the start at index 0 to `stats.iterations`.

    Each array has `max_iter + 1` entries. Those after the last iteration are NaN, false or zero.
    Under `jax_debug_nans`, zero takes the place of NaN.
    The fields from `step_size` on describe the step that led to the point.
    """

    x: PyTree
    objective: Array
    feasibility: Array
    stationarity: Array
    complementarity: Array
    barrier: Array
    """The largest barrier parameter, in the objective's units."""
    restoration: Array
    """Whether the solve was minimising the violation alone."""
    step_size: Array
    """The largest change in a variable."""
    step_fraction: Array
    """The share of the intended step that was taken."""
    shift: Array
    """What was added to the scaled Hessian's diagonal to make the step's model convex."""
    negative_curvature: Array
    evaluations: Array


class Notes(NamedTuple):
    """Private: what a warm start and a message need beyond the public fields."""

    barrier: Array
    objective_scale: Array
    fault: Array
    fault_index: Array
    units: Array | None = None
    """Of the variables, end to end."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Solution:
    """The result of a solve. It is a pytree, and a batch has a leading axis on every leaf.

    Attributes:
        x: The point, shaped like `x0`. After a failure, the best finite point found.
        objective: The objective's value at `x`.
        multipliers: The Lagrange multipliers.
        status: Compares with `Status`.
        second_order: The curvature was checked at `x`, and none is negative along the active
            constraints.
        regular: The solution is differentiable here: no constraint is weakly active, and the
            optimality conditions are not singular.
        residuals: The errors in the optimality conditions.
        stats: Counts of the work done.
        history: Arrays per iteration if asked for, else `None`.
    """

    x: PyTree
    objective: Array
    multipliers: Multipliers
    status: Array
    second_order: Array
    regular: Array
    residuals: Residuals
    stats: Stats
    history: History | None
    _notes: Notes

    def __setstate__(self, fields: dict[str, Any]) -> None:
        notes = fields["_notes"]
        if notes.units is None:  # A pickle of version 0.1. Zero stands for unknown.
            entries = sum(np.size(leaf) for leaf in jax.tree.leaves(fields["multipliers"].lower))
            shape = (*np.shape(notes.barrier), entries // max(1, np.size(notes.barrier)))
            notes = notes._replace(units=np.zeros(shape, notes.barrier.dtype))
        vars(self).update(fields, _notes=notes)

    @property
    def success(self) -> Array:
        """Whether the status is `SUCCESS` or `ACCEPTABLE`."""
        return self.status <= int(Status.ACCEPTABLE)

    @property
    def message(self) -> str:
        """What happened and what to try. For a batch, a count per status."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError("`message` needs values: read it outside jit, or use `status`.")
        if np.ndim(self.status):
            return messages.tally(self.status)
        return messages.explain(
            Status(int(self.status)),
            bool(self.second_order),
            messages.Suspect(int(self._notes.fault), int(self._notes.fault_index)),
            {"x": self.multipliers.lower, "eq": self.multipliers.eq, "ineq": self.multipliers.ineq},
        )

    def __repr__(self) -> str:
        shown = (self.status, self.objective, self.stats and self.stats.iterations)
        if not all(messages.has_value(field) for field in shown):
            return f"Solution(status={self.status}, objective={self.objective})"
        if np.ndim(self.status):
            return f"Solution({self.message})"
        return (
            f"Solution({Status(int(self.status)).name}, objective={float(self.objective):.9g}, "
            f"iterations={int(self.stats.iterations)}, x={messages.abridge(self.x)})"
        )
