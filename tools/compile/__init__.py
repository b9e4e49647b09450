"""Compiles the package's kernels into its library. Only this folder imports Numba or llvmlite.

`translation` turns Python into LLVM's IR once, `machine_code` makes each CPU's object from that and the
`builtin` around it, and `linking` joins them. `building` runs the three, and `hook` calls it for a wheel.
"""
