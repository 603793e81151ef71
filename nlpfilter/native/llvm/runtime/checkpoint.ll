; Between two iterations: read the clock, and leave if Ctrl-C has come since the call began.

@interrupted = constant [18 x i8] c"KeyboardInterrupt\00"

declare i32 @clock_gettime(i32, ptr)

define internal void @checkpoint(ptr %pool, ptr %seconds) nounwind {
  %time = alloca { i64, i64 }
  %field = getelementptr %Pool, ptr %pool, i64 0, i32 5
  %watch = load { ptr, i64 }, ptr %field
  %counter = extractvalue { ptr, i64 } %watch, 0
  %before = extractvalue { ptr, i64 } %watch, 1
  %count = load atomic i64, ptr %counter monotonic, align 8
  %quiet = icmp eq i64 %count, %before
  br i1 %quiet, label %read, label %leave
leave:
  call void @fail(ptr %pool, ptr @interrupted)
  unreachable
read:
  call i32 @clock_gettime(i32 $clock, ptr %time)
  %parts = load { i64, i64 }, ptr %time
  %whole = extractvalue { i64, i64 } %parts, 0
  %nanoseconds = extractvalue { i64, i64 } %parts, 1
  %large = sitofp i64 %whole to double
  %small = sitofp i64 %nanoseconds to double
  %fraction = fmul double %small, 1.0e-9
  %now = fadd double %large, %fraction
  store double %now, ptr %seconds
  ret void
}
