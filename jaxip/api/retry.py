"""A second try, by other methods, for the instances on which the default one fails.

All of this runs on the host, in NumPy. A result is an `Outcome` or a `Solution`, and leads with an
axis of instances.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxip.api.options import Choices
from jaxip.engine.outcome import Outcome
from jaxip.engine.settings import Settings
from jaxip.engine.stopping import MAX_RESTARTS
from jaxip.methods.curvilinear import Curvilinear
from jaxip.methods.protocol import Method
from jaxip.methods.trust_region import TrustRegion
from jaxip.solution import History, Notes, Solution, Stats
from jaxip.status import Status

R = TypeVar("R", Outcome, Solution)
# Solves the instances at these rows within so many steps each: by that method from their starts,
# or else by the default one from these results. It gives `None` if the caller wants no more.
Attempt = Callable[[np.ndarray, np.ndarray, Any], Any]

# Each may take one of so many parts of the steps that are left.
OTHER_METHODS: tuple[tuple[Method, int], ...] = (Curvilinear(), 3), (TrustRegion(), 1)
FEWEST_STEPS = 100  # With fewer left, no try begins.
FEWEST_SECONDS = 5.0  # Whoever has less cannot wait for a compilation.
LEAST_SHARED = 1000  # A smaller `max_iter` is all the default method's.
# What a default method that is still under way leaves to the others: this share, or so many steps.
RESERVED_SHARE, MOST_RESERVED = 0.2, 900
FEASIBLE, INFEASIBLE = 1e2, 1e4  # Violations, as multiples of the tolerance.
CLEARLY = 1e-3  # A relative difference between objectives.


def in_time(choices: Choices, max_time: float | None) -> Choices:
    hurried = max_time is not None and max_time < FEWEST_SECONDS
    return dataclasses.replace(choices, retries=False) if hurried else choices


def first_steps(max_iter: Any, xp: Any) -> Any:
    """How many the default method may take before the others get their turn."""
    reserved = xp.minimum(xp.round(RESERVED_SHARE * max_iter), MOST_RESERVED)
    return xp.where(max_iter >= LEAST_SHARED, max_iter - reserved, max_iter)


def is_due(status: Any, iterations: Any, max_iter: Any) -> Any:
    """No method mends a start that is not finite. Stepping aside from one counts as iterations."""
    failed = (status == int(Status.NON_FINITE)) & (iterations > MAX_RESTARTS)
    for each in Status.MAX_ITERATIONS, Status.INFEASIBLE, Status.STALLED:
        failed |= status == int(each)
    return failed & (iterations.astype(max_iter.dtype) + FEWEST_STEPS <= max_iter)


def retried(first: R, attempt: Attempt, settings: Settings) -> R:
    """`first`, after the other tries."""
    tol = settings.tol if settings.feasibility_tol is None else settings.feasibility_tol
    max_iter, tol = (np.broadcast_to(a, first.status.shape) for a in (settings.max_iter, tol))
    result = jax.tree.map(np.array, first)
    cut_off = first.status == Status.MAX_ITERATIONS

    def left() -> np.ndarray:
        return max_iter - result.stats.iterations.astype(max_iter.dtype)

    def record(rows: np.ndarray, later: R | None, number: int) -> None:
        if later is None:
            return
        earlier = _rows(result, rows)
        if number:
            wins = _is_plainly_better(later, earlier, tol[rows])
        else:
            wins = ~_is_plainly_better(earlier, later, tol[rows])
        merged = _merged(earlier, later, wins, number)
        for table, new in zip(*map(jax.tree.leaves, (result, merged)), strict=True):
            table[rows] = new

    for number, (method, parts) in enumerate(OTHER_METHODS, 1):
        rows = np.flatnonzero(is_due(result.status, result.stats.iterations, max_iter))
        if rows.size:
            steps = np.maximum(FEWEST_STEPS, left() // parts)
            record(rows, attempt(rows, steps[rows], method), number)
    # What they left over goes back to a default method that was cut off.
    rows = np.flatnonzero(cut_off & (result.status > Status.ACCEPTABLE) & (left() > 0))
    if rows.size:
        record(rows, attempt(rows, left()[rows], _rows(first, rows)), 0)
    return result


def _is_plainly_better(one: R, other: R, tol: np.ndarray) -> np.ndarray:
    """It is a solution. Or it is feasible, and the other is far from that or clearly higher.

    A solution that is not regular, and lies far above a feasible point, is taken for a plateau.
    One that may be a saddle need only lie clearly above.
    """
    low, high = _objective(one), _objective(other)
    feasible = (one.residuals.feasibility <= FEASIBLE * tol) & np.isfinite(low)
    compares = other.residuals.feasibility <= FEASIBLE * tol
    with np.errstate(all="ignore"):
        lower = compares & (high - low > CLEARLY * np.abs(high))
        margin = np.maximum(np.where(one.second_order, 1, CLEARLY) * np.abs(high), tol)
        plateau = compares & ~one.regular & (low - high > margin)
    solved = (one.status <= Status.ACCEPTABLE) & ~plateau
    gains = feasible & (lower | (other.residuals.feasibility > INFEASIBLE * tol))
    return (other.status > Status.ACCEPTABLE) & (solved | gains)


def _merged(earlier: R, later: R, wins: np.ndarray, number: int) -> R:
    """The later answer where it `wins`, and the work of both."""

    def choose(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        return np.where(wins.reshape(-1, *[1] * (old.ndim - 1)), new, old)

    chosen = jax.tree.map(choose, earlier, later)
    old, new, notes = map(_notes, (earlier, later, chosen))
    notes = notes._replace(
        curve_steps=old.curve_steps + new.curve_steps,
        trust_region_steps=old.trust_region_steps + new.trust_region_steps,
        retries=np.maximum(old.retries, number),
        winner=np.where(wins, number, old.winner),
    )
    stats = Stats._make(map(np.add, earlier.stats, later.stats))
    return with_notes(chosen, notes, stats=stats, history=_joined(earlier, later))


def _joined(earlier: R, later: R) -> History | None:
    """The lines of the later try's steps follow those of the earlier one's."""

    def join(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        lines = np.arange(old.shape[1])[None] - earlier.stats.iterations[:, None]
        moved = new[np.arange(len(old))[:, None], np.maximum(lines, 0)]
        return np.where((lines > 0).reshape(*lines.shape, *[1] * (old.ndim - 2)), moved, old)

    return jax.tree.map(join, earlier.history, later.history)


def _notes(result: R) -> Notes:
    """Only their scalars are told apart."""
    return Notes.unpack(result.notes if isinstance(result, Outcome) else result._notes, 0)


def with_notes(result: R, notes: Notes, **more: Any) -> R:
    if isinstance(result, Outcome):
        return result._replace(notes=notes.pack(np), **more)
    return dataclasses.replace(result, _notes=notes.pack(np), **more)


def _objective(result: R) -> Any:
    return result.answer.objective if isinstance(result, Outcome) else result.objective


def _rows(result: R, rows: np.ndarray) -> R:
    return jax.tree.map(lambda leaf: leaf[rows], result)
