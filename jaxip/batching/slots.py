"""Run many solves through a few slots, which stay in the cache and never wait for stragglers."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxip.batching.backlog import Backlog
from jaxip.engine import sensitivity
from jaxip.engine.driver import Driver, Instance
from jaxip.engine.outcome import Answer, Outcome
from jaxip.engine.sensitivity import Tangents
from jaxip.tracing import lanes
from jaxip.tracing.arrays import PyTree, count, join, select, zeros_like_result
from jaxip.tracing.loops import while_loop

CPU_WORKING_SET = 2**15  # Matrix entries over all slots, which should stay in one core's cache.
CPU_SLOTS = (8, 256)
ACCELERATOR_WORKING_SET = 2**25
ACCELERATOR_SLOTS = (8, 2**16)
REPORTS = 100  # A call to the host costs as much as several small solves.
REFILL_SHARE = 0.25  # Slots are refilled once this share of them is idle.

Report = Callable[[Array], None]  # Takes the number of finished instances.


class Pool(NamedTuple):
    backlog: Backlog
    occupants: Array
    """The instance in each slot."""
    busy: Array
    states: Any
    outcomes: Outcome

    @property
    def unfinished(self) -> Array:
        return self.backlog.waiting + count(jnp.sum(self.busy))


def fetch(instances: PyTree, batched: PyTree, indices: Array) -> PyTree:
    """The instances at `indices`, with the batch as the last axis of what is batched."""

    def take(leaf: Array, wide: bool) -> Array:
        return jnp.moveaxis(jnp.take(leaf, indices, 0, mode="clip"), 0, -1) if wide else leaf

    return jax.tree.map(take, instances, batched)


def example(instances: PyTree, batched: PyTree) -> PyTree:
    """Values with the types of one instance's."""

    def one(leaf: Array, wide: bool) -> Array:
        return jnp.zeros_like(leaf, shape=leaf.shape[1:]) if wide else leaf

    return jax.tree.map(one, instances, batched)


class Slots(NamedTuple):
    """`total` instances to solve. `batched` flags the leaves that lead with them."""

    driver: Driver
    batched: Instance
    total: int
    report: Report | None

    @property
    def width(self) -> int:
        """How many instances to work on at once."""
        on_cpu = jax.default_backend() == "cpu"
        entries = self.driver.solver.entries(self.driver.program.kkt_size)
        fewest, most = CPU_SLOTS if on_cpu else ACCELERATOR_SLOTS
        fitting = (CPU_WORKING_SET if on_cpu else ACCELERATOR_WORKING_SET) // entries
        return max(1, min(self.total, most, max(fewest, fitting // fewest * fewest)))

    def run(self, instances: Instance) -> Outcome:
        driver, batched, total, width = self.driver, self.batched, self.total, self.width

        def refill(pool: Pool) -> tuple[Pool, Instance]:
            backlog, entering, newcomers = pool.backlog.admit(~pool.busy, total)
            occupants = jnp.where(entering, newcomers, pool.occupants)
            current = fetch(instances, batched, occupants)
            states = select(
                entering, lanes.apply(driver.start, [current], [batched], entering), pool.states
            )
            return Pool(backlog, occupants, pool.busy | entering, states, pool.outcomes), current

        def work(pool: Pool) -> Pool:
            self._tell(pool.backlog.started == 0, pool)
            pool, current = refill(pool)

            def advance(carry: tuple[Array, Any]) -> tuple[Array, Any]:
                live, states = carry
                stepped = lanes.apply(driver.advance, [current, states], [batched, True], live)
                states = select(live, stepped, states)
                running = pool.busy & states.running
                leaving = pool.backlog.postpone(states.stats, running, running & ~live, total)
                return running & ~leaving, states

            least_busy = jnp.where(pool.backlog.waiting > 0, int(width * (1 - REFILL_SHARE)), 0)
            live, states = while_loop(
                lambda carry: jnp.sum(carry[0]) > least_busy,
                advance,
                (pool.busy & pool.states.running, pool.states),
            )
            done = pool.busy & ~states.running
            results = lanes.apply(driver.finish, [current, states], [batched, True], done)
            places = jnp.where(done, pool.occupants, total)
            outcomes = jax.tree.map(
                lambda kept, new: kept.at[places].set(jnp.moveaxis(new, -1, 0), mode="drop"),
                pool.outcomes,
                results,
            )
            leaving = pool.busy & ~done & ~live
            backlog = pool.backlog.settle(pool.occupants, states.stats, done, leaving, total)
            retired = Pool(backlog, pool.occupants, live, states, outcomes)
            self._tell(self._stage(retired) < self._stage(pool), retired)
            return retired

        one = example(instances, batched)
        state = zeros_like_result(lambda: driver.start(one))
        outcome = zeros_like_result(lambda: driver.finish(one, state))
        empty = Pool(
            Backlog.of(total),
            jnp.zeros(width, jnp.int32),
            jnp.zeros(width, bool),
            jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape, width), leaf.dtype), state),
            jax.tree.map(lambda leaf: jnp.zeros((total, *leaf.shape), leaf.dtype), outcome),
        )
        if not total:
            return empty.outcomes
        # Each round frees a slot, and an instance enters at most twice and stops by `max_iter`.
        return while_loop(lambda pool: pool.unfinished > 0, work, empty).outcomes

    def _stage(self, pool: Pool) -> Array:
        return (pool.unfinished - 1) // max(1, self.total // REPORTS)

    def _tell(self, due: Array, pool: Pool) -> None:
        if self.report is not None:
            jax.lax.cond(due, self.report, lambda _: None, self.total - pool.unfinished)

    def tangent(self, instances: Instance, outcomes: Outcome, tangents: Tangents) -> Answer:
        """The derivative of every answer, one slotful at a time."""
        driver, batched, total, width = self.driver, self.batched, self.total, self.width
        if not total:
            return outcomes.answer
        flags = jax.tree.leaves(batched)
        inputs = instances, outcomes, tangents
        wide = jax.tree.broadcast((batched, True, {i: flags[i] for i in tangents}), inputs)
        padding = -total % width

        def cut(leaf: Array, is_wide: bool) -> Array | None:
            if not is_wide:
                return None
            # Copies of a real instance fill the last chunk, and their results are dropped.
            filled = join([leaf, jnp.repeat(leaf[:1], padding, axis=0)])
            return jnp.moveaxis(filled.reshape(len(filled) // width, width, *leaf.shape[1:]), 1, -1)

        # Reverse mode factors each chunk when it needs to, and so keeps no factors.
        @jax.checkpoint
        def push(chunk: PyTree) -> Answer:
            values = jax.tree.map(lambda a, b: a if b is None else b, inputs, chunk)
            rule = functools.partial(sensitivity.tangent, driver)
            return lanes.apply(rule, values, wide, jnp.ones(width, bool), reversible=True)

        def rejoin(leaf: Array) -> Array:
            return jnp.moveaxis(leaf, -1, 1).reshape(total + padding, *leaf.shape[1:-1])[:total]

        return jax.tree.map(rejoin, jax.lax.map(push, jax.tree.map(cut, inputs, wide)))
