"""Whether JAX is running code, or tracing it."""

import functools
import gc
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")

LARGE_FRAME = 2**16  # Words. CPython doubles its block to hold that, so as many stay free.


def is_eager() -> bool:
    """Whether no JAX transformation is under way."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current == get_opaque_trace_state()


def _in_large_frame(call: Callable[[], T]) -> T:
    return call()


_in_large_frame.__code__ = _in_large_frame.__code__.replace(co_stacksize=LARGE_FRAME)


def for_tracing(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, spared two costs that CPython has for deep calls which make many objects.

    The garbage collector would visit a growing trace over and over. And frames lie in blocks of
    16 kB, so every call across the end of one maps memory and unmaps it: 50,000 times for HS71.
    """

    @functools.wraps(function)
    def call(*args: Any, **named: Any) -> T:
        was_on = gc.isenabled()
        gc.disable()
        try:
            return _in_large_frame(lambda: function(*args, **named))
        finally:
            if was_on:
                gc.enable()

    return call
