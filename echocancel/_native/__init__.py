"""What kernels are written in, and the border to the library that they are compiled into.

A kernel is Python source that only ever runs compiled. `tools/compile` makes the library when the wheel is
built, so nothing here needs a compiler.

May import: nothing
"""
