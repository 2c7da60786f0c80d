"""The function that XLA calls, in LLVM's text. It shares the instances out among threads.

Its last operands are the `ORDERS`. Its last two results are a row of working memory for each
thread that it may start, and the number of the host's error, or zero. Threads claim instances from
a counter. No instance depends on its neighbours, so the results do not depend on who solves it.
"""

import string
import sys
import time
from importlib import resources

from jaxip.backends.native import regrouping
from jaxip.backends.native.rendering import Rendered

# Offsets in the structures of XLA's `ffi/api/c_api.h`. A test holds them against that header.
LAYOUT = {
    "frame_extension": ("XLA_FFI_CallFrame", "extension_start", 8),
    "frame_args": ("XLA_FFI_CallFrame", "args.args", 72),
    "frame_rets": ("XLA_FFI_CallFrame", "rets.rets", 112),
    "buffer_data": ("XLA_FFI_Buffer", "data", 24),
    "buffer_dims": ("XLA_FFI_Buffer", "dims", 40),
    "extension_type": ("XLA_FFI_Metadata_Extension", "extension_base.type", 8),
    "extension_metadata": ("XLA_FFI_Metadata_Extension", "metadata", 24),
    "metadata_major": ("XLA_FFI_Metadata", "api_version.major_version", 24),
    "metadata_minor": ("XLA_FFI_Metadata", "api_version.minor_version", 28),
}
METADATA_EXTENSION, API_VERSION = 1, (0, 1)
CHUNKS = 32  # A thread takes about this many chunks, so that all end together and seldom meet.
MOST_CPUS = 1024  # In the mask of those that the process may use.
# The instances to solve, the microseconds until the first look, and three for the host alone.
ORDERS = "count", "patience", "ticket", "link", "device"
LOOK = -1  # In place of a call's site: the host looks at the progress, and may stop the solves.
HEADER = 64  # Bytes of a row of working memory that come before the program's.
PAUSE = 20  # Microseconds.

HANDLER = resources.files(__package__).joinpath("handler.ll").read_text()

# `cores(most)` is how many the process may use just now, up to `most`.
ANY_CORE = "define internal i64 @cores(i64 %most) { ret i64 %most }"
ALLOWED_CORES = """
declare i32 @getpid()
declare i32 @sched_getaffinity(i32, i64, ptr)
declare i$cpus @llvm.ctpop.i$cpus(i$cpus)

define internal i64 @cores(i64 %most) {
entry:
  %mask = alloca i$cpus
  %several = icmp sgt i64 %most, 1
  br i1 %several, label %ask, label %all
ask:
  %process = call i32 @getpid()
  %error = call i32 @sched_getaffinity(i32 %process, i64 $mask_bytes, ptr %mask)
  %known = icmp eq i32 %error, 0
  br i1 %known, label %count, label %all
count:
  %bits = load i$cpus, ptr %mask
  %set = call i$cpus @llvm.ctpop.i$cpus(i$cpus %bits)
  %allowed = trunc i$cpus %set to i64
  %least = call i64 @least(i64 %allowed, i64 %most)
  ret i64 %least
all:
  ret i64 %most
}
"""


def text(rendered: Rendered, inputs: int, outputs: int) -> str:
    """A module with the program and `handler`. The caller sets `constants` and `callback`."""
    lines, data = [], LAYOUT["buffer_data"][-1]
    for number in range(inputs + len(ORDERS)):
        lines.append(f"%in{number} = call ptr @of_buffer(ptr %args, i64 {number}, i64 {data})")
    for number, name in enumerate(ORDERS):
        lines.append(f"%{name}_place = getelementptr i32, ptr %orders, i64 {number}")
        lines.append(f"%{name}_given = load i32, ptr %in{inputs + number}")
        lines.append(f"store i32 %{name}_given, ptr %{name}_place")
        lines.append(f"%{name} = sext i32 %{name}_given to i64")
    for number in range(outputs):
        lines.append(f"%out{number} = call ptr @of_buffer(ptr %rets, i64 {number}, i64 {data})")
    for port in range(inputs + outputs):
        lines.append(f"%port{port} = getelementptr ptr, ptr %ports, i64 {port}")
        name = f"in{port}" if port < inputs else f"out{port - inputs}"
        lines.append(f"store ptr %{name}, ptr %port{port}")
    template = string.Template(HANDLER + (ALLOWED_CORES if sys.platform == "linux" else ANY_CORE))
    program = rendered.text + ("" if rendered.regroups else regrouping.WITHOUT)
    return program + template.substitute(
        {name: offset for name, (*_, offset) in LAYOUT.items()},
        clock=time.CLOCK_MONOTONIC,
        connections="\n".join(lines),
        cpus=MOST_CPUS,
        header=HEADER,
        instances=rendered.instances,
        look=LOOK,
        major=API_VERSION[0],
        mask_bytes=MOST_CPUS // 8,
        metadata_extension=METADATA_EXTENSION,
        minor=API_VERSION[1],
        orders=len(ORDERS),
        outputs=outputs,
        pause=PAUSE,
        ports=inputs + outputs,
        chunks=CHUNKS,
        work=HEADER + rendered.work,
    )
