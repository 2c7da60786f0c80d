"""Read `bounds` and `ineq_bounds` into flat vectors."""

import contextlib
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxip.jaxutil.arrays import PyTree
from jaxip.jaxutil.shards import whole
from jaxip.model import flat
from jaxip.model.inputs import is_numeric, refuse_mask
from jaxip.report.messages import entry_name

NO_LIMIT = 1e19  # Modelling tools write 1e20 for infinity.


def read(pair: Any, shapes: PyTree, name: str, subject: str, dtype: Any) -> Array:
    """The limits `pair` on a tree of `shapes`, as an array of two rows: lower and upper.

    `name` is the argument that gave the pair, and `subject` is what it limits.
    """
    check_pair(pair, name)
    jax.tree.map(refuse_mask, pair)
    _warn_if_ambiguous(pair, shapes, name, subject)
    # Constant limits are read at once, so that crossed ones can raise.
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(pair))
    with contextlib.nullcontext() if traced else jax.ensure_compile_time_eval():
        xp: Any = jnp if traced else np
        sides = []
        for side, default, word in ((pair[0], -np.inf, "lower"), (pair[1], np.inf, "upper")):
            try:
                parts = spread(side, shapes, default, xp)
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"The {word} side of `{name}` does not fit {subject}, whose shape is "
                    f"{jax.tree.map(lambda leaf: leaf.shape, shapes)}: {error}. Give None, a "
                    f"real scalar, or arrays shaped like {subject}."
                ) from error
            parts = [part.astype(dtype if traced else float) for part in parts]
            sides.append(xp.concatenate([xp.zeros(0, dtype), *parts]))
        limits = xp.stack(sides)
        limits = xp.where(
            limits >= NO_LIMIT, np.inf, xp.where(limits <= -NO_LIMIT, -np.inf, limits)
        )
    if not traced:
        _check_order(limits, shapes, name, subject)
    return jnp.asarray(limits, dtype)


def check_pair(pair: Any, name: str) -> None:
    if not hasattr(pair, "__len__") or isinstance(pair, dict) or len(pair) != 2:
        raise ValueError(
            f"`{name}` must be a pair (lower, upper), or a function of the arguments that "
            "returns one. To convert a pair per entry, use `tuple(zip(*pairs))`."
        )


def _warn_if_ambiguous(pair: Any, shapes: PyTree, name: str, subject: str) -> None:
    """SciPy takes a pair for each entry, which for two entries has the shape of our pair."""
    if [leaf.shape for leaf in jax.tree.leaves(shapes)] not in ([(2,)], [(), ()]):
        return
    if isinstance(pair, np.ndarray):
        pair = pair.tolist()
    # A tuple of lists or of arrays is how (lower, upper) is written. Anything else may be SciPy's.
    elif isinstance(pair, tuple) and not all(type(side) is tuple for side in pair):
        return
    if not all(type(side) in (tuple, list) and len(side) == 2 for side in pair):
        return
    (_, ours), (theirs, _) = pair
    is_number = [isinstance(limit, int | float | np.number) for limit in (ours, theirs)]
    if not (all(is_number) and ours == theirs):  # Else both readings agree.
        warnings.warn(
            f"`{name}={pair}` is ambiguous for the two entries of {subject}. It is read as "
            "(lower, upper), and not as SciPy's pair (min, max) for each entry. Write "
            "`([lower0, lower1], [upper0, upper1])` to say which you mean.",
            stacklevel=2,
        )


def crossed(limits: Any) -> Any:
    """Where the limits leave no value."""
    lower, upper = limits
    return (lower > upper) | (lower == np.inf) | (upper == -np.inf)


def _check_order(limits: np.ndarray, shapes: PyTree, name: str, subject: str) -> None:
    for position in np.flatnonzero(crossed(limits))[:1]:
        lower, upper = limits[:, position]
        raise ValueError(
            f"`{name}` are crossed at {entry_name({subject: shapes}, position)}: no value lies "
            f"between lower {lower:g} and upper {upper:g}. The pair is (lower, upper)."
        )


def spread(side: Any, shapes: PyTree, default: float, xp: Any) -> list[Any]:
    """One side as flat arrays that cover `shapes`."""
    if not jax.tree.leaves(shapes):
        return []
    if isinstance(shapes, jax.ShapeDtypeStruct):
        return [xp.broadcast_to(_as_array(side, default, xp), shapes.shape).ravel()]
    if side is None or is_numeric(side):
        return [xp.broadcast_to(_as_array(side, default, xp), (flat.size(shapes),))]
    (limits, given), (branches, wanted) = _children(side), _children(shapes)
    both_sequences = isinstance(side, list | tuple) and isinstance(shapes, list | tuple)
    if len(limits) != len(branches) or (given != wanted and not both_sequences):
        raise ValueError(f"its structure is {given}")
    pairs = zip(limits, branches, strict=True)
    return [part for limit, branch in pairs for part in spread(limit, branch, default, xp)]


def _children(node: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten(node, is_leaf=lambda child: child is not node)


def _as_array(side: Any, default: float, xp: Any) -> Any:
    if isinstance(side, np.ndarray) and side.dtype == object:
        side = side.tolist()
    filled = jax.tree.map(lambda v: default if v is None else v, side, is_leaf=lambda v: v is None)
    array = xp.asarray(jax.tree.map(whole, filled) if xp is jnp else filled)
    if not jnp.issubdtype(array.dtype, jnp.number) or jnp.iscomplexobj(array):
        raise TypeError(f"its type is {array.dtype}")
    return array


def usable(limits: Array) -> Array:
    """`limits` without the invalid ones, so that a rejected instance reports a finite point."""
    valid = (limits[0] <= limits[1]) & ~crossed(limits)
    return jnp.where(valid[None, :], limits, np.array([[-np.inf], [np.inf]], limits.dtype))
