"""Optimises IR for one CPU and makes an object file of it."""

import json
from typing import Any

import llvmlite.binding as llvm

from echocancel._native.library import PYTHON_FUNCTIONS
from tools.compile.builtin import Signature, builtin
from tools.compile.simd.products import PRODUCTS, products_for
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
# What Windows code expects of its C library: a marker for floating point, and a routine that touches each
# page of a large stack frame in turn. That takes the size in rax, and must change no register.
_WINDOWS = r"""
@_fltused = global i32 0
module asm ".text; .globl __chkstk; __chkstk: push %rax; push %rcx; lea 24(%rsp), %rcx"
module asm "1: cmp $4096, %rax; jb 2f; sub $4096, %rcx; test %al, (%rcx); sub $4096, %rax; jmp 1b"
module asm "2: sub %rax, %rcx; test %al, (%rcx); pop %rcx; pop %rax; ret"
"""


def entry_object(bitcode: bytes, entry: Signature, target: Target, variant: str) -> bytes:
    """The entry for one variant, whose name joins its symbol."""
    module = llvm.parse_bitcode(bitcode)
    name, x86 = f"{entry.symbol}_{variant.replace('-', '_')}", target.triple.startswith("x86_64")
    module.link_in(llvm.parse_assembly(products_for(variant)))
    module.link_in(llvm.parse_assembly(builtin(entry, name, _export(target), x86)))
    for function in *PRODUCTS, entry.symbol:
        module.get_function(function).linkage = llvm.Linkage.internal
    return _object(module, target, target.cpus[variant])


def _export(target: Target) -> str:
    return "dllexport" if target.system == "win32" else ""


def common_object(manifest: dict[str, Any], target: Target) -> bytes:
    """What the loader reads before it knows the CPU, so it uses only the instructions that all have."""
    text, x86 = json.dumps(manifest).encode() + b"\0", target.triple.startswith("x86_64")
    source = f"""
    @text = private constant [{len(text)} x i8] [{", ".join(f"i8 {byte}" for byte in text)}]
    @echocancel_manifest = EXPORT global ptr @text
    @echocancel_fault = EXPORT global ptr null
    @echocancel_python = EXPORT global [{len(PYTHON_FUNCTIONS)} x ptr] zeroinitializer
    {_CPUID if x86 else ""}{_WINDOWS if target.system == "win32" else ""}"""
    module = llvm.parse_assembly(source.replace("EXPORT", _export(target)))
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
