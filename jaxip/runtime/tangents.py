"""The derivatives of a batch, a chunk at a time so that their memory is bounded."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxip.backends.xla import lanes
from jaxip.engine.driver import Instance
from jaxip.engine.outcome import Answer, Outcome
from jaxip.engine.sensitivity import Tangents
from jaxip.jaxutil.arrays import PyTree, join


def in_chunks(
    rule: Callable[[Instance, Outcome, Tangents], Answer],
    batched: Instance,
    width: int,
    instances: Instance,
    outcomes: Outcome,
    tangents: Tangents,
) -> Answer:
    """`rule` for every instance. `batched` flags the leaves that lead with the instances."""
    total = outcomes.status.shape[0]
    if not total:
        return outcomes.answer
    flags = jax.tree.leaves(batched)
    inputs = instances, outcomes, tangents
    wide = jax.tree.broadcast((batched, True, {i: flags[i] for i in tangents}), inputs)
    # `jax.export` cannot cut a batch of symbolic size.
    chunks, width = (-(-total // width), width) if isinstance(total, int) else (1, total)
    padding = chunks * width - total

    def cut(leaf: Array, is_wide: bool) -> Array | None:
        if not is_wide:
            return None
        # Copies of a real instance fill the last chunk, and their results are dropped.
        filled = join([leaf, jnp.repeat(leaf[:1], padding, axis=0)])
        return jnp.moveaxis(filled.reshape(chunks, width, *leaf.shape[1:]), 1, -1)

    # Reverse mode evaluates each chunk when it needs to, and so keeps nothing of it.
    @jax.checkpoint
    def push(chunk: PyTree) -> Answer:
        values = jax.tree.map(lambda a, b: a if b is None else b, inputs, chunk)
        return lanes.apply(rule, values, wide, jnp.ones(width, bool), reversible=True)

    def rejoin(leaf: Array) -> Array:
        return jnp.moveaxis(leaf, -1, 1).reshape(total + padding, *leaf.shape[1:-1])[:total]

    return jax.tree.map(rejoin, jax.lax.map(push, jax.tree.map(cut, inputs, wide)))
