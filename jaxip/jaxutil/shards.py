"""Arrays whose type says that they are split between devices."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
from jax.sharding import AbstractMesh, NamedSharding

from jaxip.jaxutil.arrays import PyTree


def mesh_of(tree: PyTree) -> AbstractMesh | None:
    """The mesh over which some leaf of `tree` is explicitly sharded, if any is."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    shardings = (jax.typeof(array).sharding for array in arrays)
    return next((each.mesh for each in shardings if any(each.spec)), None)


@contextlib.contextmanager
def outside_of_meshes() -> Iterator[None]:
    """As if no transformation were under way, and no mesh were set."""
    with jax.core.eval_context(), jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
        yield


def whole(leaf: Any) -> Any:
    """`leaf` in one piece on every device, so that it can be sliced and joined."""
    mesh = mesh_of(leaf)
    return leaf if mesh is None else jax.sharding.reshard(leaf, NamedSharding(mesh, jax.P()))


def reshaped(kind: Any, shape: tuple[int, ...]) -> Any:
    """The type of a whole array of this `shape`, on the same devices as one of that `kind`."""
    return kind.update(shape=shape, weak_type=False, sharding=kind.sharding.update(spec=jax.P()))
