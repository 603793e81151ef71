; A layout holds the number of members, of threads, a session or null, a function that gives the count
; of interrupts or null, and then each argument's stride in bytes.

%Job = type { ptr, ptr, ptr, i64, ptr }  ; layout, arguments, results, the next member, message

declare i32 @pthread_create(ptr, ptr, ptr, ptr)
declare i32 @pthread_join(i64, ptr)

@never = global i64 0

define void @start_watch(ptr %pool, ptr %layout) nounwind {
start:
  %fourth = getelementptr i64, ptr %layout, i64 3
  %watch = load ptr, ptr %fourth
  %none = icmp eq ptr %watch, null
  br i1 %none, label %note, label %ask
ask:
  %given = call ptr %watch()
  br label %note
note:
  %counter = phi ptr [@never, %start], [%given, %ask]
  %count = load atomic i64, ptr %counter monotonic, align 8
  %with_counter = insertvalue { ptr, i64 } poison, ptr %counter, 0
  %whole = insertvalue { ptr, i64 } %with_counter, i64 %count, 1
  %field = getelementptr %Pool, ptr %pool, i64 0, i32 5
  store { ptr, i64 } %whole, ptr %field
  ret void
}

define ptr @work(ptr %job) nounwind {
start:
  %message = getelementptr %Job, ptr %job, i64 0, i32 4
  %counter = getelementptr %Job, ptr %job, i64 0, i32 3
  %given = load %Job, ptr %job
  %layout = extractvalue %Job %given, 0
  %arguments = extractvalue %Job %given, 1
  %results = extractvalue %Job %given, 2
  %members = load i64, ptr %layout
  %strides = getelementptr i64, ptr %layout, i64 4
  %third = getelementptr i64, ptr %layout, i64 2
  %session = load ptr, ptr %third
  %kept = call ptr @spare_of(ptr %session)
  %spare = atomicrmw xchg ptr %kept, ptr null acq_rel
  %none = icmp eq ptr %spare, null
  br i1 %none, label %new, label %ready
new:
  %sizes = load i64, ptr @sizes
  %end = getelementptr %Pool, ptr null, i64 0, i32 6, i64 %sizes
  %bytes = ptrtoint ptr %end to i64
  %blank = call ptr @calloc(i64 1, i64 %bytes)
  %refused = icmp eq ptr %blank, null
  br i1 %refused, label %no_pool, label %ready
no_pool:
  store ptr @no_memory, ptr %message
  ret ptr null
ready:
  %pool = phi ptr [%spare, %start], [%blank, %new]
  %field = getelementptr %Pool, ptr %pool, i64 0, i32 4
  store ptr %session, ptr %field
  call void @start_watch(ptr %pool, ptr %layout)
  %jumped = call i32 @_setjmp(ptr %pool)
  %fine = icmp eq i32 %jumped, 0
  br i1 %fine, label %next, label %failed
next:
  %member = atomicrmw add ptr %counter, i64 1 monotonic
  %more = icmp slt i64 %member, %members
  br i1 %more, label %run, label %done
run:
  call void @member(ptr %pool, ptr %arguments, ptr %strides, ptr %results, i64 %member)
  br label %next
done:
  call void @keep(ptr %session, ptr %pool)
  ret ptr null
failed:
  %place = getelementptr %Pool, ptr %pool, i64 0, i32 1
  %reason = load ptr, ptr %place
  store ptr %reason, ptr %message
  store atomic i64 %members, ptr %counter monotonic, align 8
  call void @free_pool(ptr %pool)
  ret ptr null
}

define void @work_in_threads(ptr %job, i64 %threads) nounwind {
  %thread = alloca i64
  %others = sub i64 %threads, 1
  %several = icmp sgt i64 %others, 0
  br i1 %several, label %fork, label %alone
fork:
  %error = call i32 @pthread_create(ptr %thread, ptr null, ptr @work, ptr %job)
  %started = icmp eq i32 %error, 0
  br i1 %started, label %together, label %alone
together:
  call void @work_in_threads(ptr %job, i64 %others)
  %handle = load i64, ptr %thread
  call i32 @pthread_join(i64 %handle, ptr null)
  ret void
alone:
  call ptr @work(ptr %job)
  ret void
}

define ptr @run(ptr %layout, ptr %arguments, ptr %results) nounwind {
  %job = alloca %Job
  %with_layout = insertvalue %Job zeroinitializer, ptr %layout, 0
  %with_arguments = insertvalue %Job %with_layout, ptr %arguments, 1
  %whole = insertvalue %Job %with_arguments, ptr %results, 2
  store %Job %whole, ptr %job
  %place = getelementptr i64, ptr %layout, i64 1
  %threads = load i64, ptr %place
  call void @work_in_threads(ptr %job, i64 %threads)
  %end = getelementptr %Job, ptr %job, i64 0, i32 4
  %message = load ptr, ptr %end
  ret ptr %message
}
