"""The function that XLA calls, in LLVM's text. It shares the instances out among threads.

Its last operand is the number of instances to solve, and its last result has a row of working
memory for each thread that it may start. Threads take turns at a counter, and since no instance
depends on its neighbours, the results do not depend on who solves it.
"""

import string
import sys
from collections.abc import Sequence

from jaxip.backends.native.rendering import Rendered

# Offsets in the structures of XLA's `ffi/api/c_api.h`. A test holds them against that header.
LAYOUT = {
    "frame_extension": ("XLA_FFI_CallFrame", "extension_start", 8),
    "frame_args": ("XLA_FFI_CallFrame", "args.args", 72),
    "frame_rets": ("XLA_FFI_CallFrame", "rets.rets", 112),
    "buffer_data": ("XLA_FFI_Buffer", "data", 24),
    "buffer_dims": ("XLA_FFI_Buffer", "dims", 40),
    "extension_type": ("XLA_FFI_Extension_Base", "type", 8),
    "extension_metadata": ("XLA_FFI_Metadata_Extension", "metadata", 24),
    "metadata_major": ("XLA_FFI_Metadata", "api_version.major_version", 24),
    "metadata_minor": ("XLA_FFI_Metadata", "api_version.minor_version", 28),
}
METADATA_EXTENSION, API_VERSION = 1, (0, 1)
TURNS = 32  # A thread takes about this many turns, so that all end together and seldom meet.
MOST_CPUS = 1024  # In the mask of those that the process may use.

HANDLER = """
@constants = global ptr null
%Job = type { i64, i64, i64, ptr }  ; The next instance, their number, how many a turn takes, ports.
%Task = type { ptr, ptr, i64 }  ; The job, working memory, and the thread.

declare i32 @pthread_create(ptr, ptr, ptr, ptr)
declare i32 @pthread_join(i64, ptr)
declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)

define internal ptr @field(ptr %structure, i64 %offset) {
  %place = getelementptr i8, ptr %structure, i64 %offset
  %value = load ptr, ptr %place
  ret ptr %value
}

define internal ptr @of_buffer(ptr %buffers, i64 %number, i64 %offset) {
  %place = getelementptr ptr, ptr %buffers, i64 %number
  %buffer = load ptr, ptr %place
  %value = call ptr @field(ptr %buffer, i64 %offset)
  ret ptr %value
}

define internal i64 @least(i64 %a, i64 %b) {
  %below = icmp slt i64 %a, %b
  %least = select i1 %below, i64 %a, i64 %b
  ret i64 %least
}

define internal ptr @worker(ptr %place) {
entry:
  %task = load %Task, ptr %place
  %job = extractvalue %Task %task, 0
  %work = extractvalue %Task %task, 1
  %settings = load %Job, ptr %job
  %count = extractvalue %Job %settings, 1
  %turn = extractvalue %Job %settings, 2
  %ports = extractvalue %Job %settings, 3
  %constants = load ptr, ptr @constants
  br label %claim
claim:
  %start = atomicrmw add ptr %job, i64 %turn monotonic
  %wanted = add i64 %start, %turn
  %end = call i64 @least(i64 %wanted, i64 %count)
  %any = icmp slt i64 %start, %count
  br i1 %any, label %solve, label %done
solve:
  %first = phi i64 [%start, %claim], [%next, %solve]
  call fastcc void @run(ptr %work, ptr %ports, ptr %constants, i64 %first, i64 %count)
  %next = add i64 %first, $instances
  %more = icmp slt i64 %next, %end
  br i1 %more, label %solve, label %claim
done:
  ret ptr null
}

; A thread that cannot be started leaves its share to the others.
define internal void @share(ptr %job, ptr %work, i64 %threads) {
entry:
  %task = alloca %Task
  %with_job = insertvalue %Task zeroinitializer, ptr %job, 0
  %own = insertvalue %Task %with_job, ptr %work, 1
  store %Task %own, ptr %task
  %last = icmp sle i64 %threads, 1
  br i1 %last, label %here, label %spawn
here:
  call ptr @worker(ptr %task)
  ret void
spawn:
  %thread = getelementptr %Task, ptr %task, i32 0, i32 2
  %error = call i32 @pthread_create(ptr %thread, ptr null, ptr @worker, ptr %task)
  %rest = getelementptr i8, ptr %work, i64 $work
  %fewer = sub i64 %threads, 1
  call void @share(ptr %job, ptr %rest, i64 %fewer)
  %started = icmp eq i32 %error, 0
  br i1 %started, label %join, label %done
join:
  %identity = load i64, ptr %thread
  call i32 @pthread_join(i64 %identity, ptr null)
  br label %done
done:
  ret void
}

; The results of instances that are not wanted are zero.
define internal void @output(ptr %rets, i64 %number, ptr %port, i64 %count, i64 %bytes) {
entry:
  %data = call ptr @of_buffer(ptr %rets, i64 %number, i64 $buffer_data)
  store ptr %data, ptr %port
  %dims = call ptr @of_buffer(ptr %rets, i64 %number, i64 $buffer_dims)
  %rows = load i64, ptr %dims
  %used = mul i64 %count, %bytes
  %all = mul i64 %rows, %bytes
  %unused = sub i64 %all, %used
  %rest = getelementptr i8, ptr %data, i64 %used
  call void @llvm.memset.p0.i64(ptr %rest, i8 0, i64 %unused, i1 false)
  ret void
}

define ptr @handler(ptr %frame) {
entry:
  %ports = alloca ptr, i64 $ports
  %job = alloca %Job
  %extension = call ptr @field(ptr %frame, i64 $frame_extension)
  %extended = icmp ne ptr %extension, null
  br i1 %extended, label %inspect, label %execute
inspect:
  %type_place = getelementptr i8, ptr %extension, i64 $extension_type
  %type = load i32, ptr %type_place
  %asks = icmp eq i32 %type, $metadata_extension
  br i1 %asks, label %describe, label %execute
describe:
  %metadata = call ptr @field(ptr %extension, i64 $extension_metadata)
  %major = getelementptr i8, ptr %metadata, i64 $metadata_major
  store i32 $major, ptr %major
  %minor = getelementptr i8, ptr %metadata, i64 $metadata_minor
  store i32 $minor, ptr %minor
  ret ptr null
execute:
  %args = call ptr @field(ptr %frame, i64 $frame_args)
  %rets = call ptr @field(ptr %frame, i64 $frame_rets)
  %count_place = call ptr @of_buffer(ptr %args, i64 $inputs, i64 $buffer_data)
  %narrow = load i32, ptr %count_place
  %count = sext i32 %narrow to i64
$connections
  %work = call ptr @of_buffer(ptr %rets, i64 $outputs, i64 $buffer_data)
  %shape = call ptr @of_buffer(ptr %rets, i64 $outputs, i64 $buffer_dims)
  %rows = load i64, ptr %shape
  %before_last = sub i64 %count, 1
  %full = sdiv i64 %before_last, $instances
  %groups = add i64 %full, 1
  %useful = call i64 @least(i64 %rows, i64 %groups)
  %threads = call i64 @cores(i64 %useful)
  %turns = mul i64 %threads, $turns
  %share = sdiv i64 %groups, %turns
  %per_turn = add i64 %share, 1
  %turn = mul i64 %per_turn, $instances
  %with_count = insertvalue %Job zeroinitializer, i64 %count, 1
  %with_turn = insertvalue %Job %with_count, i64 %turn, 2
  %whole = insertvalue %Job %with_turn, ptr %ports, 3
  store %Job %whole, ptr %job
  call void @share(ptr %job, ptr %work, i64 %threads)
  ret ptr null
}
"""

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


def text(rendered: Rendered, inputs: int, output_bytes: Sequence[int]) -> str:
    """A module with the program and `handler`. Its global `constants` is for the caller to set."""
    lines = []
    for port in range(inputs + len(output_bytes)):
        lines.append(f"%port{port} = getelementptr ptr, ptr %ports, i64 {port}")
        if port < inputs:
            offset = LAYOUT["buffer_data"][-1]
            lines.append(f"%in{port} = call ptr @of_buffer(ptr %args, i64 {port}, i64 {offset})")
            lines.append(f"store ptr %in{port}, ptr %port{port}")
        else:
            number = port - inputs
            given = f"i64 {number}, ptr %port{port}, i64 %count, i64 {output_bytes[number]}"
            lines.append(f"call void @output(ptr %rets, {given})")
    template = string.Template(HANDLER + (ALLOWED_CORES if sys.platform == "linux" else ANY_CORE))
    return rendered.text + template.substitute(
        {name: offset for name, (*_, offset) in LAYOUT.items()},
        connections="\n".join(lines),
        cpus=MOST_CPUS,
        inputs=inputs,
        instances=rendered.instances,
        major=API_VERSION[0],
        mask_bytes=MOST_CPUS // 8,
        metadata_extension=METADATA_EXTENSION,
        minor=API_VERSION[1],
        outputs=len(output_bytes),
        ports=inputs + len(output_bytes),
        turns=TURNS,
        work=rendered.work,
    )
