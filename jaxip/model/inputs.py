"""Take starts and arguments as people type them, and split them into arrays and the rest."""

import dataclasses
import numbers
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxip.jaxutil.arrays import PyTree
from jaxip.model import snapshots


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stack:
    """An array that holds one value per instance of a batch, along `axis`."""

    array: Any
    axis: int = dataclasses.field(metadata={"static": True})


def is_stack(node: Any) -> bool:
    return isinstance(node, Stack)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Keys:
    """Random keys as their integers, which NumPy and every back end can move about."""

    bits: Any
    generator: Any = dataclasses.field(metadata={"static": True})


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _plain(leaf: Any) -> Any:
    refuse_mask(leaf)
    return _Keys(jax.random.key_data(leaf), jax.random.key_impl(leaf)) if is_key(leaf) else leaf


def refuse_mask(leaf: Any) -> None:
    if isinstance(leaf, np.ma.MaskedArray):
        raise ValueError(
            "numpy masked arrays are not supported, since JAX has no masks. Pass `array.filled(0)` "
            "and `array.mask` apart, and apply the mask with `jnp.where`."
        )


def stacked(leaf: Any, axis: int) -> PyTree:
    """`leaf`, marked as holding one value per instance along `axis`."""
    return jax.tree.map(lambda array: Stack(array, axis % np.ndim(leaf)), _plain(leaf))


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
        refuse_mask(node)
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
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(*leaves)
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError("`x0` is complex. Pass its real and imaginary parts as real variables.")
    if not jnp.issubdtype(dtype, jnp.floating):
        return jnp.result_type(float)
    return dtype if dtype.itemsize >= np.dtype(np.float32).itemsize else np.dtype(np.float32)


class _Constant(NamedTuple):
    """A static leaf. Its type tells `1` from `True`."""

    kind: type
    value: Any
    contents: Hashable


class _Mutable:
    """A static leaf that cannot be hashed or seen into. It may change, so it equals no other."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _static(leaf: Any) -> _Constant | _Mutable:
    try:
        hash(leaf)
    except TypeError:
        return _Mutable(leaf)
    contents = snapshots.take(leaf)
    return _Mutable(leaf) if contents is None else _Constant(type(leaf), leaf, contents)


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree without its traced leaves. It is hashable, so `jit` can hold it static."""

    structure: Any
    constants: tuple[_Constant | _Mutable | None, ...]
    generators: tuple[Any, ...]
    """For each traced leaf that holds the integers of random keys, their kind. Else `None`."""

    @property
    def immutable(self) -> bool:
        return not any(isinstance(constant, _Mutable) for constant in self.constants)

    def fill(self, leaves: Sequence[Any], keep_constants: bool = True) -> PyTree:
        """The pytree with `leaves` put back, and its static leaves kept or set to `None`."""
        supply = (
            leaf if generator is None else jax.random.wrap_key_data(leaf, impl=generator)
            for leaf, generator in zip(leaves, self.generators, strict=True)
        )
        return self.structure.unflatten(
            next(supply) if constant is None else constant.value if keep_constants else None
            for constant in self.constants
        )


def split(tree: PyTree, traced: Callable[[Any], bool] = is_numeric) -> tuple[list[Any], Skeleton]:
    """The leaves of `tree` that JAX should trace, and everything else."""
    leaves, structure = jax.tree.flatten(tree, lambda node: isinstance(node, Stack | _Keys))
    kept, constants, generators = [], [], []
    for leaf in map(_plain, leaves):
        leaf, generator = (leaf.bits, leaf.generator) if isinstance(leaf, _Keys) else (leaf, None)
        constants.append(None if traced(leaf) else _static(leaf))
        if constants[-1] is None:
            kept.append(leaf)
            generators.append(generator)
    return kept, Skeleton(structure, tuple(constants), tuple(generators))


def batch_axes(in_axes: Any, operands: tuple[PyTree, ...], wanted: str) -> PyTree:
    """`in_axes`, with an entry for each leaf. `wanted` says for what it needs entries."""
    prefix = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    try:
        return jax.tree.broadcast(prefix, operands, is_leaf=lambda axis: axis is None)
    except ValueError as error:
        raise ValueError(
            f"`in_axes` must be one axis, or have an entry for {wanted}, not {in_axes!r}."
        ) from error
