"""Turns an entry, and every kernel that it reaches, into one module of LLVM's IR that names no CPU.

This reaches into Numba, which is why pyproject.toml asks for one exact version. Importing it makes Numba
unfit for any other use in the process: nothing that it compiles afterwards can run.
"""

import dis
import re
from collections.abc import Callable, Iterator
from types import FunctionType, ModuleType
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba import from_dtype, njit, types
from numba.core import cgutils
from numba.core.codegen import JITCodeLibrary, JITCPUCodegen
from numba.core.registry import cpu_target
from numba.np import arrayobj

from echocancel._native.border import Signals, signal_types
from tools.compile import bounds
from tools.compile.simd import arithmetic, memory, products
from tools.compile.state_code import WORD, array_at, type_of

_OPTIONS = {
    "fastmath": {"reassoc", "contract", "nsz"},  # sums may be reordered and fused; NaN keeps its meaning
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "no_cpython_wrapper": True,
    "_nrt": False,  # without Numba's runtime a kernel cannot allocate, and counts no references
}
_OPERATIONS = vars(arithmetic) | vars(memory) | vars(products)
_SIGNALS = 3
_INSTRUCTIONS = re.compile(
    r'@"(sqrt|ceil|floor|rint)(f?)"'
)  # Numba calls libm for these; every target has them


class _TextOnly(JITCodeLibrary):
    """Keeps a function's IR as it is. Numba would optimise it for this CPU, and again in every caller."""

    texts: tuple[str, ...] = ()

    def add_ir_module(self, module: Any) -> None:
        self.texts += (cgutils.normalize_ir_text(str(module)),)

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    def with_callees(self, seen: set[Any]) -> Iterator[str]:
        seen.add(self)
        yield from self.texts
        for callee in self._linking_libraries:
            if isinstance(callee, _TextOnly) and callee not in seen:
                yield from callee.with_callees(seen)


cpu_target.target_context.refresh()
JITCPUCodegen._library_class = _TextOnly
JITCPUCodegen.set_env = lambda *_: None
cgutils.do_boundscheck = bounds.require_index
# Wrapping a negative index costs two instructions in each access, and would hide it from the checked build.
arrayobj.fix_integer_index = lambda context, builder, kind, index, _: context.cast(
    builder, index, kind, types.intp
)


class Translator:
    """Hands Numba a copy of each kernel, in which the names of other kernels mean their copies."""

    def __init__(self, checked: bool = False) -> None:
        self._checked = checked
        self._copies: dict[Any, Any] = {}

    def module(self, function: Callable[..., Any], state: Any, signals: Signals, symbol: str) -> bytes:
        """Return bitcode in which only `symbol`, the entry with a C signature, is visible."""
        dtypes = map(from_dtype, signal_types(signals))
        arrays = [types.Array(dtype, 1, "C", readonly=i < 2) for i, dtype in enumerate(dtypes)]
        dispatcher, arguments = self.compiled(function), (type_of(state), *arrays)
        dispatcher.compile(arguments)
        result = dispatcher.overloads[arguments]
        merged = llvm.parse_assembly(_c_function(result, symbol))
        for text in result.library.with_callees(set()):
            merged.link_in(llvm.parse_assembly(_self_contained(text)))
        for value in *merged.functions, *merged.global_variables:
            if not value.is_declaration and value.name != symbol:
                value.linkage = llvm.Linkage.internal
        return merged.as_bitcode()

    def compiled(self, function: Any) -> Any:
        if function not in self._copies:
            names = function.__globals__ | self.replacements(function)
            copy = FunctionType(function.__code__, names, closure=function.__closure__)
            inline = function.compiled_as == "inlined"
            self._copies[function] = njit(copy, forceinline=inline, boundscheck=self._checked, **_OPTIONS)
        return self._copies[function]

    def replacements(self, function: Any) -> dict[str, Any]:
        """Translate the globals that a kernel reads. A field may have a kernel's name, and does not count."""
        read = {step.argval for step in dis.get_instructions(function) if step.opname == "LOAD_GLOBAL"}
        namespace = {name: value for name, value in function.__globals__.items() if name in read}
        return self._translated(namespace, function.__code__.co_names)

    def _translated(self, namespace: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
        found = {}
        for name in names:
            value = namespace.get(name)
            if isinstance(value, ModuleType) and value.__name__.startswith("echocancel."):
                found[name] = ModuleType(value.__name__)
                vars(found[name]).update(vars(value) | self._translated(vars(value), names))
            elif isinstance(value, FunctionType) and (mark := vars(value).get("compiled_as")):
                found[name] = _OPERATIONS[value.__name__] if mark == "operation" else self.compiled(value)
        return found


def _self_contained(text: str) -> str:
    """Keep each `kernel` a function of its own, and keep loops and roots from calling the C library."""

    def marked(header: re.Match[str]) -> str:
        own = "_ZN10echocancel" in header[0] and "alwaysinline" not in header[0]
        return f'{header[0]} {"noinline " * own}nounwind "no-builtins"'

    text = _INSTRUCTIONS.sub(lambda call: f'@"llvm.{call[1]}.{"f32" if call[2] else "f64"}"', text)
    return re.sub(r"^define .*$", marked, text, flags=re.MULTILINE)


def _c_function(result: Any, symbol: str) -> str:
    """int64 symbol(table, and an address and a length for each signal). It returns -1 after a fault."""
    context, signature = result.target_context, result.signature
    module, address = context.create_module("border"), WORD.as_pointer()
    function = ir.Function(module, ir.FunctionType(WORD, [address, *[address, WORD] * _SIGNALS]), symbol)
    builder, (table, *rest) = ir.IRBuilder(function.append_basic_block()), function.args
    signals = zip(signature.args[1:], rest[::2], rest[1::2], strict=True)
    arguments = [table, *(array_at(context, builder, kind, data, [size]) for kind, data, size in signals)]
    callee = context.declare_function(module, result.fndesc)
    status, value = context.call_conv.call_function(
        builder, callee, signature.return_type, signature.args, arguments
    )
    builder.ret(
        builder.select(
            status.is_error, WORD(-1), context.cast(builder, value, signature.return_type, types.int64)
        )
    )
    return str(module)
