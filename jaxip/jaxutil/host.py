"""Calls from a running program to the host."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxlib import xla_client


def on_host(function: Callable[..., None], *inputs: Any) -> None:
    """Have the running program call `function` with `inputs` as NumPy arrays.

    They travel as bits. A callback's thread may not have x64 on, and would round them.
    """
    leaves, structure = jax.tree.flatten(inputs)
    wide = [jax.numpy.result_type(leaf) == np.float64 for leaf in leaves]

    def pack(leaf: Any, is_wide: bool) -> Any:
        return jax.lax.bitcast_convert_type(leaf, np.uint32) if is_wide else leaf

    def unpack(leaf: Any, is_wide: bool) -> np.ndarray:
        return np.ascontiguousarray(leaf).view(np.float64)[..., 0] if is_wide else np.asarray(leaf)

    def call(*packed: Any) -> None:
        function(*jax.tree.unflatten(structure, map(unpack, packed, wide)))

    jax.debug.callback(call, *map(pack, leaves, wide))


@functools.cache
def spare_device() -> Any:
    """A CPU device with a queue of its own.

    The usual one's queue may be full of calls that wait for the very program that asks the host.
    """
    client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=1)
    return client.devices()[0]
