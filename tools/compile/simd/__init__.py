"""The machine code of the SIMD operations that `echocancel/_native/lanes.py` defines."""
