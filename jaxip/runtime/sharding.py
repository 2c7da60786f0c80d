"""Spread a batch over the devices of a mesh."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding

from jaxip.jaxutil.arrays import PyTree, join


def check(mesh: Mesh | None) -> None:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(
            f"`mesh` must be None or a jax.sharding.Mesh, not {type(mesh).__name__}. "
            'For every device, pass `jax.sharding.Mesh(jax.devices(), "instances")`.'
        )


def spread(
    solve: Callable[[PyTree], PyTree],
    mesh: Mesh | AbstractMesh,
    inputs: PyTree,
    batched: PyTree,
    total: int,
) -> PyTree:
    """`solve(inputs)`, with an equal run of instances on each device and the result on all.

    `batched` flags the leaves of `inputs` whose first axis holds the `total` instances.
    """
    # An array's type names only the explicit axes, so they must make the outer cut.
    axes = (*mesh.explicit_axes, *mesh.auto_axes)
    whole, shared_out, padding = jax.P(), jax.P(axes), -total % mesh.size
    specs = jax.tree.map(lambda wide: shared_out if wide else whole, batched)

    def place(leaf: Array, spec: jax.P) -> Array:
        if not mesh.explicit_axes:
            return lax.with_sharding_constraint(leaf, NamedSharding(mesh, spec))
        typed = whole if spec == whole else jax.P(mesh.explicit_axes)
        leaf = jax.sharding.reshard(leaf, NamedSharding(mesh, typed))
        if mesh.auto_axes and spec == whole:
            return lax.with_sharding_constraint(leaf, NamedSharding(mesh, whole))
        return leaf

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
