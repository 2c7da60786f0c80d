"""Run a task as one CUDA kernel, which must first agree with XLA on a few instances."""

import threading
import weakref
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import io_callback

from jaxip.backends.cuda import kernel
from jaxip.backends.cuda.kernel import Kernel
from jaxip.backends.native import batches
from jaxip.compiler import encodings
from jaxip.compiler.graph import Unsupported
from jaxip.jaxutil.arrays import count, in_full_precision
from jaxip.jaxutil.host import spare_device
from jaxip.jaxutil.routine import Extras, Grid, Routine
from jaxip.jaxutil.shards import outside_of_meshes
from jaxip.runtime import fallback
from jaxip.runtime.task import Task

ON_HOST = "cuda-on-host"  # The back end that runs the kernel's threads on a CPU.
CHECKED = 4  # Instances, from the first to the last.
AGREEMENT = (
    0.25  # The relative difference that two runs may have, as a power of the rounding error.
)
USE_XLA = 'Pass `backend="xla"`, the XLA path, which is the default on a GPU.'

_kernels: weakref.WeakKeyDictionary[Task, dict[Hashable, Kernel]] = weakref.WeakKeyDictionary()
_trusted: weakref.WeakSet[Kernel] = weakref.WeakSet()
_lock = threading.RLock()


def is_wanted(task: Task, platform: str | None) -> bool:
    """Whether the task asks for a kernel. Asking where its back end cannot run is an error."""
    if (task.backend, platform) in (("native", "cuda"), (ON_HOST, "cpu")):
        return True
    if task.backend in (None, "xla") or platform == "cpu":
        return False
    where = "a CPU" if task.backend == ON_HOST else "a CPU or a CUDA device"
    raise ValueError(f'`backend="{task.backend}"` runs only on {where}. Pass None, or "xla".')


def kernel_of(task: Task, grid: Grid) -> Kernel:
    known = _kernels.setdefault(task, {})
    if (pattern := batches.pattern(grid)) not in known:
        closed, batched, _ = batches.function(task.routine, grid, task.load.entries)
        try:
            known[pattern] = kernel.build(closed, batched, task.backend == ON_HOST)
        except Unsupported as error:
            reason = fallback.of_solve(error)
            raise ValueError(f"This solve cannot be one CUDA kernel. {reason}. {USE_XLA}") from None
    return known[pattern]


def run(task: Task, grid: Grid, inputs: Sequence[Array], extras: Extras) -> list[Array]:
    """The routine's outputs for every instance, with the grid's axes first."""
    if extras.timed or extras.show:
        raise ValueError(f"One CUDA kernel can have neither `max_time` nor `progress`. {USE_XLA}")
    code = kernel_of(task, grid)
    outputs = batches.run(code, grid, inputs, extras)
    if code in _trusted or not (code.on_host or has_card()):
        return outputs
    return _checked(code, task.routine, grid, inputs, outputs, extras)


def has_card() -> bool:
    """Without one, a program for a GPU can be compiled here and not run."""
    try:
        return bool(jax.devices("cuda"))
    except RuntimeError:
        return False


def _checked(
    code: Kernel,
    routine: Routine,
    grid: Grid,
    inputs: Sequence[Array],
    outputs: list[Array],
    extras: Extras,
) -> list[Array]:
    """`outputs`, once the host has seen a few. They travel as bytes, which nothing rounds."""
    last = count(grid.total if extras.wanted is None else extras.wanted) - 1
    chosen = count(np.linspace(0, grid.total - 1, min(CHECKED, grid.total)).astype(np.int32))
    axes = [*grid.axes, *[(True,) * len(grid.sizes)] * len(outputs)]
    samples = [
        [
            jnp.asarray(a)[grid.place(number, v)]
            for a, v in zip([*inputs, *outputs], axes, strict=True)
        ]
        for number in jnp.minimum(chosen, last)
    ]
    kinds, x64 = [*routine.start.in_avals, *routine.finish.out_avals], jax.enable_x64.value

    def check(rows: Any) -> np.int32:
        # This may be a thread with other settings, or one that is in the midst of a `grad`.
        with _lock, jax.enable_x64(x64), outside_of_meshes(), jax.default_device(spare_device()):
            if code not in _trusted:
                _compare(routine, [_from_bytes(row, kinds) for row in np.asarray(rows)])
                _trusted.add(code)
        return np.int32(0)

    rows = jnp.stack([jnp.concatenate(list(map(_to_bytes, sample))) for sample in samples])
    done = io_callback(check, jax.ShapeDtypeStruct((), np.int32), rows)
    return jax.lax.optimization_barrier((outputs, done))[0]


def _compare(routine: Routine, samples: list[list[Any]]) -> None:
    """Rounding can send a solve another way, so half of the instances may differ."""
    solve, given = jax.jit(in_full_precision(routine.run)), len(routine.start.in_avals)
    differing = sum(not _agree(sample[given:], solve(sample[:given])) for sample in samples)
    if 2 * differing > len(samples):
        raise RuntimeError(
            f"The CUDA kernel's results differ from XLA's on {differing} of the {len(samples)} "
            f"instances that were checked, so they cannot be trusted. {USE_XLA}"
        )


def _agree(found: Sequence[Any], expected: Sequence[Any]) -> bool:
    """In the first result, which is a solve's point, and in most others. Some are only counts."""
    close = [_is_close(a, np.asarray(b)) for a, b in zip(found, expected, strict=True) if b.size]
    return all(close[:1]) and 2 * sum(close) >= len(close)


def _is_close(found: np.ndarray, expected: np.ndarray) -> bool:
    if not jnp.issubdtype(expected.dtype, jnp.inexact):
        return np.array_equal(found, expected)
    tolerance = float(jnp.finfo(expected.dtype).eps) ** AGREEMENT
    return np.allclose(found, expected, tolerance, tolerance, equal_nan=True)


def _to_bytes(array: Array) -> Array:
    array = jax.random.key_data(array) if encodings.is_key(array.dtype) else array
    return array.ravel().view(np.uint8)


def _from_bytes(row: np.ndarray, kinds: Sequence[Any]) -> list[Any]:
    held = list(map(encodings.kind_of, kinds))
    parts = np.split(row, np.cumsum([each.size * each.dtype.itemsize for each in held])[:-1])
    return [
        encodings.decoded(np.frombuffer(part.tobytes(), own.dtype).reshape(own.shape), kind)
        for part, own, kind in zip(parts, held, kinds, strict=True)
    ]
