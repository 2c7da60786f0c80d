"""Spread a batch over the devices of a mesh."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding

from jaxip.tracing.arrays import PyTree, join


def check(mesh: Mesh | None) -> None:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(
            f"`mesh` must be None or a jax.sharding.Mesh, not {type(mesh).__name__}. "
            'For every device, pass `jax.sharding.Mesh(jax.devices(), "instances")`.'
        )


def spread(
    solve: Callable[[PyTree], PyTree], mesh: Mesh, inputs: PyTree, batched: PyTree, total: int
) -> PyTree:
    """`solve(inputs)`, with an equal run of instances on each device and the result on all.

    `batched` flags the leaves of `inputs` whose first axis holds the `total` instances.
    """
    whole, shared_out, padding = jax.P(), jax.P(mesh.axis_names), -total % mesh.size
    specs = jax.tree.map(lambda wide: shared_out if wide else whole, batched)

    def place(leaf: Array, spec: jax.P) -> Array:
        move = jax.sharding.reshard if mesh.explicit_axes else lax.with_sharding_constraint
        return move(leaf, NamedSharding(mesh, spec))

    def deal(leaf: Array, wide: bool, spec: jax.P) -> Array:
        if wide and padding:
            # Copies of a real instance fill the last run, and their results are dropped.
            leaf = place(leaf, whole)
            leaf = join([leaf, jnp.broadcast_to(leaf[:1], (padding, *leaf.shape[1:]))])
        return place(leaf, spec)

    # Devices exchange nothing during a solve, so there is no variance to check.
    sharded = jax.shard_map(
        solve, mesh=mesh, in_specs=(specs,), out_specs=shared_out, check_vma=False
    )
    results = sharded(jax.tree.map(deal, inputs, batched, specs))
    return jax.tree.map(lambda leaf: place(place(leaf, whole)[:total], whole), results)
