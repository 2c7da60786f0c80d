"""Ways to run a function on a batch. Each takes the function and its stacked arguments.

The instances share an argument that is broadcast along its first axis.
"""

import contextlib
import ctypes
import functools
import mmap
import platform
import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxip.backends.cuda import kernel, threads
from jaxip.backends.native import rendering, target
from jaxip.backends.native.target import Target
from jaxip.backends.xla.executors import SideBySide
from jaxip.compiler import ir
from jaxip.compiler.translation import translate
from jaxip.jaxutil.arrays import zeros_like_result
from jaxip.jaxutil.branches import rarely
from jaxip.runtime import dispatch
from jaxip.runtime.task import Load

AVX2 = Target("x86_64-unknown-linux-gnu", "haswell", "+avx2,+fma")
ARM64 = Target("aarch64-unknown-linux-gnu", "generic", "+neon")
EMULATOR, LINKER = "qemu-aarch64-static", "aarch64-linux-gnu-gcc"
GUARD = 2**24  # Bytes on either side of a buffer that cannot be read or written.
CANARY = 0xA5
AS_WIDE_AS_AVX512 = {"backends.native.target.FEWEST_VECTOR_BYTES": 64}
ALL_COLD = {
    "backends.native.heat.COLD_SHARE": 2,
    "backends.native.heat.MOST_COLD_RUNS": np.inf,
    "backends.native.rendering.WORTH_A_CALL": 0,
}
LOW_LIMITS = {
    "backends.native.rendering.LONGEST_FUNCTION": 30,
    "backends.native.rendering.WORTH_A_CALL": 4,
    "compiler.arrays.MOST_CLASSES": 3,
    "compiler.control.LIGHT_BRANCH": -1,
    "compiler.control.MOST_UNROLLED": 0,
    "compiler.emission.WORTH_A_BRANCH": 2,
    "compiler.kernels.LONGEST_BLOCK": 8,
    "compiler.matrices.FEW_TERMS": 0,
    "compiler.storage.SECTION": 5,
}
ENTRY = """
define internal i1 @stop(ptr %work) { ret i1 0 }
define void @entry(ptr %work, ptr %ports, ptr %constants, i64 %first, i64 %count) {
  call fastcc void @run(ptr %work, ptr %ports, ptr %constants, i64 %first, i64 %count)
  ret void
}
"""
# It reads the work, the constants and the ports, each after its size, and writes the ports back.
DRIVER = """
#include <stdio.h>
#include <stdlib.h>
void entry(void *, void **, void *, long, long);
int main(int argc, char **argv) {
  long number = atol(argv[1]), count = atol(argv[2]), step = atol(argv[3]), sizes[number];
  void *buffers[number];
  for (long i = 0; i < number; i++) {
    if (!fread(sizes + i, sizeof(long), 1, stdin)) return 1;
    buffers[i] = aligned_alloc(64, sizes[i] / 64 * 64 + 64);
    if (fread(buffers[i], 1, sizes[i], stdin) != sizes[i]) return 1;
  }
  for (long first = 0; first < count; first += step)
    entry(buffers[0], buffers + 2, buffers[1], first, count);
  for (long i = 2; i < number; i++) fwrite(buffers[i], 1, sizes[i], stdout);
}
"""


def one_by_one(function, *batch):
    results = [function(*row) for row in zip(*batch, strict=True)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def reference(function, *batch):
    return one_by_one(jax.jit(function), *batch)


def assert_same(found, expected, tolerance=0, name="", signs=True):
    """The same types, the same NaNs and, if `signs` count, the same zeros."""
    pairs = zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True)
    for number, (a, b) in enumerate(pairs):
        a, b, where = np.asarray(a), np.asarray(b), f"{name}, leaf {number}"
        if tolerance and b.dtype.kind == "f":
            floor = 0 if signs else tolerance
            np.testing.assert_allclose(a, b, tolerance, floor, err_msg=where, strict=True)
        else:
            np.testing.assert_array_equal(a, b, where, strict=True)
        if signs and b.dtype.kind == "f":
            np.testing.assert_array_equal(np.signbit(a[b == 0]), np.signbit(b[b == 0]), where)


def compiled(backend, function, *examples):
    """`jax.jit(function)`, after a check that it runs on this back end."""
    lowered = jax.jit(function).lower(*examples)
    text = lowered.as_text()
    assert ("custom_call @jaxip" in text or kernel.LAUNCH in text) == (backend == "native")
    return lowered.compile()


def dispatched(backend, side_by_side, function, *batch):
    """As a solve is run. Constant zeros then act as in a sparse matrix."""

    def run(*row):
        return dispatch.call(backend, Load(), lambda row: function(*row), list(row))

    if not side_by_side:
        return one_by_one(compiled(backend, run, *(array[0] for array in batch)), *batch)
    batched, given = _without_copies(batch)
    return compiled(backend, jax.vmap(run, [0 if b else None for b in batched]), *given)(*given)


@contextlib.contextmanager
def as_on_an_accelerator():
    """Have the CPU run the XLA program that a batch becomes elsewhere."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dispatch, "SideBySide", lambda *given: SideBySide(*given[:2], on_cpu=False))
        yield


def accelerated(function, *batch):
    """All of `function` is one rare branch, whose operands and results are bundled."""

    def in_a_branch(*row):
        compute = functools.partial(function, *row)
        return rarely(row[0].ravel()[0] < np.inf, compute, zeros_like_result(compute))

    with as_on_an_accelerator():
        return dispatched("xla", True, in_a_branch, *batch)


def _without_copies(batch):
    """Whether the instances differ in each array, and the arrays with only one shared row."""
    batched = [len(array) == 1 or array.strides[0] != 0 for array in batch]
    return batched, [a if differs else a[0, ...] for a, differs in zip(batch, batched, strict=True)]


def direct(processor, side_by_side, function, *batch, checked=False):
    """The machine code alone, with rubbish in its memory. `None` is this machine's processor.

    If it is `checked`, every address is compared with its buffer's size as the code runs.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*(array[0] for array in batch))
    count, (batched, batch) = len(batch[0]), _without_copies(batch)
    program = translate(closed, batched if side_by_side else None)
    outputs = [_rubbish((count, *kind.shape), kind.dtype) for kind in closed.out_avals]
    if checked:
        program, outputs = _with_checks(program), [*outputs, np.zeros(count, bool)]
    wide = any(array.dtype == np.float64 for array in outputs)
    dtype, processor = np.dtype(np.float64 if wide else np.float32), processor or target.host()
    code = rendering.render(program, processor, dtype, batched, side_by_side)
    memory = [_rubbish((code.work,), np.uint8), np.frombuffer(code.constants, np.uint8)]
    run = _emulated if processor is ARM64 else _guarded
    ports = run(processor.objects(code.text + ENTRY), [*memory, *batch, *outputs], code)
    for given, left in zip(batch, ports, strict=False):
        assert given.tobytes() == left.tobytes(), "It changed an input."
    assert not (checked and ports.pop().any()), "An address lay outside its buffer."
    return jax.tree.unflatten(jax.tree.structure(shapes), ports[len(batch) :])


def in_threads(function, *batch):
    """A GPU's code on the host. Two warps share the batch, and their memory holds rubbish."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*(array[0] for array in batch))
    count, (batched, batch) = len(batch[0]), _without_copies(batch)
    thread = threads.render(translate(closed, batched), batched)
    outputs = [_rubbish((count, *kind.shape), kind.dtype) for kind in closed.out_avals]
    memory = _rubbish((2 * threads.WARP * thread.work,), np.uint8)
    arrays = *batch, np.frombuffer(thread.constants, np.uint8), np.array(count, np.int32)
    copies = [_between_guards(array, True)[0] for array in (*arrays, *outputs, memory)]
    run = kernel.Kernel(thread, (), True).host_function
    for warp, lane in np.ndindex(2, threads.WARP):
        run(warp, lane, 2, *(copy.ctypes.data for copy in copies))
    return jax.tree.unflatten(jax.tree.structure(shapes), copies[len(arrays) : -1])


def altered(limits, side_by_side, function, *batch):
    """With other `limits` in the compiler, so that a small program takes other paths."""
    with pytest.MonkeyPatch.context() as patch:
        for name, limit in limits.items():
            patch.setattr(f"jaxip.{name}", limit)
        return direct(None, side_by_side, function, *batch)


def _rubbish(shape, dtype):
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    return np.frombuffer(np.random.default_rng(0).bytes(size), dtype).reshape(shape)


def _with_checks(program):
    """`program`, with a last output that is raised if an address is out of range in any lane."""
    fault = ir.Address(ir.Buffer(ir.Space.OUTPUT, ir.BOOL, 1))

    def check(code, address):
        place = ir.Literal(ir.INDEX, address.offset)
        for term, stride in address.terms:
            place = code("add", place, code("mul", code("convert", term, dtype=ir.INDEX), stride))
        outside = code("or", code("lt", place, 0), code("le", address.buffer.size, place))
        code.add(ir.Store(fault, outside, "or"))

    def visit(statements):
        code = ir.Builder()
        for each in statements:
            if address := getattr(each, "address", None):
                assert address.terms or 0 <= address.offset < address.buffer.size
                if address.terms:
                    check(code, address)
            for part in {"head", "body"}.intersection(dir(each)):
                setattr(each, part, visit(getattr(each, part)))
            code.add(each)
        return code.body

    return ir.Program(program.inputs, [*program.outputs, fault.buffer], visit(program.body))


def _between_guards(array, at_end):
    """A copy that touches a forbidden page at one end, and the canaries at its other."""
    room = -(-array.nbytes // mmap.PAGESIZE) * mmap.PAGESIZE
    pages = np.frombuffer(mmap.mmap(-1, room + 2 * GUARD), np.uint8)
    for start in (0, GUARD + room):
        address = ctypes.c_void_p(pages.ctypes.data + start)
        assert ctypes.CDLL(None).mprotect(address, ctypes.c_size_t(GUARD), 0) == 0
    inside = pages[GUARD : GUARD + room]
    inside[:] = CANARY
    parts = np.split(inside, [room - array.nbytes if at_end else array.nbytes])
    own, canaries = parts[::-1] if at_end else parts
    own[:] = np.frombuffer(array.tobytes(), np.uint8)
    return own.view(array.dtype).reshape(array.shape), canaries


def _guarded(objects, arrays, code):
    """Run it twice, so that each end of each buffer meets a guard."""
    llvm, count, results = target.llvm(), len(arrays[-1]), []
    linker = llvm.create_lljit_compiler(use_jit_link=True)
    builder = llvm.JITLibraryBuilder().add_current_process()
    for each in objects:
        builder.add_object_img(each)
    library = builder.export_symbol("entry").link(linker, "tested")
    entry = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, *[ctypes.c_int64] * 2)(library["entry"])
    for at_end in (False, True):
        copies, canaries = zip(*(_between_guards(a, at_end) for a in arrays), strict=True)
        addresses = np.array([copy.ctypes.data for copy in copies], np.uintp)
        for first in range(0, count, code.instances):
            entry(int(addresses[0]), addresses[2:].ctypes.data, int(addresses[1]), first, count)
        assert all(np.all(each == CANARY) for each in canaries), "It wrote outside a buffer."
        results.append([copy.copy() for copy in copies[2:]])
    assert all(a.tobytes() == b.tobytes() for a, b in zip(*results, strict=True))
    return results[0]


def _emulated(objects, arrays, code):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files = [folder / f"{number}.o" for number in range(len(objects))]
        for file, content in zip(files, objects, strict=True):
            file.write_bytes(content)
        (folder / "main.c").write_text(DRIVER)
        subprocess.run([LINKER, "-static", "main.c", *files, "-lm"], cwd=folder, check=True)
        command = [EMULATOR, folder / "a.out", len(arrays), len(arrays[-1]), code.instances]
        given = b"".join(np.int64(array.nbytes).tobytes() + array.tobytes() for array in arrays)
        written = subprocess.check_output(list(map(str, command)), input=given)
    starts = np.cumsum([0] + [array.nbytes for array in arrays[2:]])
    return [
        np.frombuffer(written, array.dtype, array.size, start).reshape(array.shape)
        for array, start in zip(arrays[2:], starts, strict=False)
    ]


def _has_avx2():
    return platform.system() == "Linux" and "+avx2" in target.host().features.split(",")


def _both_forms(name, run, first, *marks, **options):
    return [
        pytest.param(
            functools.partial(run, first, together, **options), id=f"{name}-{form}", marks=marks
        )
        for form, together in (("single", False), ("lanes", True))
    ]


needs_avx2 = pytest.mark.skipif(not _has_avx2(), reason="It needs Linux on a processor with AVX2.")
needs_emulator = pytest.mark.skipif(
    not (shutil.which(EMULATOR) and shutil.which(LINKER)),
    reason=f"It needs {EMULATOR} and {LINKER}.",
)
NATIVE = _both_forms("native", dispatched, "native")
BACK_ENDS = NATIVE + _both_forms("xla", dispatched, "xla")
ON_HOST = _both_forms("host", direct, None)
CRAMPED = _both_forms("cramped", altered, LOW_LIMITS)
COLD = _both_forms("cold", altered, ALL_COLD)
WIDE = _both_forms(
    "wide", altered, {} if "+avx512f" in target.host().features else AS_WIDE_AS_AVX512
)
CHECKED = _both_forms("checked", direct, None, checked=True)
ON_AVX2 = _both_forms("avx2", direct, AVX2, needs_avx2)
ON_ARM64 = _both_forms("arm64", direct, ARM64, needs_emulator)
AS_ON_A_GPU = [pytest.param(in_threads, id="threads"), pytest.param(accelerated, id="accelerator")]
AS_ON_A_GPU += _both_forms("kernel", dispatched, "cuda-on-host")[1:]
