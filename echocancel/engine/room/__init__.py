"""The room profile. `loop` is its block diagram, and each other file is a stage or its face to Python.

May import: engine.room.suppressor, engine.stages, engine.config, engine.stats, engine.state_file,
filters, _native
"""
