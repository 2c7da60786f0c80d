"""Take starts and arguments as people type them, and split them into arrays and the rest."""

import dataclasses
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxip.jaxutil.arrays import PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stack:
    """An array that holds one value per instance of a batch, along `axis`."""

    array: Any
    axis: int = dataclasses.field(metadata={"static": True})

    def leading(self) -> jax.Array:
        return jnp.moveaxis(self.array, self.axis, 0)


def is_stack(node: Any) -> bool:
    return isinstance(node, Stack)


def is_array(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array | Stack)


def is_numeric(leaf: Any) -> bool:
    return is_array(leaf) or (isinstance(leaf, numbers.Number) and not isinstance(leaf, bool))


def is_numeric_but_not_int(leaf: Any) -> bool:
    return is_numeric(leaf) and not isinstance(leaf, int)


def _is_number_list(node: Any) -> bool:
    return (
        isinstance(node, list)
        and bool(node)
        and all(_is_number_list(e) or (is_numeric(e) and np.ndim(e) == 0) for e in node)
    )


def as_point(x0: PyTree) -> PyTree:
    """`x0` with each list of numbers, nested or not, turned into an array."""

    def convert(node: Any) -> Any:
        if isinstance(node, np.matrix):
            return np.asarray(node)
        if not _is_number_list(node):
            return node
        try:
            return jnp.asarray(node)
        except (TypeError, ValueError):  # Ragged: a list of arrays.
            return [convert(entry) for entry in node]

    return jax.tree.map(convert, x0, is_leaf=_is_number_list)


def precision(leaves: Sequence[Any]) -> np.dtype:
    """The float type in which to solve from a start with these leaves."""
    if not sum(np.size(leaf) for leaf in leaves):
        raise ValueError("`x0` holds no numbers. Pass a scalar, an array or a pytree of arrays.")
    dtype = jnp.result_type(*leaves)
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError("`x0` is complex. Pass its real and imaginary parts as real variables.")
    if not jnp.issubdtype(dtype, jnp.floating):
        return jnp.result_type(float)
    return jnp.promote_types(dtype, jnp.float32)


class _Constant(NamedTuple):
    """A static leaf. Its type tells `1` from `True`."""

    kind: type
    value: Any


class _Mutable:
    """A static leaf that cannot be hashed. It may have changed, so it equals no other."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _static(leaf: Any) -> _Constant | _Mutable:
    try:
        hash(leaf)
    except TypeError:
        return _Mutable(leaf)
    return _Constant(type(leaf), leaf)


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree without its traced leaves. It is hashable, so `jit` can hold it static."""

    structure: Any
    constants: tuple[_Constant | _Mutable | None, ...]

    @property
    def immutable(self) -> bool:
        return not any(isinstance(constant, _Mutable) for constant in self.constants)

    def fill(self, leaves: Sequence[Any], keep_constants: bool = True) -> PyTree:
        """The pytree with `leaves` put back, and its static leaves kept or set to `None`."""
        supply = iter(leaves)
        return self.structure.unflatten(
            next(supply) if constant is None else constant.value if keep_constants else None
            for constant in self.constants
        )


def split(tree: PyTree, traced: Callable[[Any], bool] = is_numeric) -> tuple[list[Any], Skeleton]:
    """The leaves of `tree` that JAX should trace, and everything else."""
    leaves, structure = jax.tree.flatten(tree, is_stack)
    constants = tuple(None if traced(leaf) else _static(leaf) for leaf in leaves)
    kept = [leaf for leaf, constant in zip(leaves, constants, strict=True) if constant is None]
    return kept, Skeleton(structure, constants)


def batch_axes(in_axes: Any, operands: tuple[PyTree, ...], wanted: str) -> PyTree:
    """`in_axes`, with an entry for each leaf. `wanted` says for what it needs entries."""
    prefix = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    try:
        return jax.tree.broadcast(prefix, operands, is_leaf=lambda axis: axis is None)
    except ValueError as error:
        raise ValueError(
            f"`in_axes` must be one axis, or have an entry for {wanted}, not {in_axes!r}."
        ) from error
