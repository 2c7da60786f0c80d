"""Compile a jaxpr to machine code, load it, and call it from a JAX program."""

import ctypes
import functools
import hashlib
import os
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from jaxip.backends.native import handler, rendering, target
from jaxip.compiler.translation import translate

WORTH_A_THREAD = 50_000  # Statements, times the groups of instances that run them.

# XLA never forgets a handler, so neither its code nor its constants may be freed.
_loaded: dict[str, Any] = {}
_lock = threading.Lock()


class Executable(NamedTuple):
    name: str
    results: Sequence[jax.ShapeDtypeStruct]
    """Of one instance."""
    work: int
    instances: int
    statements: int

    def __call__(self, inputs: Sequence[Array], total: int = 1, count: Any = None) -> list[Array]:
        """Results with `total` rows, of which the first `count` are computed."""
        groups = -(-total // self.instances)
        threads = min(groups, os.cpu_count() or 1, 1 + groups * self.statements // WORTH_A_THREAD)
        kinds = [jax.ShapeDtypeStruct((total, *kind.shape), kind.dtype) for kind in self.results]
        call = jax.ffi.ffi_call(
            self.name, [*kinds, jax.ShapeDtypeStruct((threads, self.work), np.uint8)]
        )
        wanted = np.int32(total) if count is None else jnp.clip(count, 0, total).astype(np.int32)
        return list(call(*inputs, wanted)[:-1])


def build(
    closed: ClosedJaxpr,
    batched: Sequence[bool],
    side_by_side: bool = False,
    sparse: bool = False,
    processor: target.Target | None = None,
) -> Executable:
    """Compile a function of one instance. `batched` flags the inputs that instances differ in.

    They ride in the lanes of vectors if they run `side_by_side`. `sparse` is as for `translate`.
    """
    processor = processor or target.host()
    program = translate(closed, batched if side_by_side else None, sparse)
    results = [jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in closed.out_avals]
    narrow = all(kind.dtype != np.float64 for kind in results)
    dtype = np.dtype(np.float32 if narrow else np.float64)
    rendered = rendering.render(program, processor, dtype, batched, side_by_side)
    sizes = [buffer.size * buffer.dtype.itemsize for buffer in program.outputs]
    text = handler.text(rendered, len(program.inputs), sizes)
    digest = hashlib.sha256(f"{processor}{text}".encode() + rendered.constants)
    name = f"jaxip_{digest.hexdigest()[:32]}"
    with _lock:
        if name not in _loaded:
            _loaded[name] = _load(name, processor.object_code(text), rendered.constants)
    return Executable(name, results, rendered.work, rendered.instances, rendered.statements)


def _load(name: str, code: bytes, constants: bytes) -> Any:
    builder = target.llvm().JITLibraryBuilder().add_object_img(code).add_current_process()
    library = builder.export_symbol("handler").export_symbol("constants").link(_linker(), name)
    data = np.frombuffer(constants, np.uint8)
    ctypes.c_void_p.from_address(library["constants"]).value = data.ctypes.data
    function = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(library["handler"])
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(function), platform="cpu")
    return library, data


@functools.cache
def _linker() -> Any:
    return target.llvm().create_lljit_compiler(suppress_errors=True)


@functools.cache
def obstacle() -> str | None:
    """Why this process cannot run machine code of its own, if it cannot."""
    try:
        if os.name != "posix" or not target.host().triple.startswith(
            ("x86_64", "aarch64", "arm64")
        ):
            return f"there is no native back end for {target.host().triple}"
        with jax.core.eval_context():
            build(jax.make_jaxpr(jnp.negative)(np.float32(0)), [False])
    except (ImportError, OSError, RuntimeError) as error:
        return f"LLVM cannot run here ({error})"
    return None
