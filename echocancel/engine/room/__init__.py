"""The room profile. `loop` is its block diagram, and `profile` is its face to Python.

Each stage keeps its state in a NamedTuple of arrays, and its scalars in the record `now[0]`. Only the
stage's own folder writes them. Other stages call its functions, or read the small records that they return.

May import: engine.room.delay, engine.room.alignment, engine.room.echo_path, engine.room.subtractor,
engine.room.array, engine.room.suppressor, engine.room.noise, engine.stages, engine.config,
engine.state_file, filters, _native
"""
