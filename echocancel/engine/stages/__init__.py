"""Building blocks that more than one profile or caller uses, from the STFT to the echo's state machine.

May import: filters, _native
"""
