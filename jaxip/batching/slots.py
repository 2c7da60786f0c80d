"""Run many instances through a few slots, which stay in the cache and never wait for stragglers."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxip.batching.crews import Crew, Turn
from jaxip.batching.deadline import Deadline
from jaxip.tracing.arrays import count
from jaxip.tracing.loops import while_loop

REPORTS = 100  # A call to the host costs as much as several small solves.
QUORUM = 0.25  # Slots are refilled once no more than this share of them is running.

Report = Callable[[Array], None]  # Takes the number of finished instances.


class Extras(NamedTuple):
    wanted: Array | None = None
    """If given, only so many instances are solved, and the others' results are zero."""
    report: Report | None = None
    deadline: Deadline | None = None


class Grid(NamedTuple):
    """The instances of a batch, with one axis for each `vmap` around it."""

    sizes: tuple[int, ...]
    axes: tuple[tuple[bool, ...], ...]
    """Per input: along which of the batch's axes it varies. Those are its first."""

    @property
    def total(self) -> int:
        return math.prod(self.sizes)

    def fetch(self, inputs: Sequence[Array], instances: Array) -> list[Array]:
        """The inputs of these instances, which make the last axis of those that vary."""
        strides = [math.prod(self.sizes[axis + 1 :]) for axis in range(len(self.sizes))]

        def take(array: Array, varies: tuple[bool, ...]) -> Array:
            pairs = zip(strides, self.sizes, varies, strict=True)
            place = tuple(lax.rem(lax.div(instances, count(s)), count(n)) for s, n, v in pairs if v)
            return jnp.moveaxis(array.at[place].get(mode="clip"), 0, -1) if place else array

        return list(map(take, map(jnp.asarray, inputs), self.axes))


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


def run(crew: Crew, grid: Grid, inputs: Sequence[Array], extras: Extras) -> list[Array]:
    """The routine's outputs for every instance, with the grid's axes first."""
    total, width, batched = grid.total, crew.width, [any(axes) for axes in grid.axes]
    wanted, report = total if extras.wanted is None else extras.wanted, extras.report
    deadline = extras.deadline
    began: Any = deadline and deadline.begin()

    def take_turn(pool: Pool) -> Pool:
        _tell(report, pool.started == 0, pool)
        newcomers = pool.started + jnp.cumsum(~pool.busy, dtype=jnp.int32) - 1
        entering = ~pool.busy & (newcomers < wanted)
        started, busy = pool.started + count(jnp.sum(entering)), pool.busy | entering
        occupants = jnp.where(entering, newcomers, pool.occupants)
        quorum = count(jnp.where(started < wanted, int(QUORUM * width), 0))
        given = grid.fetch(inputs, occupants)
        if deadline:  # A turn is then a single trip, in which no instance waits for others.
            given, quorum = deadline.applied(given, began), count(width)
        turn = Turn(given, batched, busy, entering, quorum)
        states, running, results = crew.work(pool.states, turn)
        places = jnp.where(busy & ~running, occupants, total)
        results = [
            kept.at[places].set(jnp.moveaxis(new, -1, 0), mode="drop")
            for kept, new in zip(pool.results, results, strict=True)
        ]
        following = Pool(started, occupants, running, states, results)
        before, after = (
            (total - 1 - p.finished) // max(1, total // REPORTS) for p in (pool, following)
        )
        _tell(report, after < before, following)
        return following

    states, kinds = crew.blank()
    results = [jnp.zeros((total, *shape), dtype) for shape, dtype in kinds]
    pool = Pool(count(0), jnp.zeros(width, jnp.int32), jnp.zeros(width, bool), states, results)
    if total:
        # Each turn brings an instance nearer to its end.
        pool = while_loop(lambda pool: pool.finished < wanted, take_turn, pool)
    return [leaf.reshape(*grid.sizes, *leaf.shape[1:]) for leaf in crew.unpack(pool.results)]


def run_one(crew: Crew, inputs: Sequence[Array]) -> list[Array]:
    """The routine's outputs for a single instance."""
    alone = jnp.ones(1, bool)
    turn = Turn(list(map(jnp.asarray, inputs)), [False] * len(inputs), alone, alone, count(0))
    results = [jnp.moveaxis(leaf, -1, 0) for leaf in crew.work(crew.blank()[0], turn)[-1]]
    return [leaf[0] for leaf in crew.unpack(results)]


def _tell(report: Report | None, due: Array, pool: Pool) -> None:
    if report is not None:
        lax.cond(due, report, lambda _: None, pool.finished)
