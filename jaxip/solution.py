"""What comes out of a solve."""

import collections
import dataclasses
import math
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxip.jaxutil.arrays import PyTree
from jaxip.report import conflicts, messages, places
from jaxip.status import Fault, Status

UNCOUNTED = -1
# The notes that are one number each, with their type unless it is that of the solve.
SCALARS = dict.fromkeys(["barrier", "objective_scale", "elasticity"]) | dict.fromkeys(
    ["fault", "fault_index", "curve_steps", "trust_region_steps"], np.int32
)
# `retries` and `winner` are these decimal places of `fault`, and so zero in older pickles.
RETRIES, WINNER = 100, 1000


class Multipliers(NamedTuple):
    """Lagrange multipliers, each shaped like its constraint.

    They satisfy `∇f + J_eqᵀ·eq + J_ineqᵀ·ineq − lower + upper = 0`. `lower` and `upper` are not
    negative. `ineq` is positive at its upper limit and negative at its lower one.
    """

    eq: PyTree
    ineq: PyTree
    lower: PyTree
    upper: PyTree


class Pairs(NamedTuple):
    """The three rows that stand for each complementary pair: `a ≥ 0`, `b ≥ 0` and `a · b ≤ 0`."""

    a: PyTree
    b: PyTree
    product: PyTree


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
    """Private: what a `Solution` knows beyond its fields.

    It keeps them as one vector, since each array that a program returns costs microseconds.
    """

    barrier: Any
    objective_scale: Any
    fault: Any
    fault_index: Any
    units: Any = None
    """Of the variables, end to end. Zero stands for unknown."""
    curve_steps: Any = UNCOUNTED
    trust_region_steps: Any = UNCOUNTED
    elasticity: Any = 0.0
    """In restoration, the ratio of each scaled row's violation to its multiplier."""
    misses: Any = None
    """Each row's violation."""
    retries: Any = 0
    """How many other methods were tried."""
    winner: Any = 0
    """Which of those gave the answer, counted from one. Zero stands for none."""

    def pack(self, xp: Any = jnp) -> Array:
        dtype = self.units.dtype
        notes = self._replace(fault=self.fault + (RETRIES * self.retries + WINNER * self.winner))
        numbers = [xp.broadcast_to(getattr(notes, name), self.units.shape[:-1]) for name in SCALARS]
        return xp.concatenate(
            [*(each.astype(dtype)[..., None] for each in numbers), self.units, self.misses], -1
        )

    @classmethod
    def unpack(cls, vector: Any, variables: int) -> "Notes":
        pairs = enumerate(SCALARS.items())
        numbers = {name: vector[..., i].astype(kind or vector.dtype) for i, (name, kind) in pairs}
        code = numbers["fault"]
        numbers.update(
            fault=code % RETRIES, retries=code % WINNER // RETRIES, winner=code // WINNER
        )
        rest = vector[..., len(SCALARS) :]
        return cls(**numbers, units=rest[..., :variables], misses=rest[..., variables:])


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
        pair_multipliers: Those of the rows that stand for `complementary`, signed like `ineq`'s.
        integration_error: For each step of an `OptimalControl` problem that integrates, about how
            far from the plan the true system would end it, as a share of a state's range.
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
    _notes: Array
    pair_multipliers: Pairs | None = None
    integration_error: Array | None = None

    def __getstate__(self) -> dict[str, Any]:
        """With the source lines that its notes refer to."""
        if not (messages.has_value(self._notes) and self._notes.ndim):
            return vars(self)
        notes = Notes.unpack(np.asarray(self._notes), 0)
        numbers = set(notes.fault_index[notes.fault == Fault.KINK].tolist()) & set(places.known)
        return vars(self) | {"places": {number: places.known[number] for number in numbers}}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        fields = dict(fields)
        places.known.update(fields.pop("places", {}))
        vars(self).update(fields)
        if isinstance(notes := fields["_notes"], Notes):  # A pickle of version 0.1.
            units, misses = (
                np.zeros((*np.shape(self.status), self._entries(part)), notes.barrier.dtype)
                for part in (self.multipliers.lower, self._row_multipliers)
            )
            vars(self).update(_notes=notes._replace(units=units, misses=misses).pack(np))

    def _entries(self, tree: PyTree) -> int:
        """Of one instance."""
        axes = np.ndim(self.status)
        return sum(math.prod(np.shape(leaf)[axes:]) for leaf in jax.tree.leaves(tree))

    @property
    def _row_multipliers(self) -> dict[str, PyTree]:
        """In the order of the rows."""
        eq, ineq = self.multipliers[:2]
        return collections.OrderedDict(eq=eq, ineq=ineq, complementary=self.pair_multipliers)

    @property
    def _noted(self) -> Notes:
        return Notes.unpack(self._notes, self._entries(self.multipliers.lower))

    @property
    def _noted_on_host(self) -> Notes:
        return Notes.unpack(np.asarray(self._notes), self._entries(self.multipliers.lower))

    def _conflicts(self, misses: Any = None) -> list[conflicts.Conflict]:
        notes = self._noted_on_host
        notes = notes if misses is None else notes._replace(misses=misses)
        return conflicts.find(self._row_multipliers, *self.multipliers[2:], notes)

    @property
    def curve_steps(self) -> Array:
        """How many steps ended on the gradient-flow curve, and not along the Newton step."""
        return self._noted.curve_steps

    @property
    def trust_region_steps(self) -> Array:
        """How many steps came from a trust region."""
        return self._noted.trust_region_steps

    @property
    def retried(self) -> Array:
        """Whether the default method failed or was slow, so that another had a try."""
        return self._noted.retries > 0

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
            return messages.tally(self.status, np.count_nonzero(self._noted_on_host.retries))
        status, notes = Status(int(self.status)), self._noted_on_host
        outcome = messages.explain(
            status,
            bool(self.second_order),
            messages.Suspect(int(notes.fault), int(notes.fault_index)),
            {"x": self.multipliers.lower, **self._row_multipliers},
            conflicts.describe(self._conflicts()) if status == Status.INFEASIBLE else "",
        )
        return outcome + messages.of_retries(int(notes.retries), int(notes.winner))

    def __repr__(self) -> str:
        shown = (self.status, self.objective, self.stats and self.stats.iterations)
        if not all(messages.has_value(field) for field in shown):
            return f"Solution(status={self.status}, objective={self.objective})"
        if np.ndim(self.status):
            return f"Solution({messages.tally(self.status)})"
        return (
            f"Solution({Status(int(self.status)).name}, objective={float(self.objective):.9g}, "
            f"iterations={int(self.stats.iterations)}, x={messages.abridge(self.x)})"
        )


FIELDS = tuple(field.name for field in dataclasses.fields(Solution))
_KEYS, _children = tuple(map(jax.tree_util.GetAttrKey, FIELDS)), operator.attrgetter(*FIELDS)


def _unflatten(_: Any, children: Iterable[Any]) -> Solution:
    """A frozen dataclass's own `__init__` would take a twentieth of a small jitted solve."""
    solution = object.__new__(Solution)
    solution.__dict__.update(zip(FIELDS, children))  # noqa: B905
    return solution


jax.tree_util.register_pytree_with_keys(
    Solution,
    lambda solution: (tuple(zip(_KEYS, _children(solution), strict=True)), ()),
    _unflatten,
    lambda solution: (_children(solution), ()),
)
# These names are written into programs that `jax.export` serialises, so they must not change.
jax.export.register_pytree_node_serialization(
    Solution,
    serialized_name="jaxip.Solution",
    serialize_auxdata=lambda _: b"",
    deserialize_auxdata=lambda _: (),
)
for _part in Multipliers, Pairs, Residuals, Stats, History:
    jax.export.register_namedtuple_serialization(_part, serialized_name=f"jaxip.{_part.__name__}")
