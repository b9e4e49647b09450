"""Optimises IR for one CPU and makes an object file of it."""

import json
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir

from tools.compile.targets import Target

# Fills {eax, ebx, ecx, edx, XCR0} for the leaf in the first of them. XGETBV exists only with OSXSAVE.
_CPUID = """
define EXPORT void @echocancel_cpuid(ptr %registers) nounwind {
  %leaf = load i32, ptr %registers
  %found = call {i32, i32, i32, i32} asm "cpuid", "={ax},={bx},={cx},={dx},{ax},{cx}"(i32 %leaf, i32 0)
  store {i32, i32, i32, i32} %found, ptr %registers
  %features = call {i32, i32, i32, i32} asm "cpuid", "={ax},={bx},={cx},={dx},{ax},{cx}"(i32 1, i32 0)
  %ecx = extractvalue {i32, i32, i32, i32} %features, 2
  %osxsave = and i32 %ecx, 134217728
  %absent = icmp eq i32 %osxsave, 0
  br i1 %absent, label %done, label %ask
ask:
  %state = call {i32, i32} asm sideeffect "xgetbv", "={ax},={dx},{cx}"(i32 0)
  %xcr0 = extractvalue {i32, i32} %state, 0
  %last = getelementptr i32, ptr %registers, i64 4
  store i32 %xcr0, ptr %last
  br label %done
done:
  ret void
}
"""
# An entry's outside. It fetches what the head of the state's table names, as `layout.table` describes,
# unless that state was the last to run. Threads may race on `last_table`, which costs only a fetch.
_OUTSIDE = """
@last_table = internal global ptr null
declare i64 @INNER(ptr, ptr, i64, ptr, i64, ptr, i64)
define internal void @fetch(ptr %start, i64 %bytes) nounwind {
  br label %loop
loop:
  %at = phi i64 [0, %0], [%next, %loop]
  %line = getelementptr i8, ptr %start, i64 %at
  call void @llvm.prefetch.p0(ptr %line, i32 0, i32 2, i32 1)
  %next = add i64 %at, 64
  %more = icmp ult i64 %next, %bytes
  br i1 %more, label %loop, label %done
done:
  ret void
}
define i64 @OUTER(ptr %table, ptr %a, ptr %b, ptr %c, ptr %sizes) nounwind {
  %theirs = alloca i32
  %ours = alloca i32
  %lengths = load [3 x i64], ptr %sizes
  %i = extractvalue [3 x i64] %lengths, 0
  %j = extractvalue [3 x i64] %lengths, 1
  %k = extractvalue [3 x i64] %lengths, 2
  %head = load {i64, ptr, i64}, ptr %table
  %table_bytes = extractvalue {i64, ptr, i64} %head, 0
  %arrays = extractvalue {i64, ptr, i64} %head, 1
  %array_bytes = extractvalue {i64, ptr, i64} %head, 2
  %s = getelementptr i64, ptr %table, i64 3
  %last = load atomic ptr, ptr @last_table unordered, align 8
  %same = icmp eq ptr %last, %table
  br i1 %same, label %run, label %cold
cold:
  store atomic ptr %table, ptr @last_table unordered, align 8
  call void @fetch(ptr %s, i64 %table_bytes)
  call void @fetch(ptr %arrays, i64 %array_bytes)
  br label %run
run:
  CALL
  ret i64 %result
}
"""
_CALL = "%result = call i64 @INNER(ptr %s, ptr %a, i64 %i, ptr %b, i64 %j, ptr %c, i64 %k) noinline"
# The same with denormal numbers taken as zero. An x86 CPU is a hundred times slower on them.
_CALL_WITHOUT_DENORMALS = f"""
  call void @llvm.x86.sse.stmxcsr(ptr %theirs)
  store i32 40896, ptr %ours ; 0x9fc0: flush to zero, round to nearest, and no traps
  call void @llvm.x86.sse.ldmxcsr(ptr %ours)
  {_CALL}
  call void @llvm.x86.sse.ldmxcsr(ptr %theirs)
"""
# What Windows code expects of its C library: a marker for floating point, and a routine that touches each
# page of a large stack frame in turn. That takes the size in rax, and must change no register.
_WINDOWS = r"""
@_fltused = global i32 0
module asm ".text; .globl __chkstk; __chkstk: push %rax; push %rcx; lea 24(%rsp), %rcx"
module asm "1: cmp $4096, %rax; jb 2f; sub $4096, %rcx; test %al, (%rcx); sub $4096, %rax; jmp 1b"
module asm "2: sub %rax, %rcx; test %al, (%rcx); pop %rcx; pop %rax; ret"
"""


# x86 multiplies bytes and adds neighbours in one instruction, which LLVM does not find in plain arithmetic.
_BYTE_PRODUCTS = {
    "x86-64-v2": (16, "llvm.x86.ssse3.pmadd.ub.sw.128", "llvm.x86.sse2.pmadd.wd"),
    "x86-64-v3": (32, "llvm.x86.avx2.pmadd.ub.sw", "llvm.x86.avx2.pmadd.wd"),
    "x86-64-v4": (64, "llvm.x86.avx512.pmaddubs.w.512", "llvm.x86.avx512.pmaddw.d.512"),
}


def _dot_fours(variant: str) -> str:
    """dot_fours(x, w): 64 unsigned bytes times 64 signed ones, summed in fours. All CPUs agree exactly."""
    module, byte, short, word = ir.Module(), ir.IntType(8), ir.IntType(16), ir.IntType(32)
    function = ir.Function(
        module, ir.FunctionType(ir.VectorType(word, 16), [ir.VectorType(byte, 64)] * 2), "dot_fours"
    )
    function.attributes.add("alwaysinline")
    b = ir.IRBuilder(function.append_basic_block())

    def pick(x: Any, places: range, y: Any = None) -> Any:
        return b.shuffle_vector(x, y or x, ir.VectorType(word, len(places))(list(places)))

    def neighbours(x: Any) -> Any:
        return b.add(*(pick(x, range(start, x.type.count, 2)) for start in (0, 1)))

    def instruction(name: str, result: Any, x: Any, y: Any) -> Any:
        kind = ir.FunctionType(ir.VectorType(result, x.type.count // 2), [x.type] * 2)
        return b.call(module.globals.get(name) or ir.Function(module, kind, name), [x, y])

    if variant not in _BYTE_PRODUCTS:
        x, w = (
            b.zext(function.args[0], ir.VectorType(short, 64)),
            b.sext(function.args[1], ir.VectorType(short, 64)),
        )
        b.ret(neighbours(b.sext(neighbours(b.mul(x, w)), ir.VectorType(word, 32))))
        return str(module)
    (size, of_bytes, of_shorts), parts = _BYTE_PRODUCTS[variant], []
    for start in range(0, 64, size):
        pairs = instruction(
            of_bytes, short, *(pick(each, range(start, start + size)) for each in function.args)
        )
        parts.append(instruction(of_shorts, word, pairs, pairs.type([1] * (size // 2))))
    while len(parts) > 1:
        parts = [pick(x, range(2 * x.type.count), y) for x, y in zip(parts[::2], parts[1::2], strict=True)]
    b.ret(parts[0])
    return str(module)


def entry_object(bitcode: bytes, symbol: str, target: Target, variant: str) -> bytes:
    """The entry for one variant, whose name joins its symbol."""
    module = llvm.parse_bitcode(bitcode)
    module.link_in(llvm.parse_assembly(_dot_fours(variant)))
    module.get_function("dot_fours").linkage = llvm.Linkage.internal
    name = f"{symbol}_{variant.replace('-', '_')}"
    outside = _OUTSIDE.replace(
        "CALL", _CALL_WITHOUT_DENORMALS if target.triple.startswith("x86_64") else _CALL
    )
    module.link_in(llvm.parse_assembly(outside.replace("INNER", symbol).replace("OUTER", name)))
    module.get_function(symbol).linkage = llvm.Linkage.internal
    if target.system == "win32":
        module.get_function(name).storage_class = llvm.StorageClass.dllexport
    return _object(module, target, target.cpus[variant])


def common_object(manifest: dict[str, Any], target: Target) -> bytes:
    """What the loader reads before it knows the CPU, so it uses only the instructions that all have."""
    text, x86 = json.dumps(manifest).encode() + b"\0", target.triple.startswith("x86_64")
    source = f"""
    @text = private constant [{len(text)} x i8] [{", ".join(f"i8 {byte}" for byte in text)}]
    @echocancel_manifest = EXPORT global ptr @text
    @echocancel_fault = EXPORT global ptr null
    {_CPUID if x86 else ""}{_WINDOWS if target.system == "win32" else ""}"""
    module = llvm.parse_assembly(source.replace("EXPORT", "dllexport" if target.system == "win32" else ""))
    return _object(module, target, "x86-64" if x86 else "generic")


def _object(module: Any, target: Target, cpu: str) -> bytes:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    llvm.initialize_native_asmparser()
    features = "-prefer-256-bit" if cpu == "x86-64-v4" else ""  # sixteen lanes are meant to be one register
    machine = llvm.Target.from_triple(target.triple).create_target_machine(
        cpu, features, opt=3, reloc="pic", codemodel="small"
    )
    module.triple, module.data_layout = target.triple, str(machine.target_data)
    tuning = llvm.create_pipeline_tuning_options(speed_level=3)
    tuning.loop_vectorization = True
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    return machine.emit_object(module)
