"""Whether JAX is running code, or tracing it."""

import contextlib
import gc
from collections.abc import Iterator

import jax
from jax.extend.core import get_opaque_trace_state


def is_eager() -> bool:
    """Whether no JAX transformation is under way."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current == get_opaque_trace_state()


@contextlib.contextmanager
def uncollected() -> Iterator[None]:
    """Hold the garbage collector off, which would visit a growing trace over and over."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
