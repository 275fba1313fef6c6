; The part of XLA's calls that meets its pool of threads, in LLVM's assembly. `ffi.py` loads it.
; Words and functions are numbered as in the structs of xla/ffi/api/c_api.h.
;
; The first argument of a kernel's call is (lanes, lanes of a task), in int32. The calling thread
; takes tasks like any other, so it waits only for those that have begun: a busy pool cannot hang it.

%Job = type {i64, i64, i64, i64, i64, ptr, ptr, ptr, i64}
; next lane, lanes done, holders, lanes, lanes of a task, kernel, given, found, failed
@calls = internal global i64 0
declare ptr @malloc(i64)
declare void @free(ptr)

define internal ptr @word(ptr %of, i64 %index) {
  %at = getelementptr ptr, ptr %of, i64 %index
  %word = load ptr, ptr %at
  ret ptr %word
}

define internal void @take_tasks(ptr %job) {
  %fixed.at = getelementptr i64, ptr %job, i64 3
  %fixed = load {i64, i64, ptr, ptr, ptr}, ptr %fixed.at
  %lanes = extractvalue {i64, i64, ptr, ptr, ptr} %fixed, 0
  %size = extractvalue {i64, i64, ptr, ptr, ptr} %fixed, 1
  %kernel = extractvalue {i64, i64, ptr, ptr, ptr} %fixed, 2
  %given = extractvalue {i64, i64, ptr, ptr, ptr} %fixed, 3
  %found = extractvalue {i64, i64, ptr, ptr, ptr} %fixed, 4
  %done.at = getelementptr i64, ptr %job, i64 1
  %failed.at = getelementptr i64, ptr %job, i64 8
  br label %take
take:
  %first = atomicrmw add ptr %job, i64 %size seq_cst
  %is_task = icmp slt i64 %first, %lanes
  br i1 %is_task, label %run, label %end
run:
  %beyond = add i64 %first, %size
  %is_whole = icmp slt i64 %beyond, %lanes
  %stop = select i1 %is_whole, i64 %beyond, i64 %lanes
  %status = call i32 %kernel(ptr %given, ptr %found, i64 %first, i64 %stop)
  atomicrmw or ptr %failed.at, i32 %status seq_cst
  %count = sub i64 %stop, %first
  atomicrmw add ptr %done.at, i64 %count seq_cst
  br label %take
end:
  ret void
}

define internal void @let_go(ptr %job) {
  %holders.at = getelementptr i64, ptr %job, i64 2
  %holders = atomicrmw sub ptr %holders.at, i64 1 seq_cst
  %is_last = icmp eq i64 %holders, 1
  br i1 %is_last, label %last, label %end
last:
  call void @free(ptr %job)
  br label %end
end:
  ret void
}

define internal void @help(ptr %job) {
  call void @take_tasks(ptr %job)
  call void @let_go(ptr %job)
  ret void
}

; Calls the API's function in this word, on a struct of a size, no extension, and three words.
define internal i1 @ask(ptr %frame, i64 %index, i64 %size, ptr %a, ptr %b, ptr %c) {
  %api = call ptr @word(ptr %frame, i64 2)
  %function = call ptr @word(ptr %api, i64 %index)
  %s0 = insertvalue {i64, ptr, ptr, ptr, ptr} zeroinitializer, i64 %size, 0
  %s1 = insertvalue {i64, ptr, ptr, ptr, ptr} %s0, ptr %a, 2
  %s2 = insertvalue {i64, ptr, ptr, ptr, ptr} %s1, ptr %b, 3
  %s3 = insertvalue {i64, ptr, ptr, ptr, ptr} %s2, ptr %c, 4
  %struct = alloca {i64, ptr, ptr, ptr, ptr}
  store {i64, ptr, ptr, ptr, ptr} %s3, ptr %struct
  %error = call ptr %function(ptr %struct)
  %is_done = icmp eq ptr %error, null
  ret i1 %is_done
}

; Returns 0 unless memory ran out.
define i32 @share(ptr %frame, ptr %kernel, ptr %yield) {
  %others = atomicrmw add ptr @calls, i64 1 monotonic
  %status = call i32 @share_beside(ptr %frame, ptr %kernel, ptr %yield, i64 %others)
  atomicrmw sub ptr @calls, i64 1 monotonic
  ret i32 %status
}

; Each of the other calls that are running has a core of its own.
define internal i32 @share_beside(ptr %frame, ptr %kernel, ptr %yield, i64 %others) {
start:
  %threads.at = alloca i64
  %arguments = call ptr @word(ptr %frame, i64 9)
  %given = getelementptr ptr, ptr %arguments, i64 1
  %found = call ptr @word(ptr %frame, i64 14)
  %buffer = call ptr @word(ptr %arguments, i64 0)
  %data = call ptr @word(ptr %buffer, i64 3)
  %size.at = getelementptr i32, ptr %data, i64 1
  %lanes.32 = load i32, ptr %data
  %size.32 = load i32, ptr %size.at
  %lanes = sext i32 %lanes.32 to i64
  %size = sext i32 %size.32 to i64
  %is_small = icmp sle i64 %lanes, %size
  br i1 %is_small, label %alone, label %make
alone:
  %status = call i32 %kernel(ptr %given, ptr %found, i64 0, i64 %lanes)
  ret i32 %status
make:
  %job = call ptr @malloc(i64 72)
  %lacks_room = icmp eq ptr %job, null
  br i1 %lacks_room, label %alone, label %fill
fill:
  %j0 = insertvalue %Job zeroinitializer, i64 1, 2
  %j1 = insertvalue %Job %j0, i64 %lanes, 3
  %j2 = insertvalue %Job %j1, i64 %size, 4
  %j3 = insertvalue %Job %j2, ptr %kernel, 5
  %j4 = insertvalue %Job %j3, ptr %given, 6
  %j5 = insertvalue %Job %j4, ptr %found, 7
  store %Job %j5, ptr %job
  %done.at = getelementptr i64, ptr %job, i64 1
  %holders.at = getelementptr i64, ptr %job, i64 2
  %failed.at = getelementptr i64, ptr %job, i64 8
  %context = call ptr @word(ptr %frame, i64 3)
  store i64 1, ptr %threads.at
  call i1 @ask(ptr %frame, i64 18, i64 32, ptr %context, ptr %threads.at, ptr null) ; NumThreads
  %pool = load i64, ptr %threads.at
  %threads = sub i64 %pool, %others
  br label %count
count:
  %working = phi i64 [1, %fill], [%more, %invite]
  %covered = mul i64 %working, %size
  %has_task = icmp slt i64 %covered, %lanes
  %has_thread = icmp slt i64 %working, %threads
  %wants_more = and i1 %has_task, %has_thread
  br i1 %wants_more, label %invite, label %work
invite:
  %more = add i64 %working, 1
  atomicrmw add ptr %holders.at, i64 1 seq_cst
  %will = call i1 @ask(ptr %frame, i64 17, i64 40, ptr %context, ptr @help, ptr %job) ; Schedule
  br i1 %will, label %count, label %refused
refused:
  call void @let_go(ptr %job)
  br label %work
work:
  call void @take_tasks(ptr %job)
  br label %check
check:
  %done = load atomic i64, ptr %done.at seq_cst, align 8
  %is_done = icmp eq i64 %done, %lanes
  br i1 %is_done, label %end, label %wait
wait:
  call i32 %yield()
  br label %check
end:
  %failed = load i32, ptr %failed.at
  call void @let_go(ptr %job)
  ret i32 %failed
}
