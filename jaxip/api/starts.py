"""A start as the user gives it, and as the engine takes it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxip.engine.outcome import Answer, Outcome
from jaxip.engine.start import Start, Warm
from jaxip.linalg.vectors import all_finite
from jaxip.model import flat, inputs
from jaxip.model.program import Program
from jaxip.solution import History, Notes, Residuals, Solution, Stats
from jaxip.status import Status

UNUSED: dict[str, Any] = dict.fromkeys(
    ["x", "objective", "second_order", "regular", "residuals", "stats", "history"]
    + ["integration_error"]
)


def flattened(x: Sequence[Any], earlier: Solution | None) -> Start:
    point = flat.flatten(x, inputs.precision(x))
    if earlier is None:
        return Start(point)
    multipliers = flat.flatten(earlier._row_multipliers, point.dtype)
    duals = jnp.stack([flat.flatten(side, point.dtype) for side in earlier.multipliers[2:]])
    notes = Notes.unpack(jnp.asarray(earlier._notes, point.dtype), duals.shape[1])
    barrier, scale = notes.barrier, notes.objective_scale
    # After any other failure, the multipliers belong to no nearby solution.
    usable = (earlier.status <= Status.MAX_ITERATIONS) | (earlier.status == Status.MAX_TIME)
    usable &= all_finite(multipliers, duals, barrier, scale) & (scale > 0)
    return Start(point, Warm(usable, multipliers, duals, barrier, scale, notes.units))


def trimmed(earlier: Solution | None) -> Solution | None:
    """Only what a warm start reads, since each array that a program takes costs microseconds."""
    return earlier and dataclasses.replace(earlier, **UNUSED)


def blank(program: Program, recorded: bool = False) -> Solution:
    """A solution of zeros in NumPy, from which a solve starts cold. It has no scale."""
    n, rows = program.variables, program.equalities + program.inequalities

    def zeros(*shape: int) -> Any:
        return np.zeros(shape, program.dtype)

    zero, no, none = zeros(), zeros().astype(bool), zeros().astype(np.int32)
    unknowns, error = n + program.inequalities, program.integration_error
    return Outcome(
        Answer(zeros(unknowns), zero, zeros(rows), zeros(2, unknowns)),
        None,
        none + np.int32(Status.MAX_ITERATIONS),
        no,
        no,
        Residuals(zero, zero, zero),
        Stats(none, none, none, none),
        History._make([zeros(0, n)] * len(History._fields)) if recorded else None,
        Notes(zero, zero, none, none, zeros(n), none, none, zero, zeros(rows)).pack(np),
        zeros(*error.jaxpr.out_avals[0].shape) if error else None,
    ).solution(program)


def in_own_precision(x: list[Any]) -> list[Any]:
    """Eager leaves with the types of an answer, so that a start from that compiles nothing."""
    arrays = jax.tree.leaves(x)
    kinds = {(getattr(a, "dtype", None), getattr(a, "weak_type", False)) for a in arrays}
    if kinds in ({(np.dtype(np.float64), False)}, {(np.dtype(np.float32), False)}):
        return x
    dtype = inputs.precision(arrays)
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), x)


def check_is_one(earlier: Solution | None) -> None:
    if earlier is not None and jnp.ndim(earlier.status):
        raise ValueError("`x0` is a batch of solutions. Pass it to `solve_batch` with its axis.")


def check(earlier: Solution | None, program: Program) -> None:
    if earlier is None:
        return
    check_is_one(earlier)
    eq, *others = earlier._row_multipliers.values()
    rows = [flat.size(eq), flat.size(others)]
    if rows != [program.equalities, program.inequalities]:
        raise ValueError(
            f"`x0` solves a problem with {rows[0]} equalities and {rows[1]} inequalities, but this "
            f"one has {program.equalities} and {program.inequalities}. Start from `x0.x`."
        )
