"""NumPy arrays that a function closes over, in the precision that now applies.

JAX converts such an array once, and reuses that conversion for as long as anything holds it, even
after `jax_enable_x64` has changed. The result is a dtype error, or data rounded to float32. What
holds it is as a rule one of JAX's caches, and these can only be cleared all at once.
"""

import contextlib
import contextvars
import gc
import warnings
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from jaxip.jaxutil.primitives import opened

WIDE = [np.dtype(name) for name in ("float64", "int64", "uint64", "complex128")]
NARROW = [np.dtype(name) for name in ("float32", "int32", "uint32", "complex64")]

_seen: contextvars.ContextVar[list[np.ndarray]] = contextvars.ContextVar("wide conversions")


def trace(function: Callable[..., Any], *inputs: Any) -> ClosedJaxpr:
    """The jaxpr of `function`, with no conversion left over from the other precision."""

    def attempt() -> ClosedJaxpr:
        # JAX would answer a second attempt on the same function from its cache.
        return jax.make_jaxpr(lambda *a: function(*a))(*inputs)

    try:
        closed = attempt()
        if not any(map(_is_stale, _conversions(closed))):
            return _detached(closed)
        del closed
    except TypeError as error:
        if not ("float32" in str(error) and "float64" in str(error)):
            raise
    _forget()
    closed = attempt()
    if any(map(_is_stale, _conversions(closed))):
        warnings.warn(
            "A function closes over a NumPy array that JAX still holds in the precision of the "
            "other `jax_enable_x64` setting. Close over a copy of that array.",
            stacklevel=2,
        )
    return _detached(closed)


def _detached(closed: ClosedJaxpr) -> ClosedJaxpr:
    """Within `in_float64`, copies in place of the conversions, so that the solver holds none."""
    seen = _seen.get(None)
    if seen is None:
        return closed
    wide = {id(array): array for array in _conversions(closed) if array.dtype in WIDE}
    seen.extend(wide.values())
    return ClosedJaxpr(closed.jaxpr, [c.copy() if id(c) in wide else c for c in closed.consts])


@contextlib.contextmanager
def in_float64(forget_own: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Turn x64 on, and leave no conversion behind that would break float32 code afterwards.

    `forget_own` empties any cache of the caller's that may hold one.
    """
    if jax.enable_x64.value:
        yield
        return
    # While these are held, a derivative rule that is traced later gets the same ones.
    seen: list[np.ndarray] = []
    token = _seen.set(seen)
    try:
        with jax.enable_x64(True):
            yield
    finally:
        _seen.reset(token)
        references = list(map(weakref.ref, seen))
        seen.clear()
        for release in gc.collect, forget_own, _forget:
            if any(reference() is not None for reference in references):
                release()


def _forget() -> None:
    jax.clear_caches()
    gc.collect()


def _conversions(closed: Any) -> Iterator[np.ndarray]:
    """The constants, at any depth, that are in JAX's table of conversions. It holds them weakly."""
    jaxpr, constants = opened(closed)
    atoms = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
    for value in *constants, *(atom.val for atom in atoms if isinstance(atom, Literal)):
        converted = isinstance(value, np.ndarray) and type(value) is not np.ndarray
        if converted and weakref.getweakrefcount(value):
            yield value
    for equation in jaxpr.eqns:
        for inner in jax.tree.leaves(list(equation.params.values()), _is_not_sequence):
            if hasattr(inner, "eqns"):
                yield from _conversions(inner)


def _is_not_sequence(node: Any) -> bool:
    return not isinstance(node, list | tuple)


def _is_stale(array: np.ndarray) -> bool:
    if not jax.enable_x64.value:
        return array.dtype in WIDE
    # With x64 on, a conversion is a view of the user's array, to which the table refers as well.
    return array.dtype in NARROW and not weakref.getweakrefcount(array.base)
