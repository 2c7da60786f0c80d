; A template, which regrouping.py describes and fills in. A set of lanes is an integer's bits.

declare i64 @llvm.ctpop.i64(i64)
declare i64 @llvm.cttz.i64(i64, i1)

; Swap each of the running group's `own` lanes with one of the spare group's `others`, of which
; there are no fewer. The result is those that were taken.
define internal i64 @exchange(ptr %work, i64 %own, i64 %others) {
entry:
  br label %check
check:
  %left = phi i64 [%own, %entry], [%fewer, %swap]
  %free = phi i64 [%others, %entry], [%less, %swap]
  %any = icmp ne i64 %left, 0
  br i1 %any, label %swap, label %done
swap:
  %here = call i64 @llvm.cttz.i64(i64 %left, i1 false)
  %there = call i64 @llvm.cttz.i64(i64 %free, i1 false)
  $swaps
  %left_below = sub i64 %left, 1
  %fewer = and i64 %left, %left_below
  %free_below = sub i64 %free, 1
  %less = and i64 %free, %free_below
  br label %check
done:
  %taken = xor i64 %others, %free
  ret i64 %taken
}

define internal void @recall(ptr %work) {
  call i64 @exchange(ptr %work, i64 $every_lane, i64 $every_lane)
  ret void
}

; Take a group that has started to its end, or leave it as the spare one if it `may_wait`.
; `first_spare` and the result are the spare group's busy lanes, or negative if there is none.
define internal i64 @settle(ptr %work, ptr %ports, ptr %constants, i64 %first_spare, i1 %may_wait) {
entry:
  br label %trip
trip:
  %spare = phi i64 [%first_spare, %entry], [%spare, %weigh], [%spare, %alone], [%changed, %mix]
  %idle = phi i64 [0, %entry], [%wasted, %weigh], [0, %alone], [0, %mix]
  %busy = call fastcc i64 @trip(ptr %work, ptr %ports, ptr %constants)
  %ended = icmp eq i64 %busy, $all_done
  br i1 %ended, label %finish, label %weigh
weigh:
  %working = call i64 @llvm.ctpop.i64(i64 %busy)
  %waiting = sub i64 $width, %working
  %sum = add i64 %idle, %waiting
  %together = icmp eq i64 %busy, 0
  %wasted = select i1 %together, i64 0, i64 %sum
  %has_spare = icmp sge i64 %spare, 0
  %most = select i1 %has_spare, i64 $most_idle, i64 $first_idle
  %due = icmp sge i64 %wasted, %most
  br i1 %due, label %choose, label %trip
choose:
  br i1 %has_spare, label %mix, label %alone
alone:
  br i1 %may_wait, label %wait, label %trip
wait:
  call void @recall(ptr %work)
  ret i64 %busy
mix:
  %spare_working = call i64 @llvm.ctpop.i64(i64 %spare)
  %fills = icmp sge i64 %spare_working, %waiting
  %resting = xor i64 %busy, $every_lane
  %spare_resting = xor i64 %spare, $every_lane
  %own = select i1 %fills, i64 %resting, i64 %busy
  %others = select i1 %fills, i64 %spare, i64 %spare_resting
  %taken = call i64 @exchange(ptr %work, i64 %own, i64 %others)
  %changed = xor i64 %spare, %taken
  br label %trip
finish:
  call fastcc void @finish(ptr %work, ptr %ports, ptr %constants)
  ret i64 %spare
}
