; A program with open sizes or links runs in a session. A pool suits only one session's sizes.

%Session = type { ptr, ptr, [0 x i64] }  ; its spare pool, its links, the open lengths
%Link = type { ptr, ptr, i64, [0 x ptr] }  ; a function, its one argument, its calls, its arrays

define internal ptr @spare_of(ptr %session) alwaysinline nounwind {
  %none = icmp eq ptr %session, null
  %place = select i1 %none, ptr @spare, ptr %session
  ret ptr %place
}

define internal ptr @session(ptr %pool) alwaysinline nounwind {
  %place = getelementptr %Pool, ptr %pool, i64 0, i32 4
  %session = load ptr, ptr %place
  ret ptr %session
}

define internal i64 @length(ptr %pool, i64 %number) alwaysinline nounwind {
  %session = call ptr @session(ptr %pool)
  %place = getelementptr %Session, ptr %session, i64 0, i32 2, i64 %number
  %length = load i64, ptr %place
  ret i64 %length
}

define internal ptr @link(ptr %pool, i64 %number) alwaysinline nounwind {
  %session = call ptr @session(ptr %pool)
  %field = getelementptr %Session, ptr %session, i64 0, i32 1
  %links = load ptr, ptr %field
  %place = getelementptr ptr, ptr %links, i64 %number
  %link = load ptr, ptr %place
  ret ptr %link
}

define internal ptr @slot(ptr %link, i64 %number) alwaysinline nounwind {
  %place = getelementptr %Link, ptr %link, i64 0, i32 3, i64 %number
  %slot = load ptr, ptr %place
  ret ptr %slot
}

; The function returns null, or a message.
define void @call_link(ptr %pool, ptr %link) nounwind {
  %counter = getelementptr %Link, ptr %link, i64 0, i32 2
  %before = load i64, ptr %counter
  %calls = add i64 %before, 1
  store i64 %calls, ptr %counter
  %head = load { ptr, ptr }, ptr %link
  %function = extractvalue { ptr, ptr } %head, 0
  %argument = extractvalue { ptr, ptr } %head, 1
  %message = call ptr %function(ptr %argument)
  %fine = icmp eq ptr %message, null
  br i1 %fine, label %done, label %fail
fail:
  call void @fail(ptr %pool, ptr %message)
  unreachable
done:
  ret void
}

; The door by which another program's link calls this one.
define ptr @linked(ptr %call) nounwind {
  %all = load { ptr, ptr, ptr }, ptr %call
  %layout = extractvalue { ptr, ptr, ptr } %all, 0
  %arguments = extractvalue { ptr, ptr, ptr } %all, 1
  %results = extractvalue { ptr, ptr, ptr } %all, 2
  %message = call ptr @run(ptr %layout, ptr %arguments, ptr %results)
  ret ptr %message
}
