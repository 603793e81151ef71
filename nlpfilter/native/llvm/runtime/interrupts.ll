; One for the whole process: a handler for SIGINT that counts, and then calls Python's.

@python = global [3 x ptr] zeroinitializer  ; its handler, PyOS_getsig, PyOS_setsig
@count = internal global i64 0

define internal void @handler(i32 %signal) nounwind {
  %before = atomicrmw add ptr @count, i64 1 monotonic
  %next = load ptr, ptr @python
  call void %next(i32 %signal)
  ret void
}

; Python puts its own handler back at each `signal.signal`, as a notebook does for each cell.
define ptr @watch() nounwind {
  %all = load [3 x ptr], ptr @python
  %own = extractvalue [3 x ptr] %all, 0
  %get = extractvalue [3 x ptr] %all, 1
  %set = extractvalue [3 x ptr] %all, 2
  %present = call ptr %get(i32 2)
  %is_own = icmp eq ptr %present, %own
  br i1 %is_own, label %install, label %done
install:
  call ptr %set(i32 2, ptr @handler)
  br label %done
done:
  ret ptr @count
}
