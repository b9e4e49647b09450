"""Removes what the filters leave: features, a network and its weights, gains and comfort noise.

It reads the stages before it, and changes none of them.

May import: engine.room, engine.room.aligning, engine.room.subtracting, engine.room.suppressor.voice,
engine.stages, engine.config, filters, _native
"""
