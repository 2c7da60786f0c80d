; A template, which handler.py describes and fills in.

@constants = global ptr null
@callback = global ptr null  ; void (ptr orders, i64 site, ptr work, i64 detail, ptr answer)
; The next instance, their number, how many a chunk holds, the ports, the orders,
; how many are finished, and the host's error.
%Job = type { i64, i64, i64, ptr, ptr, i64, i64 }
%Task = type { ptr, ptr, i64 }  ; The job, working memory, and the thread.
%Header = type { ptr, i64, i1 }  ; The job, when the host looks next, and whether it said stop.

declare i32 @pthread_create(ptr, ptr, ptr, ptr)
declare i32 @pthread_join(i64, ptr)
declare i32 @clock_gettime(i32, ptr)
declare i32 @usleep(i32)
declare i64 @llvm.usub.sat.i64(i64, i64)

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

define internal i64 @microseconds() {
  %time = alloca { i64, i64 }
  call i32 @clock_gettime(i32 $clock, ptr %time)
  %both = load { i64, i64 }, ptr %time
  %seconds = extractvalue { i64, i64 } %both, 0
  %nanoseconds = extractvalue { i64, i64 } %both, 1
  %whole = mul i64 %seconds, 1000000
  %part = sdiv i64 %nanoseconds, 1000
  %now = add i64 %whole, %part
  ret i64 %now
}

; If the host fails to answer, the answer is `default`.
define internal i64 @ask(ptr %job, i64 %site, ptr %work, i64 %detail, i64 %default) {
  %answer = alloca i64
  store i64 %default, ptr %answer
  %orders_place = getelementptr %Job, ptr %job, i32 0, i32 4
  %orders = load ptr, ptr %orders_place
  %callback = load ptr, ptr @callback
  call void %callback(ptr %orders, i64 %site, ptr %work, i64 %detail, ptr %answer)
  %given = load i64, ptr %answer
  ret i64 %given
}

define internal void @host(ptr %work, i64 %site, i64 %lanes) {
entry:
  %header = getelementptr i8, ptr %work, i64 -$header
  %job = load ptr, ptr %header
  %error_place = getelementptr %Job, ptr %job, i32 0, i32 6
  %earlier = load atomic i64, ptr %error_place monotonic, align 8
  %sound = icmp eq i64 %earlier, 0
  br i1 %sound, label %ask, label %done
ask:
  %error = call i64 @ask(ptr %job, i64 %site, ptr %work, i64 %lanes, i64 -1)
  cmpxchg ptr %error_place, i64 0, i64 %error monotonic monotonic
  br label %done
done:
  ret void
}

; The host answers a look with the time until the next, or with a negative one to stop.
define internal i1 @stop(ptr %work) {
entry:
  %header = getelementptr i8, ptr %work, i64 -$header
  %job = load ptr, ptr %header
  %due_place = getelementptr %Header, ptr %header, i32 0, i32 1
  %said_place = getelementptr %Header, ptr %header, i32 0, i32 2
  %due = load i64, ptr %due_place
  %watched = icmp sge i64 %due, 0
  br i1 %watched, label %check, label %done
check:
  %now = call i64 @microseconds()
  %late = icmp sge i64 %now, %due
  br i1 %late, label %ask, label %done
ask:
  %finished_place = getelementptr %Job, ptr %job, i32 0, i32 5
  %finished = load atomic i64, ptr %finished_place monotonic, align 8
  %wait = call i64 @ask(ptr %job, i64 $look, ptr %work, i64 %finished, i64 0)
  %ends = icmp slt i64 %wait, 0
  %later = add i64 %now, %wait
  %next = select i1 %ends, i64 -1, i64 %later
  store i64 %next, ptr %due_place
  store i1 %ends, ptr %said_place
  br label %done
done:
  %said = load i1, ptr %said_place
  %error_place = getelementptr %Job, ptr %job, i32 0, i32 6
  %error = load atomic i64, ptr %error_place monotonic, align 8
  %failed = icmp ne i64 %error, 0
  %stop = or i1 %said, %failed
  ret i1 %stop
}

define internal i64 @first_look(ptr %job) {
entry:
  %orders_place = getelementptr %Job, ptr %job, i32 0, i32 4
  %orders = load ptr, ptr %orders_place
  %patience_place = getelementptr i32, ptr %orders, i64 1
  %narrow = load i32, ptr %patience_place
  %patience = sext i32 %narrow to i64
  %later = icmp sgt i64 %patience, 0
  br i1 %later, label %wait, label %never_or_now
wait:
  %now = call i64 @microseconds()
  %due = add i64 %now, %patience
  ret i64 %due
never_or_now:
  ret i64 %patience
}

define internal ptr @worker(ptr %place) {
entry:
  %task = load %Task, ptr %place
  %job = extractvalue %Task %task, 0
  %header = extractvalue %Task %task, 1
  %work = getelementptr i8, ptr %header, i64 $header
  %due = call i64 @first_look(ptr %job)
  %with_job = insertvalue %Header zeroinitializer, ptr %job, 0
  %whole = insertvalue %Header %with_job, i64 %due, 1
  store %Header %whole, ptr %header
  %settings = load %Job, ptr %job
  %count = extractvalue %Job %settings, 1
  %chunk = extractvalue %Job %settings, 2
  %ports = extractvalue %Job %settings, 3
  %finished = getelementptr %Job, ptr %job, i32 0, i32 5
  %constants = load ptr, ptr @constants
  br label %claim
claim:
  %earlier = phi i64 [-1, %entry], [%spare, %count_them]
  %start = atomicrmw add ptr %job, i64 %chunk monotonic
  %wanted = add i64 %start, %chunk
  %end = call i64 @least(i64 %wanted, i64 %count)
  %any = icmp slt i64 %start, %count
  br i1 %any, label %solve, label %end_of_work
solve:
  %first = phi i64 [%start, %claim], [%next, %solve]
  %last = phi i64 [%earlier, %claim], [%spare, %solve]
  call fastcc void @run(ptr %work, ptr %ports, ptr %constants, i64 %first, i64 %count)
  %next = add i64 %first, $instances
  %may_wait = icmp slt i64 %next, %count
  %spare = call i64 @settle(ptr %work, ptr %ports, ptr %constants, i64 %last, i1 %may_wait)
  %more = icmp slt i64 %next, %end
  br i1 %more, label %solve, label %count_them
count_them:
  %change = xor i64 %earlier, %spare
  %is_new = icmp slt i64 %change, 0
  %held = select i1 %is_new, i64 $instances, i64 0
  %started = sub i64 %end, %start
  %solved = sub i64 %started, %held
  atomicrmw add ptr %finished, i64 %solved monotonic
  br label %claim
end_of_work:
  %has_spare = icmp sge i64 %earlier, 0
  br i1 %has_spare, label %solve_spare, label %done
solve_spare:
  ; Any group's start restores what all instances share.
  call fastcc void @run(ptr %work, ptr %ports, ptr %constants, i64 0, i64 %count)
  call void @recall(ptr %work)
  call i64 @settle(ptr %work, ptr %ports, ptr %constants, i64 -1, i1 false)
  atomicrmw add ptr %finished, i64 $instances monotonic
  br label %done
done:
  ret ptr null
}

; Python handles signals in the caller's thread alone, so that keeps looking until all are done.
define internal void @keep_watch(ptr %job, ptr %header) {
entry:
  %work = getelementptr i8, ptr %header, i64 $header
  %count_place = getelementptr %Job, ptr %job, i32 0, i32 1
  %count = load i64, ptr %count_place
  %finished_place = getelementptr %Job, ptr %job, i32 0, i32 5
  %due_place = getelementptr %Header, ptr %header, i32 0, i32 1
  br label %check
check:
  %finished = load atomic i64, ptr %finished_place monotonic, align 8
  %left = icmp slt i64 %finished, %count
  %due = load i64, ptr %due_place
  %watched = icmp sge i64 %due, 0
  %waits = and i1 %left, %watched
  br i1 %waits, label %pause, label %done
pause:
  call i32 @usleep(i32 $pause)
  call i1 @stop(ptr %work)
  br label %check
done:
  ret void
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
  call void @keep_watch(ptr %job, ptr %work)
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

define ptr @handler(ptr %frame) {
entry:
  %ports = alloca ptr, i64 $ports
  %job = alloca %Job
  %orders = alloca i32, i64 $orders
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
$connections
  %work = call ptr @of_buffer(ptr %rets, i64 $outputs, i64 $buffer_data)
  %shape = call ptr @of_buffer(ptr %rets, i64 $outputs, i64 $buffer_dims)
  %rows = load i64, ptr %shape
  %before_last = call i64 @llvm.usub.sat.i64(i64 %count, i64 1)  ; Even none make one group.
  %full = sdiv i64 %before_last, $instances
  %groups = add i64 %full, 1
  %useful = call i64 @least(i64 %rows, i64 %groups)
  %threads = call i64 @cores(i64 %useful)
  %chunks = mul i64 %threads, $chunks
  %share = sdiv i64 %groups, %chunks
  %per_chunk = add i64 %share, 1
  %chunk = mul i64 %per_chunk, $instances
  %with_count = insertvalue %Job zeroinitializer, i64 %count, 1
  %with_chunk = insertvalue %Job %with_count, i64 %chunk, 2
  %with_ports = insertvalue %Job %with_chunk, ptr %ports, 3
  %whole = insertvalue %Job %with_ports, ptr %orders, 4
  store %Job %whole, ptr %job
  call void @share(ptr %job, ptr %work, i64 %threads)
  %error_place = getelementptr %Job, ptr %job, i32 0, i32 6
  %error = load i32, ptr %error_place
  %last = add i64 $outputs, 1
  %reported = call ptr @of_buffer(ptr %rets, i64 %last, i64 $buffer_data)
  store i32 %error, ptr %reported
  ret ptr null
}
