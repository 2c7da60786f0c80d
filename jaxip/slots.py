"""Run many solves through a few slots, which stay in the cache and never wait for stragglers."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxip import lanes, sensitivity
from jaxip.control import PyTree, count, join, select, while_loop, zeros_like_result
from jaxip.driver import Driver, Instance
from jaxip.outcome import Answer, Outcome
from jaxip.sensitivity import Tangents

REFILL_SHARE = 0.25  # Slots are refilled once this share of them is idle.


class Pool(NamedTuple):
    started: Array
    occupants: Array
    """The instance in each slot."""
    busy: Array
    states: Any
    outcomes: Outcome


def fetch(instances: PyTree, batched: PyTree, indices: Array) -> PyTree:
    """The instances at `indices`, with the batch as the last axis of what is batched."""

    def take(leaf: Array, wide: bool) -> Array:
        return jnp.moveaxis(jnp.take(leaf, indices, 0, mode="clip"), 0, -1) if wide else leaf

    return jax.tree.map(take, instances, batched)


class Slots(NamedTuple):
    """`total` instances in `width` slots. `batched` flags the leaves that lead with them."""

    driver: Driver
    batched: Instance
    total: int
    width: int

    def run(self, instances: Instance) -> Outcome:
        driver, batched, total, width = self

        def refill(pool: Pool) -> tuple[Pool, Instance]:
            newcomers = pool.started + jnp.cumsum(~pool.busy, dtype=jnp.int32) - 1
            entering = ~pool.busy & (newcomers < total)
            occupants = jnp.where(entering, newcomers, pool.occupants)
            current = fetch(instances, batched, occupants)
            states = select(
                entering, lanes.apply(driver.start, [current], [batched], entering), pool.states
            )
            started = pool.started + count(jnp.sum(entering))
            return Pool(started, occupants, pool.busy | entering, states, pool.outcomes), current

        def work(pool: Pool) -> Pool:
            pool, current = refill(pool)

            def advance(states: Any) -> Any:
                live = pool.busy & states.running
                stepped = lanes.apply(driver.advance, [current, states], [batched, True], live)
                return select(live, stepped, states)

            least_busy = jnp.where(pool.started < total, int(width * (1 - REFILL_SHARE)), 0)
            states = while_loop(
                lambda states: jnp.sum(pool.busy & states.running) > least_busy,
                advance,
                pool.states,
            )
            done = pool.busy & ~states.running
            results = lanes.apply(driver.finish, [current, states], [batched, True], done)
            places = jnp.where(done, pool.occupants, total)
            outcomes = jax.tree.map(
                lambda kept, new: kept.at[places].set(jnp.moveaxis(new, -1, 0), mode="drop"),
                pool.outcomes,
                results,
            )
            return Pool(pool.started, pool.occupants, pool.busy & ~done, states, outcomes)

        example = jax.tree.map(
            lambda a, wide: jnp.zeros_like(a, shape=a.shape[1:]) if wide else a, instances, batched
        )
        state = zeros_like_result(lambda: driver.start(example))
        outcome = zeros_like_result(lambda: driver.finish(example, state))
        empty = Pool(
            count(0),
            jnp.zeros(width, jnp.int32),
            jnp.zeros(width, bool),
            jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape, width), leaf.dtype), state),
            jax.tree.map(lambda leaf: jnp.zeros((total, *leaf.shape), leaf.dtype), outcome),
        )
        if not total:
            return empty.outcomes
        # Each round retires at least one instance, and each instance stops by `max_iter`.
        return while_loop(
            lambda pool: (pool.started < total) | jnp.any(pool.busy), work, empty
        ).outcomes

    def tangent(self, instances: Instance, outcomes: Outcome, tangents: Tangents) -> Answer:
        """The derivative of every answer, one slotful at a time."""
        driver, batched, total, width = self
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
