"""The room profile. `loop` is its block diagram, and `profile` its face to Python.

May import: engine.room.aligning, engine.room.subtracting, engine.room.suppressor, engine.stages,
engine.config, engine.stats, engine.state_file, filters, _native
"""
