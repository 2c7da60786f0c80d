"""Call a user's function, and say how to mend the usual mistakes in one."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxip.jaxutil.arrays import PyTree


def call(name: str, function: Callable[..., Any], *inputs: Any) -> Any:
    try:
        return function(*inputs)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"`{name}` calls NumPy on a traced value. Use `jax.numpy` in place of `numpy`, and "
            "`jnp.asarray` on a NumPy array that a traced value indexes."
        ) from error
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"`{name}` branches on a traced value with `if`, `and`, `max` or the like. "
            "Use `jnp.where`, `jnp.maximum` or `jax.lax.cond`."
        ) from error
    except jax.errors.ConcretizationTypeError as error:
        raise TypeError(
            f"`{name}` turns a traced value into a Python number, as `float`, `math` and "
            "assignment into a NumPy array do. Use `jax.numpy` throughout."
        ) from error
    except TypeError as error:
        if accepts(function, inputs):
            raise
        raise TypeError(
            f"`{name}` takes {inspect.signature(function)}, but the call passes {len(inputs)}. "
            "Functions get x and all of `args`, and limits get `args` alone. Pass what is missing, "
            "or end the parameters with `*_` to ignore the rest."
        ) from error


def real_shapes(name: str, value: PyTree) -> PyTree:
    if value is None:
        raise TypeError(f"`{name}` returned None. Return its value, or [] for no rows.")

    def shape(leaf: Any) -> jax.ShapeDtypeStruct:
        try:
            leaf = jnp.asarray(leaf)
        except TypeError as error:
            raise TypeError(
                f"`{name}` returned a {type(leaf).__name__}. Return numbers or arrays, alone or in "
                "lists, tuples and dicts."
            ) from error
        if jnp.iscomplexobj(leaf):
            raise TypeError(f"`{name}` returned complex values. Return `.real` and `.imag` apart.")
        if leaf.dtype == bool:
            raise TypeError(
                f"`{name}` returned a comparison. Return a difference: `a - b` for `a <= b`."
            )
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)

    return jax.tree.map(shape, value)


def accepts(function: Callable[..., Any], inputs: tuple[Any, ...]) -> bool:
    try:
        inspect.signature(function).bind(*inputs)
    except TypeError:
        return False
    except ValueError:  # Some built-in functions have no signature.
        pass
    return True
