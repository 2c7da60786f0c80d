"""Compile a jaxpr to machine code, load it, and call it from a JAX program."""

import ctypes
import functools
import hashlib
import math
import os
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import io_callback
from jax.extend.core import ClosedJaxpr

from jaxip.backends.native import callbacks, handler, rendering, target
from jaxip.backends.native.heat import USUAL, Usage
from jaxip.backends.native.sites import Site
from jaxip.compiler.translation import translate
from jaxip.jaxutil import cache, watches
from jaxip.jaxutil.routine import NO_EXTRAS, Extras
from jaxip.report.progress_bar import compiling

WORTH_A_THREAD = 50_000  # Statements, times the groups of instances that run them.
NEVER = -1
SILENT = jax.ShapeDtypeStruct((), np.int32)

# XLA never forgets a handler, so neither its code nor its constants may be freed.
_loaded: dict[str, Any] = {}
_lock = threading.Lock()


class Executable(NamedTuple):
    name: str
    objects: Sequence[bytes]
    constants: bytes
    results: Sequence[tuple[tuple[int, ...], np.dtype]]
    """The shapes and types of one instance's."""
    work: int
    instances: int
    statements: int
    sites: Sequence[Site]
    """The operations that it leaves to the host."""

    def __call__(
        self, inputs: Sequence[Array], sizes: tuple[int, ...] = (1,), extras: Extras = NO_EXTRAS
    ) -> list[Array]:
        """The results, which lead with these `sizes`. XLA has nothing to compile but the call."""
        self.load()
        total = math.prod(sizes)
        kinds = [jax.ShapeDtypeStruct((*sizes, *shape), dtype) for shape, dtype in self.results]
        work = jax.ShapeDtypeStruct((threads(self, total), handler.HEADER + self.work), np.uint8)
        link = callbacks.Link(self.sites, extras.show) if self.sites or extras.show else None
        patience = NEVER if extras.ticket is None else callbacks.MICROSECONDS * watches.INTERVAL
        patience = 0 if extras.timed or extras.show else int(patience)
        count = total if extras.wanted is None else extras.wanted
        given = count, patience, extras.ticket, link and link.number, extras.device
        orders = [jnp.asarray(0 if order is None else order, np.int32) for order in given]
        call = jax.ffi.ffi_call(self.name, [*kinds, work, SILENT], has_side_effect=bool(link))
        *results, _, error = call(*inputs, *orders)
        if link is None:
            return results
        # With a callback in it, JAX runs a program in its caller's thread. Were it queued, the
        # calls to the host would wait for room in that queue.
        done = io_callback(link.conclude, SILENT, error, orders[-1], orders[0])
        return jax.lax.optimization_barrier((results, done))[0]

    def load(self) -> None:
        with _lock:
            if self.name not in _loaded:
                _loaded[self.name] = _load(self.name, self.objects, self.constants)


def threads(code: Executable | rendering.Rendered, total: int) -> int:
    """The most that a call starts. Several would only queue up for the user's own code."""
    if any(site.calls_user and not site.is_occasional for site in code.sites):
        return 1
    groups = -(-total // code.instances)
    return min(groups, os.cpu_count() or 1, 1 + groups * code.statements // WORTH_A_THREAD)


def build(
    closed: ClosedJaxpr,
    batched: Sequence[bool],
    side_by_side: bool = False,
    sparse: bool = False,
    processor: target.Target | None = None,
    usage: Usage = USUAL,
) -> Executable:
    """Compile a function of one instance. `batched` flags the inputs that instances differ in.

    They ride in the lanes of vectors if they run `side_by_side`. `sparse` is as for `translate`.
    """
    processor = processor or target.host()
    rendered = render(closed, batched, side_by_side, sparse, processor, usage)
    results = [(kind.shape, kind.dtype) for kind in closed.out_avals]
    text = handler.text(rendered, len(batched), len(results))
    key = hashlib.sha256(f"{generator(processor)}{text}".encode())
    if (code := cache.load(key.hexdigest())) is None:
        with compiling("generating code"):
            cache.save(key.hexdigest(), code := processor.objects(text))
    key.update(rendered.constants)
    name = f"jaxip_{key.hexdigest()[:32]}"
    sizes = rendered.work, rendered.instances, rendered.statements
    return Executable(name, code, rendered.constants, results, *sizes, rendered.sites)


def render(
    closed: ClosedJaxpr,
    batched: Sequence[bool],
    side_by_side: bool,
    sparse: bool,
    processor: target.Target,
    usage: Usage = USUAL,
) -> rendering.Rendered:
    with compiling("simplifying"):
        program = translate(closed, batched if side_by_side else None, sparse)
        narrow = all(kind.dtype != np.float64 for kind in closed.out_avals)
        dtype = np.dtype(np.float32 if narrow else np.float64)
        given = program, processor, dtype, batched, side_by_side
        return rendering.render(*given, regroup=True, usage=usage)


def generator(processor: target.Target) -> str:
    """All that machine code depends on, apart from LLVM's text."""
    return f"{processor} {target.llvm().llvm_version_info}"


def _load(name: str, objects: Sequence[bytes], constants: bytes) -> Any:
    builder = target.llvm().JITLibraryBuilder().add_current_process()
    for each in objects:
        builder.add_object_img(each)
    for symbol in ("callback", "constants", "handler"):
        builder.export_symbol(symbol)
    library, data = builder.link(_linker(), name), np.frombuffer(constants, np.uint8)
    callback = ctypes.cast(callbacks.CALLBACK, ctypes.c_void_p).value
    for symbol, address in (("callback", callback), ("constants", data.ctypes.data)):
        ctypes.c_void_p.from_address(library[symbol]).value = address
    function = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(library["handler"])
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(function), platform="cpu")
    return library, data


@functools.cache
def _linker() -> Any:
    # The older linker maps code and constants apart, and aborts if they land 2 GB from each other.
    return target.llvm().create_lljit_compiler(use_jit_link=True, suppress_errors=True)


@functools.cache
def obstacle() -> str | None:
    """Why this process cannot run machine code of its own, if it cannot."""
    try:
        if os.name != "posix" or not target.host().triple.startswith(
            ("x86_64", "aarch64", "arm64")
        ):
            return f"there is no native back end for {target.host().triple}"
        code = target.host().object_code("define void @probe() { ret void }")
        builder = target.llvm().JITLibraryBuilder().add_object_img(code).export_symbol("probe")
        library = builder.link(_linker(), f"probe{len(_loaded)}")
        _loaded[library.name] = library
    except (ImportError, OSError, RuntimeError) as error:
        return f"LLVM cannot run here ({error})"
    return None
