"""The outside of an entry: a function that CPython calls as it does its own builtins.

A call through ctypes costs more than several of the engine's stages. The library still imports nothing: its
loader hands it the few functions of CPython's stable ABI that it needs, so one build serves every version.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from echocancel._native.border import Signals, signal_types, symbol_for
from echocancel._native.library import PYTHON_FUNCTIONS


class Signature(NamedTuple):
    """What the outside must know of an entry."""

    symbol: str
    item_bytes: tuple[int, ...]  # of its three signals
    brief_items: int  # with a shorter output, it keeps the GIL


def signature_of(function: Callable[..., Any], state: Any, signals: Signals) -> Signature:
    sizes = tuple(dtype.itemsize for dtype in signal_types(signals))
    return Signature(symbol_for(function, state, signals), sizes, vars(function).get("brief_items", 0))


# It reads each cache line that the head of the state's table names, as `layout.table` describes. Hints would
# not do, since a CPU may drop most of a long run of them. It leaves alone a state with under 16 kB to read,
# and the larger one that was the last to run. Threads may race on `last_table`, which costs only a fetch.
_WARM = """
@last_table = internal global ptr null
define internal void @fetch(ptr %start, i64 %bytes) nounwind {
  br label %loop
loop:
  %at = phi i64 [0, %0], [%next, %loop]
  %line = getelementptr i8, ptr %start, i64 %at
  %unused = load volatile i8, ptr %line
  %next = add i64 %at, 64
  %more = icmp ult i64 %next, %bytes
  br i1 %more, label %loop, label %done
done:
  ret void
}
define internal ptr @warm(ptr %table) nounwind {
  %fields = getelementptr i64, ptr %table, i64 3
  %head = load {i64, ptr, i64}, ptr %table
  %table_bytes = extractvalue {i64, ptr, i64} %head, 0
  %arrays = extractvalue {i64, ptr, i64} %head, 1
  %array_bytes = extractvalue {i64, ptr, i64} %head, 2
  %little = icmp ult i64 %array_bytes, 16384
  %last = load atomic ptr, ptr @last_table unordered, align 8
  %same = icmp eq ptr %last, %table
  %skip = or i1 %little, %same
  br i1 %skip, label %done, label %cold
cold:
  store atomic ptr %table, ptr @last_table unordered, align 8
  call void @fetch(ptr %fields, i64 %table_bytes)
  call void @fetch(ptr %arrays, i64 %array_bytes)
  br label %done
done:
  ret ptr %fields
}
"""
# An x86 CPU is a hundred times slower on denormal numbers, so they are taken as zero meanwhile.
_X86_MODES = (
    """%theirs = alloca i32
  %ours = alloca i32
  call void @llvm.x86.sse.stmxcsr(ptr %theirs)
  store i32 40896, ptr %ours ; 0x9fc0: flush to zero, round to nearest, and no traps
  call void @llvm.x86.sse.ldmxcsr(ptr %ours)""",
    "call void @llvm.x86.sse.ldmxcsr(ptr %theirs)",
)
_RUN = """
declare i64 @{symbol}(ptr, ptr, i64, ptr, i64, ptr, i64)
define internal i64 @run(ptr %table, ptr %a, i64 %i, ptr %b, i64 %j, ptr %c, i64 %k) nounwind {{
  {set_mode}
  %state = call ptr @warm(ptr %table)
  %result = call i64 @{symbol}(ptr %state, ptr %a, i64 %i, ptr %b, i64 %j, ptr %c, i64 %k) noinline
  {restore_mode}
  ret i64 %result
}}
"""
# A Py_buffer is ten words, of which the first is the address and the third the length in bytes. One that is
# asked for with no flags is contiguous, and with flag 1 it is writable too. Otherwise an exception is set.
_TAKE_SIGNAL = """
take{n}:
  %place{n} = getelementptr ptr, ptr %arguments, i64 {n}
  %object{n} = load ptr, ptr %place{n}
  %failure{n} = call i32 %PyObject_GetBuffer(ptr %object{n}, ptr %view{n}, i32 {flags})
  %view_head{n} = load {{ptr, ptr, i64}}, ptr %view{n}
  %data{n} = extractvalue {{ptr, ptr, i64}} %view_head{n}, 0
  %bytes{n} = extractvalue {{ptr, ptr, i64}} %view_head{n}, 2
  %items{n} = udiv i64 %bytes{n}, {item_bytes}
  %taken{n} = icmp eq i32 %failure{n}, 0
  br i1 %taken{n}, label %take{next}, label %release{n}
"""
_RELEASE_SIGNAL = """
release{next}:
  call void %PyBuffer_Release(ptr %view{n})
  br label %release{n}
"""
# The library exports the function's PyMethodDef. Its flags are METH_FASTCALL, and its `self` is the table.
_BUILTIN = """
@echocancel_python = external global ptr
@name = private constant [6 x i8] c"entry\\00"
@{name} = {export} constant {{ptr, ptr, i32, ptr}} {{ptr @name, ptr @builtin, i32 128, ptr null}}
define internal ptr @builtin(ptr %self, ptr %arguments, i64 %count) nounwind {{
  %view0 = alloca [10 x i64]
  %view1 = alloca [10 x i64]
  %view2 = alloca [10 x i64]
  %returned = alloca ptr
  store ptr null, ptr %returned
  {functions}
  %complete = icmp eq i64 %count, 3
  br i1 %complete, label %take0, label %refuse
refuse:
  %zero = call i32 %PyErr_BadArgument()
  ret ptr null
{takes}
take3:
  %table = call ptr %PyBytes_AsString(ptr %self)
  %brief = icmp ult i64 %items2, {brief_items}
  br i1 %brief, label %work, label %leave
leave:
  %saved = call ptr %PyEval_SaveThread()
  br label %work
work:
  %thread = phi ptr [null, %take3], [%saved, %leave]
  %result = call i64 @run(ptr %table, ptr %data0, i64 %items0, ptr %data1, i64 %items1,
                          ptr %data2, i64 %items2)
  br i1 %brief, label %answer, label %return
return:
  call void %PyEval_RestoreThread(ptr %thread)
  br label %answer
answer:
  %number = call ptr %PyLong_FromLongLong(i64 %result)
  store ptr %number, ptr %returned
  br label %release3
{releases}
release0:
  %value = load ptr, ptr %returned
  ret ptr %value
}}
"""


def builtin(entry: Signature, name: str, export: str, x86: bool) -> str:
    """Return the IR of a builtin that takes three buffers, and is exported as `name`."""
    set_mode, restore_mode = _X86_MODES if x86 else ("", "")
    functions = (
        f"%{function} = load ptr, ptr getelementptr (ptr, ptr @echocancel_python, i64 {place})"
        for place, function in enumerate(PYTHON_FUNCTIONS)
    )
    takes = (
        _TAKE_SIGNAL.format(n=n, next=n + 1, flags=int(n == 2), item_bytes=size)
        for n, size in enumerate(entry.item_bytes)
    )
    return (
        _WARM
        + _RUN.format(symbol=entry.symbol, set_mode=set_mode, restore_mode=restore_mode)
        + _BUILTIN.format(
            name=name,
            export=export,
            functions="\n".join(functions),
            takes="".join(takes),
            releases="".join(_RELEASE_SIGNAL.format(n=n, next=n + 1) for n in (2, 1, 0)),
            brief_items=entry.brief_items,
        )
    )
