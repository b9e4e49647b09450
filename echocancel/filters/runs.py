"""The lengths of the runs of values that the time-domain filters work on at once.

A loop that the compiler vectorises spends longer on its overlap checks and remainders than on 32 values.
"""

WIDE = 32  # several registers' worth, so that a loop's bookkeeping is small beside its arithmetic
NARROW = 8  # for rows of M values, and for small groups of taps


def padded(count: int, width: int) -> int:
    """`count`, rounded up to whole runs."""
    return count + -count % width
