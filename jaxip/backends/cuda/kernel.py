"""Compile a jaxpr to one kernel, and launch it from a JAX program: on a GPU, or on the host."""

import ctypes
import dataclasses
import functools
import hashlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import ClosedJaxpr

from jaxip.backends.cuda import threads
from jaxip.backends.cuda.threads import WARP, Thread
from jaxip.backends.native import target
from jaxip.compiler.graph import Unsupported
from jaxip.compiler.translation import translate
from jaxip.jaxutil import cache
from jaxip.jaxutil.loops import varying
from jaxip.jaxutil.routine import NO_EXTRAS, Extras
from jaxip.report.progress_bar import compiling

NAME = "jaxip_solve"
TRIPLE = "nvptx64-nvidia-cuda"
ARCHITECTURE = "sm_75"  # The oldest that CUDA 13 takes. The driver compiles it for later ones.
OPTIMISATION = 2
LAUNCH = "__gpu$xla.gpu.ptx"  # XLA passes it the operands' addresses, and then the results'.
MOST_THREAD_BYTES = 2**19  # As much local memory as CUDA allows a thread.
MOST_STATEMENTS = 200_000  # The driver's assembler would take many minutes over more.
MOST_PARAMETERS = 512  # CUDA passes a kernel 4 kB.
MOST_BYTES = 2**30  # Of all threads together. In a larger batch, each solves several instances.

# A block is one warp, so that even a small batch spreads over the multiprocessors.
ON_GPU = """
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.nctaid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
define ptx_kernel void @{name}({parameters}) nounwind {{
  %warp32 = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %warps32 = call i32 @llvm.nvvm.read.ptx.sreg.nctaid.x()
  %lane32 = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %warp = zext i32 %warp32 to i64
  %warps = zext i32 %warps32 to i64
  %lane = zext i32 %lane32 to i64
  call void @thread(i64 %warp, i64 %lane, i64 %warps, {parameters})
  ret void
}}
"""
ON_HOST = """
define void @{name}(i64 %warp, i64 %lane, i64 %warps, {parameters}) nounwind {{
  call void @thread(i64 %warp, i64 %lane, i64 %warps, {parameters})
  ret void
}}
"""


@dataclasses.dataclass(frozen=True, eq=False)
class Kernel:
    thread: Thread
    results: Sequence[tuple[tuple[int, ...], np.dtype]]
    """The shapes and types of one instance's."""
    on_host: bool
    """Whether the CPU runs the threads, in turn, to test their code."""

    def __call__(
        self, inputs: Sequence[Array], sizes: tuple[int, ...] = (1,), extras: Extras = NO_EXTRAS
    ) -> list[Array]:
        """The results, which lead with these `sizes`."""
        total, warps = math.prod(sizes), self.warps(math.prod(sizes))
        kinds = [jax.ShapeDtypeStruct((*sizes, *shape), dtype) for shape, dtype in self.results]
        kinds.append(jax.ShapeDtypeStruct((warps, WARP * self.thread.work), np.uint8))
        count = jnp.asarray(total if extras.wanted is None else extras.wanted, np.int32)
        operands = *inputs, jnp.asarray(np.frombuffer(self.thread.constants, np.uint8)), count
        if self.on_host:
            return varying(buffer_callback(self._in_turn, kinds)(*operands))[:-1]
        counts = {"grid_x": warps, "block_x": WARP, "shared_mem_bytes": 0}
        counts |= dict.fromkeys(["grid_y", "grid_z", "block_y", "block_z"], 1)
        attributes = {key: np.int32(number) for key, number in counts.items()}
        call = jax.ffi.ffi_call(LAUNCH, kinds)
        return list(
            call(*operands, name=NAME, kernel_type="ptx", kernel_data=self.ptx, **attributes)
        )[:-1]

    def warps(self, total: int) -> int:
        return min(-(-total // WARP), MOST_BYTES // (WARP * self.thread.work))

    def memory(self, total: int) -> int:
        """Bytes, apart from the inputs and the results."""
        return self.warps(total) * WARP * self.thread.work + len(self.thread.constants)

    @functools.cached_property
    def ptx(self) -> str:
        return self._compiled(ON_GPU, f"{ARCHITECTURE} {OPTIMISATION}", _assembly)

    @functools.cached_property
    def host_function(self) -> Callable[..., None]:
        """One thread. It takes its warp, its lane, the number of warps and the addresses."""
        llvm, host = target.llvm(), target.host()
        code = self._compiled(ON_HOST, str(host), host.object_code)
        linker = llvm.create_lljit_compiler(use_jit_link=True, suppress_errors=True)
        builder = llvm.JITLibraryBuilder().add_object_img(code).add_current_process()
        library = builder.export_symbol(NAME).link(linker, NAME)
        numbers = [ctypes.c_int64] * (3 + len(self.thread.parameters))
        function: Any = ctypes.CFUNCTYPE(None, *numbers)(library[NAME])
        function.owners = library, linker
        return function

    def _in_turn(self, _: Any, results: list[Any], *operands: Any) -> None:
        addresses = [buffer.__array__().ctypes.data for buffer in (*operands, *results)]
        warps = results[-1].shape[0]
        for warp, lane in np.ndindex(warps, WARP):
            self.host_function(warp, lane, warps, *addresses)

    def _compiled(self, entry: str, processor: str, generate: Callable[[str], Any]) -> Any:
        parameters = ", ".join(self.thread.parameters)
        text = self.thread.text + entry.format(name=NAME, parameters=parameters)
        key = hashlib.sha256(f"{processor} {target.llvm().llvm_version_info}{text}".encode())
        if (code := cache.load(key.hexdigest())) is None:
            with compiling("generating code"):
                cache.save(key.hexdigest(), code := generate(text))
        return code


def build(closed: ClosedJaxpr, batched: Sequence[bool], on_host: bool) -> Kernel:
    """The kernel for a routine's function of one instance. It may raise `Unsupported`."""
    with compiling("simplifying"):
        thread = threads.render(translate(closed, batched, sparse=True), batched)
    for needed, most, what in (
        (thread.work, MOST_THREAD_BYTES, "bytes of memory"),
        (thread.statements, MOST_STATEMENTS, "statements"),
        (len(thread.parameters), MOST_PARAMETERS, "arrays"),
    ):
        if needed > most:
            raise Unsupported(
                f"The model is too large for a thread: it needs {needed:,} {what}, "
                f"and a thread may have {most:,}"
            )
    return Kernel(thread, [(kind.shape, kind.dtype) for kind in closed.out_avals], on_host)


def _assembly(text: str) -> str:
    llvm = target.llvm()
    machine = llvm.Target.from_triple(TRIPLE).create_target_machine(ARCHITECTURE, "", OPTIMISATION)
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.triple, module.data_layout = TRIPLE, str(machine.target_data)
        module.verify()
        return machine.emit_assembly(module)
