"""Keeping two recordings in step, although they start apart, drift, and lose or gain audio.

`survey` reads both once and finds the echo, with `echo_tracking` for where it lies and `echo_matching` for
its exact delay. `shifting` then plans when to move the far end, and moves it. `lost_echo` tells of
an echo that has gone beyond the tracker's reach.

May import: formats, engine.stages.wide_search
"""
