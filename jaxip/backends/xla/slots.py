"""Run many instances through a few slots, which stay in the cache and never wait for stragglers."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxip.backends.xla.executors import Executor, Round
from jaxip.jaxutil.arrays import count
from jaxip.jaxutil.host import on_host
from jaxip.jaxutil.loops import while_loop
from jaxip.jaxutil.routine import Extras, Grid

REPORTS = 100  # A call to the host costs as much as several small solves.
REFILL = 0.25  # Slots are refilled once no more than this share of them is running.


class Pool(NamedTuple):
    started: Array
    occupants: Array
    """The instance in each slot."""
    busy: Array
    states: Any
    results: Sequence[Array]

    @property
    def finished(self) -> Array:
        return self.started - count(jnp.sum(self.busy))


def run(executor: Executor, grid: Grid, inputs: Sequence[Array], extras: Extras) -> list[Array]:
    """The routine's outputs for every instance, with the grid's axes first."""
    total, width, batched = grid.total, executor.width, [any(axes) for axes in grid.axes]
    wanted = total if extras.wanted is None else extras.wanted

    def play_round(pool: Pool) -> Pool:
        _tell(extras, pool.started == 0, pool)
        newcomers = pool.started + jnp.cumsum(~pool.busy, dtype=jnp.int32) - 1
        entering = ~pool.busy & (newcomers < wanted)
        started, busy = pool.started + count(jnp.sum(entering)), pool.busy | entering
        occupants = jnp.where(entering, newcomers, pool.occupants)
        threshold = count(jnp.where(started < wanted, int(REFILL * width), 0))
        given = _fetch(grid, inputs, occupants)
        states, running, results = executor.work(
            pool.states, Round(given, batched, busy, entering, threshold, extras.is_late)
        )
        places = jnp.where(busy & ~running, occupants, total)
        results = [
            kept.at[places].set(jnp.moveaxis(new, -1, 0), mode="drop")
            for kept, new in zip(pool.results, results, strict=True)
        ]
        following = Pool(started, occupants, running, states, results)
        if extras.show:
            step = max(1, total // REPORTS)
            before, after = ((total - 1 - each.finished) // step for each in (pool, following))
            _tell(extras, after < before, following)
        return following

    states, kinds = executor.blank()
    if isinstance(total, int) and total == width and not extras.show:
        # Each instance has a slot of its own, so one round does it all.
        everyone = jnp.arange(total, dtype=jnp.int32)
        given, busy = _fetch(grid, inputs, everyone), everyone < wanted
        only = Round(given, batched, busy, jnp.ones_like(busy), count(0), extras.is_late)
        found = executor.work(states, only)[2]
        return [jnp.moveaxis(a, -1, 0).reshape(*grid.sizes, *a.shape[:-1]) for a in found]
    results = [jnp.zeros((total, *shape), dtype) for shape, dtype in kinds]
    pool = Pool(count(0), jnp.zeros(width, jnp.int32), jnp.zeros(width, bool), states, results)
    if not isinstance(total, int) or total:
        # Each round brings an instance nearer to its end.
        pool = while_loop(lambda pool: pool.finished < wanted, play_round, pool)
    return [leaf.reshape(*grid.sizes, *leaf.shape[1:]) for leaf in pool.results]


def _fetch(grid: Grid, inputs: Sequence[Array], instances: Array) -> list[Array]:
    """The inputs of these instances, which make the last axis of those that vary."""

    def take(array: Array, varies: tuple[bool, ...]) -> Array:
        place = grid.place(instances, varies)
        return jnp.moveaxis(array.at[place].get(mode="clip"), 0, -1) if place else array

    return list(map(take, map(jnp.asarray, inputs), grid.axes))


def _tell(extras: Extras, due: Array, pool: Pool) -> None:
    if extras.show:
        report = functools.partial(on_host, extras.show, extras.device)
        lax.cond(due, report, lambda _: None, pool.finished)
