"""What kernels are written in: their decorators, lanes of numbers, and the maths of lanes.

May import: nothing
"""
