"""What kernels are written in, and the foreign function interface (FFI) to their compiled library.

A kernel is Python source over SIMD vectors. `tools/compile` makes the library when the wheel is built, so
nothing here needs a compiler. With ECHOCANCEL_CPU=python the same source runs uncompiled, for debugging.

May import: nothing
"""
