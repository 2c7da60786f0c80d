"""Move a control problem's solution on by its first step."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxip.frontends import schemes
from jaxip.frontends.trajectory import Trajectory, extended
from jaxip.jaxutil.arrays import PyTree
from jaxip.model import flat
from jaxip.solution import Multipliers, Solution


class _Later(NamedTuple):
    """For an array with a row per step, or per end of a step, the rows that are one step later."""

    steps: Callable[[Array], Array]
    nodes: Callable[[Array], Array]


@functools.partial(jax.jit, static_argnames=("has_initial", "has_previous"))
def shift(solution: Solution, has_initial: bool, has_previous: bool) -> Solution:
    """`solution` without its first step, and with its last one repeated."""
    if jnp.ndim(solution.status):
        return jax.vmap(lambda each: shift(each, has_initial, has_previous))(solution)
    grid = solution.x.grid
    later = _Later(_next_rows, _next_rows) if grid is None else _nearest_rows(grid)

    def along_path(rows: Array) -> Array:
        # The first and the last row each leave some entries out, which are zero here.
        moved = later.nodes(jnp.append(rows[:-1], jnp.maximum(rows[-2:-1], rows[-1:]), 0))
        first = jnp.minimum(moved[:1], rows[:1]) if has_initial else moved[:1]
        return jnp.concatenate([first, moved[1:-1], rows[-1:]])

    def along_rates(rows: Array) -> Array:
        return later.steps(rows) if has_previous else later.steps(rows).at[0].set(0)

    def on(plan: Trajectory, of_violations: Callable[[Array], Array] = along_path) -> Trajectory:
        controls, collocation = jax.tree.map(later.steps, (plan.controls, plan.collocation))
        moved = plan._replace(
            states=jax.tree.map(later.nodes, plan.states),
            controls=controls,
            collocation=collocation,
        )
        return extended(moved, violations=_moved(plan.violations, path=of_violations))

    eq, ineq, lower, upper = solution.multipliers
    multipliers = Multipliers(
        _moved(eq, dynamics=later.steps),
        _moved(ineq, path=along_path, rate=along_rates),
        # A violation's multiplier is its price less that of its row.
        on(lower, lambda rows: -along_path(-rows)),
        on(upper),
    )
    notes = solution._noted
    units = flat.flatten(on(flat.unflatten(notes.units, lower)), notes.units.dtype)
    return dataclasses.replace(
        solution,
        x=on(solution.x)._replace(**_later_states(solution.x)),
        multipliers=multipliers,
        integration_error=jax.tree.map(later.steps, solution.integration_error),
        _notes=notes._replace(units=units).pack(),
    )


def _moved(parts: dict[str, PyTree] | None, **moves: Callable[[Array], Array]) -> PyTree:
    """The parts that have no move belong to one end of the plan, and stay."""
    return parts and {
        name: jax.tree.map(moves[name], part) if name in moves else part
        for name, part in parts.items()
    }


def _next_rows(rows: Array) -> Array:
    return jnp.concatenate([rows[1:], rows[-1:]])


def _nearest_rows(grid: Array) -> _Later:
    middles = (grid[:-1] + grid[1:]) / 2
    steps, nodes = _interval(grid[1:-1], middles + grid[1]), _interval(middles, grid + grid[1])
    return _Later(lambda rows: rows[steps], lambda rows: rows[nodes])


def _later_states(plan: Trajectory) -> dict[str, PyTree]:
    """On uneven steps they are interpolated linearly."""
    grid = plan.grid

    def at(times: Array, rows: Array) -> Array:
        ends = jnp.append(grid, 2 - grid[-2])
        rows, steps = jnp.append(rows, _onward(rows)[None], 0), _interval(grid[1:], times)
        shares = jnp.minimum((times - ends[steps]) / jnp.diff(ends)[steps], 1)
        shares = shares.reshape(times.shape + (1,) * (rows.ndim - 1))
        return rows[steps] + shares * (rows[steps + 1] - rows[steps])

    def nodes(rows: Array) -> Array:
        if grid is None:
            return jnp.append(rows[1:], _onward(rows)[None], 0)
        return at(grid + grid[1], rows)

    def within(points: Array, rows: Array) -> Array:
        if grid is None:
            return jnp.append(points[1:], points[-1:] + (_onward(rows) - rows[-1])[None, None], 0)
        substeps = (points.shape[1] + 1) // schemes.POINTS
        shares = (np.arange(substeps)[:, None] + schemes.RADAU_NODES).ravel()[None, :-1] / substeps
        offsets = jnp.diff(grid)[:, None] * shares.astype(grid.dtype)
        return at(grid[1] + grid[:-1, None] + offsets, rows)

    found = {"states": jax.tree.map(nodes, plan.states)}
    if plan.collocation is not None:
        found["collocation"] = jax.tree.map(within, plan.collocation, plan.states)
    return found


def _onward(states: Array) -> Array:
    """The state after the last step's change is repeated.

    An entry that has had one sign throughout does not lose it, since it may be under a root.
    """
    onward = 2 * states[-1] - states[-2]
    return jnp.where(jnp.all(states * onward[None] <= 0, axis=0), states[-1], onward)


def _interval(edges: Array, times: Array) -> Array:
    """How many of the rising `edges` each time has reached."""
    return jnp.searchsorted(edges, times, side="right", method="compare_all")
