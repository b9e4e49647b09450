"""Chooses the variant of the library that suits this CPU."""

import os
from collections.abc import Callable, Sequence

X86_VARIANTS = ("x86-64-v2", "x86-64-v3", "x86-64-v4")
PYTHON = "python"  # the variant that is no machine code at all: see `interpreter.py`

Cpuid = Callable[[int], Sequence[int]]  # from a leaf to eax, ebx, ecx, edx and XCR0
_EAX, _EBX, _ECX, _XCR0 = 0, 1, 2, 4
_EXTENDED = 0x8000_0001

# What each level of the x86-64 psABI adds, as (leaf, register, bits). XCR0 tells which registers the
# operating system saves when it switches threads: a CPU's flags alone are not enough.
_NEEDS = {
    "x86-64-v2": (
        (1, _ECX, (0, 9, 13, 19, 20, 23)),  # SSE3, SSSE3, CMPXCHG16B, SSE4.1, SSE4.2, POPCNT
        (_EXTENDED, _ECX, (0,)),  # LAHF
    ),
    "x86-64-v3": (
        (1, _ECX, (12, 22, 27, 28, 29)),  # FMA, MOVBE, OSXSAVE, AVX, F16C
        (7, _EBX, (3, 5, 8)),  # BMI1, AVX2, BMI2
        (_EXTENDED, _ECX, (5,)),  # LZCNT
        (1, _XCR0, (1, 2)),
    ),
    "x86-64-v4": (
        (7, _EBX, (16, 17, 28, 30, 31)),  # AVX-512 F, DQ, CD, BW, VL
        (1, _XCR0, (5, 6, 7)),
    ),
}


def supported_x86(cpuid: Cpuid) -> list[str]:
    """The variants that can run here, the best last."""
    highest_leaf, usable = cpuid(0)[_EAX], list[str]()
    for variant, needs in _NEEDS.items():
        for leaf, register, bits in needs:
            if highest_leaf < leaf < _EXTENDED or not all(cpuid(leaf)[register] >> bit & 1 for bit in bits):
                return usable
        usable.append(variant)
    return usable


def requested() -> str | None:
    """The variant that the user has asked for, if any."""
    return os.environ.get("ECHOCANCEL_CPU")


def choose(built: Sequence[str], supported: Sequence[str]) -> str:
    """The best variant that is both built and supported, or the one that ECHOCANCEL_CPU names."""
    usable = [variant for variant in built if variant in supported]
    if not usable:
        raise RuntimeError(
            f"echocancel needs a CPU with {built[0]}, and this one lacks it; in a virtual machine, pass the "
            "host's CPU model through"
        )
    wanted = requested() or usable[-1]
    if wanted not in usable:
        cause = "this CPU or its system cannot run" if wanted in built else "this build does not hold"
        raise ValueError(
            f"ECHOCANCEL_CPU is {wanted!r}, which {cause}; unset it, or choose from {', '.join(usable)} "
            f"and, for debugging, {PYTHON}"
        )
    return wanted
