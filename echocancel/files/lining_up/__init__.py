"""Keeping two recordings in step, although they start apart, drift, and lose or gain audio.

`survey` reads both once, with `echo_tracking` for where they hold the same sound. `pieces` says which of that
is proven to be echo. `shifting` then plans when to move the far end, and moves it. `lost_echo` tells of
an echo that has gone beyond the tracker's reach.

May import: formats, engine.reach, engine.stages.wide_search
"""
