; A pool serves one thread, and keeps a list of free buffers for each small size. A failure leaves by
; longjmp, with a message, and the whole pool is freed.

%Room = type { ptr, i64, i64, ptr, i64 }  ; where the latest chunk is free, how much of it, all chunks' bytes; the first large buffer, their chunks' bytes
%Pool = type { [64 x i64], ptr, ptr, %Room, ptr, { ptr, i64 }, [0 x ptr] }  ; exit, message, chunks, room, session, watch, lists
%Header = type { i64, ptr, ptr, i64, ptr, ptr, [2 x i64] }  ; owners, its list, the next in it; if large: its span, a list for it alone, the next large one

@host = global ptr null
@spare = global ptr null
@nothing = global %Header { i64 -1, ptr null, ptr null, i64 0, ptr null, ptr null, [2 x i64] zeroinitializer }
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
  %new = tail call ptr @grow(ptr %pool, ptr %list, i64 %bytes)
  ret ptr %new
}

; From a megabyte on, a buffer is cut from the smallest gap that fits, and free neighbours merge.
define ptr @fit(ptr %pool, i64 %needed) cold noinline nounwind {
start:
  %chain = getelementptr %Pool, ptr %pool, i64 0, i32 3, i32 3
  %first = load ptr, ptr %chain
  br label %look
look:
  %here = phi ptr [%first, %start], [%here, %merge], [%next, %compare]
  %best = phi ptr [null, %start], [%best, %merge], [%choice, %compare]
  %least = phi i64 [-1, %start], [%least, %merge], [%smallest, %compare]
  %end = icmp eq ptr %here, null
  br i1 %end, label %decide, label %examine
examine:
  %span.at = getelementptr %Header, ptr %here, i64 0, i32 3
  %mark.at = getelementptr %Header, ptr %here, i64 0, i32 4
  %next.at = getelementptr %Header, ptr %here, i64 0, i32 5
  %span = load i64, ptr %span.at
  %mark = load ptr, ptr %mark.at
  %next = load ptr, ptr %next.at
  %free = icmp ne ptr %mark, null
  %behind = getelementptr i8, ptr %here, i64 %span
  %touching = icmp eq ptr %behind, %next
  %may_merge = and i1 %free, %touching
  br i1 %may_merge, label %neighbour, label %compare
neighbour:
  %other = load %Header, ptr %next
  %other.mark = extractvalue %Header %other, 4
  %other.free = icmp ne ptr %other.mark, null
  br i1 %other.free, label %merge, label %compare
merge:
  %other.span = extractvalue %Header %other, 3
  %other.next = extractvalue %Header %other, 5
  %both = add i64 %span, %other.span
  store i64 %both, ptr %span.at
  store ptr %other.next, ptr %next.at
  br label %look
compare:
  %fits = icmp uge i64 %span, %needed
  %smaller = icmp ult i64 %span, %least
  %usable = and i1 %free, %fits
  %better = and i1 %usable, %smaller
  %choice = select i1 %better, ptr %here, ptr %best
  %smallest = select i1 %better, i64 %span, i64 %least
  br label %look
decide:
  %none = icmp eq ptr %best, null
  br i1 %none, label %extend, label %cut
extend:  ; What is never touched takes no memory.
  %total.at = getelementptr %Pool, ptr %pool, i64 0, i32 3, i32 4
  %total = load i64, ptr %total.at
  %modest = icmp ult i64 %total, 2147483648
  %extra = select i1 %modest, i64 %total, i64 2147483648
  %room = add i64 %needed, %extra
  %size = add i64 %room, 64
  %more = add i64 %total, %room
  store i64 %more, ptr %total.at
  %chunk = call ptr @new_chunk(ptr %pool, i64 %size)
  %fresh = getelementptr i8, ptr %chunk, i64 64
  call void @make_gap(ptr %fresh, i64 %room, ptr %chain)
  br label %cut
cut:
  %header = phi ptr [%best, %decide], [%fresh, %extend]
  %whole = phi i64 [%least, %decide], [%room, %extend]
  %left = sub i64 %whole, %needed
  %exact = icmp eq i64 %left, 0
  br i1 %exact, label %take, label %split
split:
  %rest = getelementptr i8, ptr %header, i64 %needed
  %link = getelementptr %Header, ptr %header, i64 0, i32 5
  call void @make_gap(ptr %rest, i64 %left, ptr %link)
  br label %take
take:
  %home = getelementptr %Header, ptr %header, i64 0, i32 1
  %length = getelementptr %Header, ptr %header, i64 0, i32 3
  %list = getelementptr %Header, ptr %header, i64 0, i32 4
  store i64 1, ptr %header
  store ptr %list, ptr %home
  store i64 %needed, ptr %length
  store ptr null, ptr %list
  %buffer = getelementptr %Header, ptr %header, i64 1
  ret ptr %buffer
}

; A large buffer is free if its own list is not empty. This one joins the chain at the link.
define void @make_gap(ptr %header, i64 %span, ptr %link) cold nounwind {
  %length = getelementptr %Header, ptr %header, i64 0, i32 3
  %list = getelementptr %Header, ptr %header, i64 0, i32 4
  %onward = getelementptr %Header, ptr %header, i64 0, i32 5
  %next = load ptr, ptr %link
  store i64 %span, ptr %length
  store ptr %header, ptr %list
  store ptr %next, ptr %onward
  store ptr %header, ptr %link
  ret void
}

; A small buffer is cut from the latest chunk. Each chunk is as large as all before it, up to 64 MB.
define ptr @grow(ptr %pool, ptr %list, i64 %bytes) cold noinline nounwind {
start:
  %ample = add i64 %bytes, 191
  %needed = and i64 %ample, -64
  %large = icmp uge i64 %bytes, 1048576
  br i1 %large, label %apart, label %small
apart:
  %fitted = tail call ptr @fit(ptr %pool, i64 %needed)
  ret ptr %fitted
small:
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
  %header = phi ptr [%cursor, %small], [%first, %extend]
  %free = phi i64 [%left, %small], [%all, %extend]
  %total = phi i64 [%before, %small], [%after, %extend]
  %end = getelementptr i8, ptr %header, i64 %needed
  %rest = sub i64 %free, %needed
  %with_cursor = insertvalue %Room %room, ptr %end, 0
  %with_left = insertvalue %Room %with_cursor, i64 %rest, 1
  %now = insertvalue %Room %with_left, i64 %total, 2
  store %Room %now, ptr %place
  store i64 1, ptr %header
  %home = getelementptr %Header, ptr %header, i64 0, i32 1
  store ptr %list, ptr %home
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
