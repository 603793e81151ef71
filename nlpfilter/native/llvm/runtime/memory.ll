; A pool serves one thread, and keeps a list of free buffers for each size. A failure leaves by
; longjmp, with a message, and the whole pool is freed.

%Room = type { ptr, i64, i64 }  ; where the latest chunk is free, how much of it, all chunks' bytes
%Pool = type { [64 x i64], ptr, ptr, %Room, ptr, { ptr, i64 }, [0 x ptr] }  ; exit, message, chunks, room, session, watch, lists
%Header = type { i64, ptr, ptr, i64, [4 x i64] }  ; owners, its list, the next in it, its bytes

@host = global ptr null
@spare = global ptr null
@nothing = global %Header { i64 -1, ptr null, ptr null, i64 0, [4 x i64] zeroinitializer }
@no_memory = constant [14 x i8] c"out of memory\00"

declare i32 @posix_memalign(ptr, i64, i64)
declare i32 @madvise(ptr, i64, i32)
declare ptr @calloc(i64, i64)
declare void @free(ptr)
declare i32 @_setjmp(ptr) returns_twice
declare void @_longjmp(ptr, i32) noreturn
declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)

define void @fail(ptr %pool, ptr %message) noreturn cold nounwind {
  %place = getelementptr %Pool, ptr %pool, i64 0, i32 1
  store ptr %message, ptr %place
  call void @_longjmp(ptr %pool, i32 1)
  unreachable
}

define ptr @allocate(ptr %pool, i64 %kind, i64 %bytes) nounwind {
  %list = getelementptr %Pool, ptr %pool, i64 0, i32 6, i64 %kind
  %buffer = load ptr, ptr %list
  %none = icmp eq ptr %buffer, null
  br i1 %none, label %grow, label %reuse
reuse:
  %link = getelementptr %Header, ptr %buffer, i64 -1, i32 2
  %next = load ptr, ptr %link
  store ptr %next, ptr %list
  %owners = getelementptr %Header, ptr %buffer, i64 -1
  store i64 1, ptr %owners
  ret ptr %buffer
grow:
  %new = tail call ptr @borrow(ptr %pool, ptr %list, i64 %bytes)
  ret ptr %new
}

; From a megabyte on, the smallest free buffer of up to three times the size serves for a while.
define ptr @borrow(ptr %pool, ptr %own, i64 %bytes) cold noinline nounwind {
start:
  %limit = mul i64 %bytes, 3
  %large = icmp uge i64 %bytes, 1048576
  br i1 %large, label %look, label %grow
look:
  %kind = phi i64 [0, %start], [%following, %look]
  %best = phi i64 [-1, %start], [%choice, %look]
  %least = phi i64 [%limit, %start], [%smallest, %look]
  %list = getelementptr %Pool, ptr %pool, i64 0, i32 6, i64 %kind
  %buffer = load ptr, ptr %list
  %none = icmp eq ptr %buffer, null
  %first = getelementptr %Header, ptr %buffer, i64 -1
  %header = select i1 %none, ptr @nothing, ptr %first
  %place = getelementptr %Header, ptr %header, i64 0, i32 3
  %size = load i64, ptr %place
  %fits = icmp uge i64 %size, %bytes
  %smaller = icmp ult i64 %size, %least
  %better = and i1 %fits, %smaller
  %choice = select i1 %better, i64 %kind, i64 %best
  %smallest = select i1 %better, i64 %size, i64 %least
  %following = add i64 %kind, 1
  %sizes = load i64, ptr @sizes
  %more = icmp ult i64 %following, %sizes
  br i1 %more, label %look, label %decide
decide:
  %found = icmp sge i64 %choice, 0
  br i1 %found, label %lend, label %grow
lend:
  %lent = call ptr @allocate(ptr %pool, i64 %choice, i64 %smallest)
  ret ptr %lent
grow:
  %new = call ptr @grow(ptr %pool, ptr %own, i64 %bytes)
  ret ptr %new
}

; A buffer is cut from the latest chunk. Each chunk is as large as all before it, up to 64 MB.
define ptr @grow(ptr %pool, ptr %list, i64 %bytes) cold nounwind {
start:
  %ample = add i64 %bytes, 191
  %needed = and i64 %ample, -64
  %place = getelementptr %Pool, ptr %pool, i64 0, i32 3
  %room = load %Room, ptr %place
  %cursor = extractvalue %Room %room, 0
  %left = extractvalue %Room %room, 1
  %before = extractvalue %Room %room, 2
  %fits = icmp ule i64 %needed, %left
  br i1 %fits, label %cut, label %extend
extend:
  %least = add i64 %needed, 65536
  %modest = icmp ult i64 %before, 67108864
  %usual = select i1 %modest, i64 %before, i64 67108864
  %size = add i64 %least, %usual
  %chunk = call ptr @new_chunk(ptr %pool, i64 %size)
  %first = getelementptr i8, ptr %chunk, i64 64
  %all = sub i64 %size, 64
  %after = add i64 %before, %size
  br label %cut
cut:
  %header = phi ptr [%cursor, %start], [%first, %extend]
  %free = phi i64 [%left, %start], [%all, %extend]
  %total = phi i64 [%before, %start], [%after, %extend]
  %end = getelementptr i8, ptr %header, i64 %needed
  %rest = sub i64 %free, %needed
  %with_cursor = insertvalue %Room poison, ptr %end, 0
  %with_left = insertvalue %Room %with_cursor, i64 %rest, 1
  %now = insertvalue %Room %with_left, i64 %total, 2
  store %Room %now, ptr %place
  store i64 1, ptr %header
  %home = getelementptr %Header, ptr %header, i64 0, i32 1
  store ptr %list, ptr %home
  %capacity = getelementptr %Header, ptr %header, i64 0, i32 3
  store i64 %bytes, ptr %capacity
  %buffer = getelementptr %Header, ptr %header, i64 1
  ret ptr %buffer
}

; A large chunk asks for huge pages, as NumPy does.
define ptr @new_chunk(ptr %pool, i64 %size) cold nounwind {
  %place = alloca ptr
  %large = icmp uge i64 %size, 4194304
  %alignment = select i1 %large, i64 2097152, i64 64
  %error = call i32 @posix_memalign(ptr %place, i64 %alignment, i64 %size)
  %refused = icmp ne i32 %error, 0
  br i1 %refused, label %fail, label %link
fail:
  call void @fail(ptr %pool, ptr @no_memory)
  unreachable
link:
  %chunk = load ptr, ptr %place
  %advised = select i1 %large, i64 %size, i64 0
  call i32 @madvise(ptr %chunk, i64 %advised, i32 $advice)
  %chunks = getelementptr %Pool, ptr %pool, i64 0, i32 2
  %others = load ptr, ptr %chunks
  store ptr %others, ptr %chunk
  store ptr %chunk, ptr %chunks
  ret ptr %chunk
}

define void @retain(ptr %buffer) nounwind {
  %owners = getelementptr %Header, ptr %buffer, i64 -1
  %count = load i64, ptr %owners
  %constant = icmp slt i64 %count, 0
  br i1 %constant, label %done, label %counted
counted:
  %more = add i64 %count, 1
  store i64 %more, ptr %owners
  br label %done
done:
  ret void
}

define void @release(ptr %buffer) nounwind {
  %owners = getelementptr %Header, ptr %buffer, i64 -1
  %count = load i64, ptr %owners
  %last = icmp eq i64 %count, 1
  br i1 %last, label %unused, label %other
other:
  %constant = icmp slt i64 %count, 0
  br i1 %constant, label %done, label %shared
shared:
  %fewer = sub i64 %count, 1
  store i64 %fewer, ptr %owners
  br label %done
unused:
  %home = getelementptr %Header, ptr %buffer, i64 -1, i32 1
  %list = load ptr, ptr %home
  %next = load ptr, ptr %list
  %link = getelementptr %Header, ptr %buffer, i64 -1, i32 2
  store ptr %next, ptr %link
  store ptr %buffer, ptr %list
  br label %done
done:
  ret void
}

define internal ptr @claim(ptr %pool, i64 %kind, i64 %bytes, ptr %buffer) alwaysinline nounwind {
  %owners = getelementptr %Header, ptr %buffer, i64 -1
  %count = load i64, ptr %owners
  %alone = icmp eq i64 %count, 1
  br i1 %alone, label %same, label %other
same:
  ret ptr %buffer
other:
  %copy = call ptr @copy(ptr %pool, i64 %kind, i64 %bytes, ptr %buffer)
  ret ptr %copy
}

define ptr @copy(ptr %pool, i64 %kind, i64 %bytes, ptr %buffer) cold nounwind {
  %copy = call ptr @allocate(ptr %pool, i64 %kind, i64 %bytes)
  call void @llvm.memcpy.p0.p0.i64(ptr %copy, ptr %buffer, i64 %bytes, i1 false)
  call void @release(ptr %buffer)
  ret ptr %copy
}

define void @free_pool(ptr %pool) nounwind {
start:
  %none = icmp eq ptr %pool, null
  %chunks = getelementptr %Pool, ptr %pool, i64 0, i32 2
  br i1 %none, label %done, label %test
test:
  %chunk = load ptr, ptr %chunks
  %end = icmp eq ptr %chunk, null
  br i1 %end, label %done, label %more
more:
  %next = load ptr, ptr %chunk
  store ptr %next, ptr %chunks
  call void @free(ptr %chunk)
  br label %test
done:
  call void @free(ptr %pool)
  ret void
}

; One pool is kept for the next call, since fresh memory costs more than a pass over it.
define void @keep(ptr %session, ptr %pool) nounwind {
  %place = call ptr @spare_of(ptr %session)
  %old = atomicrmw xchg ptr %place, ptr %pool acq_rel
  call void @free_pool(ptr %old)
  ret void
}

define void @call_host(ptr %pool, i64 %number, ptr %addresses) nounwind {
  %host = load ptr, ptr @host
  %message = call ptr %host(i64 %number, ptr %addresses)
  %fine = icmp eq ptr %message, null
  br i1 %fine, label %done, label %fail
fail:
  call void @fail(ptr %pool, ptr %message)
  unreachable
done:
  ret void
}
