; The one handler through which XLA calls every kernel on a CPU. It shares the instances between
; the calling thread and XLA's thread pool. It is written in LLVM so that no Python runs during a
; call, and so that no C compiler is needed. The first six types are those of XLA's c_api.h.

%List = type { i64, ptr, i64, ptr, ptr }  ; The size is field 2, and the items are field 4.
%Frame = type { i64, ptr, ptr, ptr, i32, %List, %List, { i64, ptr, i64, ptr, ptr, ptr } }
%Buffer = type { i64, ptr, i32, ptr }
%Api = type { [6 x i64], ptr, [10 x ptr], ptr, ptr }  ; Error_Create, Schedule and NumThreads.
%PoolArgs = type { i64, ptr, ptr, ptr, ptr }
%ErrorArgs = type { i64, ptr, ptr, i32 }

; A kernel that is loaded; see `_Slot` in cpu.py. Slots are reused, and never freed.
%Slot = type { i64, i64, ptr, i64, i64, ptr }  ; digest, users, code, scratch bytes, lanes, next
; One call. The last thread to leave it frees it, since a helper may start after the call has ended.
%Job = type { i32, i32, i32, i32, i32, ptr, i64, [0 x ptr] }
;             next, done, owners, count, grain, code, scratch bytes, buffers

@slots = global ptr null
@reload = global ptr null  ; Python's function that loads a kernel from its source.
@failure = private constant [34 x i8] c"jaxdnm could not load its kernel.\00"

declare ptr @malloc(i64)
declare void @free(ptr)
declare i32 @sched_yield()
declare i32 @llvm.smin.i32(i32, i32)
declare ptr @llvm.ptrmask.p0.i64(ptr, i64)

; Take a grain of instances at a time, until none is left.
define internal void @work(ptr %job) {
entry:
  %done.p = getelementptr %Job, ptr %job, i32 0, i32 1
  %count.p = getelementptr %Job, ptr %job, i32 0, i32 3
  %grain.p = getelementptr %Job, ptr %job, i32 0, i32 4
  %code.p = getelementptr %Job, ptr %job, i32 0, i32 5
  %bytes.p = getelementptr %Job, ptr %job, i32 0, i32 6
  %buffers = getelementptr %Job, ptr %job, i32 0, i32 7
  %count = load i32, ptr %count.p
  %grain = load i32, ptr %grain.p
  %code = load ptr, ptr %code.p
  %bytes = load i64, ptr %bytes.p
  %padded = add i64 %bytes, 64
  %memory = call ptr @malloc(i64 %padded)
  %beyond = getelementptr i8, ptr %memory, i64 63
  %scratch = call ptr @llvm.ptrmask.p0.i64(ptr %beyond, i64 -64)
  br label %claim
claim:
  %first = atomicrmw add ptr %job, i32 %grain monotonic
  %has.work = icmp ult i32 %first, %count
  br i1 %has.work, label %run, label %leave
run:
  %left = sub i32 %count, %first
  %size = call i32 @llvm.smin.i32(i32 %grain, i32 %left)
  %stop = add i32 %first, %size
  call void %code(ptr %buffers, i32 %first, i32 %stop, ptr %scratch)
  atomicrmw add ptr %done.p, i32 %size release
  br label %claim
leave:
  call void @free(ptr %memory)
  ret void
}

define internal void @disown(ptr %job) {
  %owners.p = getelementptr %Job, ptr %job, i32 0, i32 2
  %owners = atomicrmw sub ptr %owners.p, i32 1 acq_rel
  %is.last = icmp eq i32 %owners, 1
  br i1 %is.last, label %release, label %leave
release:
  call void @free(ptr %job)
  br label %leave
leave:
  ret void
}

define internal void @help(ptr %job) {
  call void @work(ptr %job)
  call void @disown(ptr %job)
  ret void
}

; The slot of this kernel, with one more user; or null.
define internal ptr @acquire(i64 %digest) {
entry:
  br label %visit
visit:
  %link = phi ptr [@slots, %entry], [%next.p, %skip]
  %slot = load atomic ptr, ptr %link acquire, align 8
  %is.end = icmp eq ptr %slot, null
  br i1 %is.end, label %found, label %compare
compare:
  %own = load atomic i64, ptr %slot acquire, align 8
  %matches = icmp eq i64 %own, %digest
  br i1 %matches, label %use, label %skip
use:
  %users.p = getelementptr %Slot, ptr %slot, i32 0, i32 1
  atomicrmw add ptr %users.p, i64 1 seq_cst
  ; Python may have retired the kernel in between.
  %again = load atomic i64, ptr %slot seq_cst, align 8
  %still.matches = icmp eq i64 %again, %digest
  br i1 %still.matches, label %found, label %retired
retired:
  atomicrmw sub ptr %users.p, i64 1 seq_cst
  br label %skip
skip:
  %next.p = getelementptr %Slot, ptr %slot, i32 0, i32 5
  br label %visit
found:
  ret ptr %slot
}

; Copy the address of each buffer of a list, which is not empty.
define internal void @collect(ptr %list, ptr %addresses) {
entry:
  %size.p = getelementptr %List, ptr %list, i32 0, i32 2
  %items.p = getelementptr %List, ptr %list, i32 0, i32 4
  %size = load i64, ptr %size.p
  %items = load ptr, ptr %items.p
  br label %copy
copy:
  %k = phi i64 [0, %entry], [%following, %copy]
  %buffer.p = getelementptr ptr, ptr %items, i64 %k
  %buffer = load ptr, ptr %buffer.p
  %data.p = getelementptr %Buffer, ptr %buffer, i32 0, i32 3
  %data = load ptr, ptr %data.p
  %target = getelementptr ptr, ptr %addresses, i64 %k
  store ptr %data, ptr %target
  %following = add i64 %k, 1
  %more = icmp slt i64 %following, %size
  br i1 %more, label %copy, label %leave
leave:
  ret void
}

define internal ptr @new_job(ptr %frame, ptr %slot) {
  %operands = getelementptr %Frame, ptr %frame, i32 0, i32 5
  %results = getelementptr %Frame, ptr %frame, i32 0, i32 6
  %ins.p = getelementptr %List, ptr %operands, i32 0, i32 2
  %outs.p = getelementptr %List, ptr %results, i32 0, i32 2
  %ins = load i64, ptr %ins.p
  %outs = load i64, ptr %outs.p
  %all = add i64 %ins, %outs
  %end = getelementptr %Job, ptr null, i32 0, i32 7, i64 %all
  %size = ptrtoint ptr %end to i64
  %job = call ptr @malloc(i64 %size)
  %buffers = getelementptr %Job, ptr %job, i32 0, i32 7
  %later = getelementptr ptr, ptr %buffers, i64 %ins
  call void @collect(ptr %operands, ptr %buffers)
  call void @collect(ptr %results, ptr %later)

  %count.p = load ptr, ptr %buffers
  %count = load i32, ptr %count.p
  %kernel = load %Slot, ptr %slot
  %code = extractvalue %Slot %kernel, 2
  %bytes = extractvalue %Slot %kernel, 3
  %lanes.wide = extractvalue %Slot %kernel, 4
  %lanes = trunc i64 %lanes.wide to i32
  ; With many instances, a larger grain keeps threads from writing to the same cache lines.
  %is.many = icmp sge i32 %count, 1024
  %grain = select i1 %is.many, i32 32, i32 %lanes
  %a = insertvalue %Job { i32 0, i32 0, i32 1, i32 0, i32 0, ptr null, i64 0, [0 x ptr] zeroinitializer }, i32 %count, 3
  %b = insertvalue %Job %a, i32 %grain, 4
  %c = insertvalue %Job %b, ptr %code, 5
  %d = insertvalue %Job %c, i64 %bytes, 6
  store %Job %d, ptr %job
  ret ptr %job
}

; Ask the pool for a helper for each further grain, up to one less than its threads.
define internal void @recruit(ptr %api, ptr %context, ptr %job) {
entry:
  %threads.p = alloca i64
  %args = alloca %PoolArgs
  %state = load %Job, ptr %job
  %count = extractvalue %Job %state, 3
  %grain = extractvalue %Job %state, 4
  %is.shared = icmp sgt i32 %count, %grain
  br i1 %is.shared, label %ask, label %leave
ask:
  store i64 1, ptr %threads.p
  %a = insertvalue %PoolArgs { i64 32, ptr null, ptr null, ptr null, ptr null }, ptr %context, 2
  %b = insertvalue %PoolArgs %a, ptr %threads.p, 3
  store %PoolArgs %b, ptr %args
  %ask.p = getelementptr %Api, ptr %api, i32 0, i32 4
  %schedule.p = getelementptr %Api, ptr %api, i32 0, i32 3
  %num.threads = load ptr, ptr %ask.p
  %schedule = load ptr, ptr %schedule.p
  call ptr %num.threads(ptr %args)
  %threads = load i64, ptr %threads.p
  %c = insertvalue %PoolArgs { i64 40, ptr null, ptr null, ptr @help, ptr null }, ptr %context, 2
  %d = insertvalue %PoolArgs %c, ptr %job, 4
  store %PoolArgs %d, ptr %args
  %owners.p = getelementptr %Job, ptr %job, i32 0, i32 2
  br label %check
check:
  %workers = phi i64 [1, %ask], [%more.workers, %add]
  %covered = phi i32 [%grain, %ask], [%more.covered, %add]
  %has.thread = icmp slt i64 %workers, %threads
  %has.work = icmp slt i32 %covered, %count
  %adds = and i1 %has.thread, %has.work
  br i1 %adds, label %add, label %leave
add:
  atomicrmw add ptr %owners.p, i32 1 monotonic
  call ptr %schedule(ptr %args)
  %more.workers = add i64 %workers, 1
  %more.covered = add i32 %covered, %grain
  br label %check
leave:
  ret void
}

; The attributes are the kernel's digest and its source.
define ptr @handler(ptr %frame) {
entry:
  %error = alloca %ErrorArgs
  %extension.p = getelementptr %Frame, ptr %frame, i32 0, i32 1
  %extension = load ptr, ptr %extension.p
  %is.query = icmp ne ptr %extension, null
  br i1 %is.query, label %describe, label %find
describe:
  ; XLA asks for the version of its interface that we use, which is 0.3, and for our traits.
  %metadata.p = getelementptr i8, ptr %extension, i64 24
  %metadata = load ptr, ptr %metadata.p
  %version.p = getelementptr i8, ptr %metadata, i64 24
  store [3 x i32] [i32 0, i32 3, i32 0], ptr %version.p
  ret ptr null
find:
  %api.p = getelementptr %Frame, ptr %frame, i32 0, i32 2
  %context.p = getelementptr %Frame, ptr %frame, i32 0, i32 3
  %attributes.p = getelementptr %Frame, ptr %frame, i32 0, i32 7, i32 5
  %api = load ptr, ptr %api.p
  %context = load ptr, ptr %context.p
  %attributes = load ptr, ptr %attributes.p
  %scalar = load ptr, ptr %attributes
  %digest.pp = getelementptr i8, ptr %scalar, i64 8
  %digest.p = load ptr, ptr %digest.pp
  %digest = load i64, ptr %digest.p
  %known = call ptr @acquire(i64 %digest)
  %is.missing = icmp eq ptr %known, null
  br i1 %is.missing, label %load, label %run
load:
  %source.p = getelementptr ptr, ptr %attributes, i64 1
  %source = load ptr, ptr %source.p
  %reload = load ptr, ptr @reload
  call void %reload(ptr %source)
  %loaded = call ptr @acquire(i64 %digest)
  %has.failed = icmp eq ptr %loaded, null
  br i1 %has.failed, label %fail, label %run
fail:
  store %ErrorArgs { i64 28, ptr null, ptr @failure, i32 13 }, ptr %error
  %create.p = getelementptr %Api, ptr %api, i32 0, i32 1
  %create = load ptr, ptr %create.p
  %created = call ptr %create(ptr %error)
  ret ptr %created
run:
  %slot = phi ptr [%known, %find], [%loaded, %load]
  %job = call ptr @new_job(ptr %frame, ptr %slot)
  call void @recruit(ptr %api, ptr %context, ptr %job)
  call void @work(ptr %job)
  %done.p = getelementptr %Job, ptr %job, i32 0, i32 1
  %count.p = getelementptr %Job, ptr %job, i32 0, i32 3
  %count = load i32, ptr %count.p
  br label %wait
wait:
  ; This waits only for grains that are running, so a busy pool cannot make it hang.
  %done = load atomic i32, ptr %done.p acquire, align 4
  %is.done = icmp eq i32 %done, %count
  br i1 %is.done, label %leave, label %yield
yield:
  call i32 @sched_yield()
  br label %wait
leave:
  call void @disown(ptr %job)
  %users.p = getelementptr %Slot, ptr %slot, i32 0, i32 1
  atomicrmw sub ptr %users.p, i64 1 seq_cst
  ret ptr null
}
