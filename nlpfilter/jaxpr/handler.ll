; The structures of XLA's foreign function interface, version 0.3. The first argument is the layout.

%Buffers = type { i64, ptr, i64, ptr, ptr }
%Buffer = type { i64, ptr, i32, ptr }
%Frame = type { i64, ptr, ptr, ptr, i32, %Buffers, %Buffers }
%Extension = type { i64, i32, ptr, ptr }
%Version = type { i64, ptr, i32, i32 }
%Metadata = type { i64, %Version, i32 }
%Api = type { i64, ptr, %Version, ptr, ptr }
%Error = type { i64, ptr, ptr, i32 }

define internal void @list_addresses(ptr %buffers, i64 %count, ptr %addresses) nounwind {
start:
  br label %turn
turn:
  %at = phi i64 [0, %start], [%next, %turn]
  %place = getelementptr ptr, ptr %buffers, i64 %at
  %buffer = load ptr, ptr %place
  %field = getelementptr %Buffer, ptr %buffer, i64 0, i32 3
  %address = load ptr, ptr %field
  %target = getelementptr ptr, ptr %addresses, i64 %at
  store ptr %address, ptr %target
  %next = add i64 %at, 1
  %more = icmp slt i64 %next, %count
  br i1 %more, label %turn, label %done
done:
  ret void
}

define ptr @handler(ptr %address) nounwind {
  %error = alloca %Error
  %frame = load %Frame, ptr %address
  %extension = extractvalue %Frame %frame, 1
  %plain = icmp eq ptr %extension, null
  br i1 %plain, label %call, label %extended
extended:
  %field = getelementptr %Extension, ptr %extension, i64 0, i32 1
  %kind = load i32, ptr %field
  %asks = icmp eq i32 %kind, 1
  br i1 %asks, label %describe, label %call
describe:
  %place = getelementptr %Extension, ptr %extension, i64 0, i32 3
  %metadata = load ptr, ptr %place
  %version = getelementptr %Metadata, ptr %metadata, i64 0, i32 1
  store %Version { i64 24, ptr null, i32 0, i32 3 }, ptr %version
  %traits = getelementptr %Metadata, ptr %metadata, i64 0, i32 2
  store i32 0, ptr %traits
  ret ptr null
call:
  %given = extractvalue %Frame %frame, 5, 2
  %inputs = extractvalue %Frame %frame, 5, 4
  %operands = alloca ptr, i64 %given
  call void @list_addresses(ptr %inputs, i64 %given, ptr %operands)
  %wanted = extractvalue %Frame %frame, 6, 2
  %outputs = extractvalue %Frame %frame, 6, 4
  %results = alloca ptr, i64 %wanted
  call void @list_addresses(ptr %outputs, i64 %wanted, ptr %results)
  %layout = load ptr, ptr %operands
  %arguments = getelementptr ptr, ptr %operands, i64 1
  %message = call ptr @run(ptr %layout, ptr %arguments, ptr %results)
  %fine = icmp eq ptr %message, null
  br i1 %fine, label %done, label %report
done:
  ret ptr null
report:
  %internal = insertvalue %Error { i64 28, ptr null, ptr null, i32 13 }, ptr %message, 2
  store %Error %internal, ptr %error
  %api = extractvalue %Frame %frame, 2
  %entry = getelementptr %Api, ptr %api, i64 0, i32 4
  %create = load ptr, ptr %entry
  %status = call ptr %create(ptr %error)
  ret ptr %status
}
