"""The record that taped and reversed code share, and the few routines that they call."""

# Words of that record. Floats lie in an arena, and each one's adjoint at the same place in a shadow of it.
# The arena ends in a heap, for a function's own arrays. The adjoints of a call's arguments follow these.
TOP, LIMIT, HEAP, HEAP_LIMIT, FULL, ARENA, SIZE, SHADOW, ARGUMENTS = range(9)
WORDS = 1024
# Memory outside the arena is constant. Reading it adds to one sink past the shadow, and writing it reads the
# zeros of another. Each has so many bytes.
SINK = 512

# Numba's allocations, each with the size as its first argument.
ALLOCATORS = ("@NRT_MemInfo_alloc", "@NRT_MemInfo_new_varsize")


def word(place: int) -> str:
    """Return the instruction that points at a word of the record."""
    return f"getelementptr i64, i64* %taping, i64 {place}"


_SPAN = f"""
  %arena.at = {word(ARENA)}
  %size.at = {word(SIZE)}
  %shadow.at = {word(SHADOW)}
  %arena = load i64, i64* %arena.at
  %size = load i64, i64* %size.at
  %shadow = load i64, i64* %shadow.at
"""
# What a reversed function begins with.
SPAN = (
    _SPAN.replace("%arena", "%taping.arena")
    .replace("%size", "%taping.size")
    .replace("%shadow", "%taping.shadow")
)

_UNCOPY = """
define internal void @undo.{name}(i64* %taping, i64 %target, i64 %source, i64 %bytes) noinline {{
entry:{span}
  %to = sub i64 %target, %arena
  %from = sub i64 %source, %arena
  %count = lshr i64 %bytes, 3
  %written = icmp ult i64 %to, %size
  %read = icmp ult i64 %from, %size
  %to.word = add i64 %shadow, %to
  %from.word = add i64 %shadow, %from
  %to.start = inttoptr i64 %to.word to double*
  %from.start = inttoptr i64 %from.word to double*
  %falls = icmp ult i64 %to, %from
  %some = icmp ne i64 %count, 0
  %needed = and i1 %written, %some
  br i1 %needed, label %choose, label %end
choose:
  br i1 %read, label %loop, label %clear
clear:
  %raw = inttoptr i64 %to.word to i8*
  call void @llvm.memset.p0i8.i64(i8* %raw, i8 0, i64 %bytes, i1 false)
  br label %end
loop:
  %k = phi i64 [0, %choose], [%next, %loop]
  %next = add nuw i64 %k, 1
  %back = sub i64 %count, %next
  %i = select i1 {falls}, i64 %back, i64 %k
  %to.at = getelementptr double, double* %to.start, i64 %i
  %from.at = getelementptr double, double* %from.start, i64 %i
  %adjoint = load double, double* %to.at
  store double 0.0, double* %to.at
  %before = load double, double* %from.at
  %sum = fadd double %before, %adjoint
  store double %sum, double* %from.at
  %done = icmp eq i64 %next, %count
  br i1 %done, label %end, label %loop
end:
  ret void
}}
"""

# `take` returns so many bytes of the heap, or zero once it is full. `array` puts before them Numba's record
# of an array's memory, with a count of references that never falls to zero.
ROUTINES = f"""
define internal i64 @heap.take(i64* %taping, i64 %bytes) {{
  %heap.at = {word(HEAP)}
  %limit.at = {word(HEAP_LIMIT)}
  %full.at = {word(FULL)}
  %heap = load i64, i64* %heap.at
  %limit = load i64, i64* %limit.at
  %more = add i64 %bytes, 63
  %rounded = and i64 %more, -64
  %next = add i64 %heap, %rounded
  %fits = icmp ule i64 %next, %limit
  br i1 %fits, label %take, label %refuse
take:
  store i64 %next, i64* %heap.at
  ret i64 %heap
refuse:
  store i64 1, i64* %full.at
  ret i64 0
}}

define internal i64 @heap.array(i64* %taping, i64 %bytes) noinline {{
  %whole = add i64 %bytes, 64
  %start = call i64 @heap.take(i64* %taping, i64 %whole)
  %none = icmp eq i64 %start, 0
  br i1 %none, label %full, label %fill
full:
  %real = call i8* @NRT_MemInfo_alloc_aligned(i64 %bytes, i32 32)
  %outside = ptrtoint i8* %real to i64
  ret i64 %outside
fill:
  %data = add i64 %start, 64
  %with.data = insertelement <6 x i64> <i64 {1 << 40}, i64 0, i64 0, i64 0, i64 0, i64 0>, i64 %data, i32 3
  %fields = insertelement <6 x i64> %with.data, i64 %bytes, i32 4
  %record = inttoptr i64 %start to <6 x i64>*
  store <6 x i64> %fields, <6 x i64>* %record, align 8
  ret i64 %start
}}
{_UNCOPY.format(name="memcpy", span=_SPAN, falls="false")}
{_UNCOPY.format(name="memmove", span=_SPAN, falls="%falls")}
"""
DECLARED = {
    "@llvm.memset.p0i8.i64": "declare void @llvm.memset.p0i8.i64(i8*, i8, i64, i1)",
    "@NRT_MemInfo_alloc_aligned": "declare i8* @NRT_MemInfo_alloc_aligned(i64, i32)",
}
