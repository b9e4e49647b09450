"""The subtractor: a main and a shadow filter, their active groups of taps, the path gain and the output mix.

Nothing outside this folder writes its state. Others use only `subtractor`, `results`, `operations` and
`snapshots`.

May import: engine.room.far_end, engine.stages, engine.state_file, filters, _native
"""
