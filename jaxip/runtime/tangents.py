"""Give JAX a solve's derivatives: those of a batch a chunk at a time, to bound their memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxip.backends.xla import lanes
from jaxip.engine.driver import Instance
from jaxip.engine.outcome import Answer, Outcome
from jaxip.engine.sensitivity import Tangents
from jaxip.jaxutil.arrays import PyTree, in_full_precision, join
from jaxip.jaxutil.loops import varying

Push = Callable[[Instance, Outcome, Tangents], Answer]


def differentiable(run: Callable[[Instance], Outcome], push: Push) -> Callable[[Instance], Outcome]:
    """`run`, with `push` as the derivative of its answer."""
    solve = jax.custom_jvp(run)

    def rule(primals: tuple[Instance], tangents: tuple[Instance]) -> tuple[Outcome, Outcome]:
        (instance,), (tangent,) = primals, tangents
        outcome = solve(instance)
        # The start and the tolerance do not move an exact solution.
        matters = jax.tree.map(lambda _: False, instance)._replace(
            parameters=[True] * len(instance.parameters)
        )
        if instance.settings.smoothing is not None:
            matters = matters._replace(settings=matters.settings._replace(smoothing=True))
        pairs = zip(jax.tree.leaves(tangent), jax.tree.leaves(matters), strict=True)
        moving = {i: leaf for i, (leaf, counts) in enumerate(pairs) if counts and _moves(leaf)}
        still = zero_from_primal(outcome, symbolic_zeros=True)
        return outcome, still._replace(answer=push(instance, outcome, moving)) if moving else still

    solve.defjvp(in_full_precision(rule), symbolic_zeros=True)
    # Under `shard_map`, JAX then sums the derivatives of what the devices share.
    return lambda instance: solve(varying(instance))


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def in_chunks(
    rule: Push,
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
