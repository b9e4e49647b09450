"""Finds the echo and keeps the filters over it: searches, known paths, the clocks, and the window itself.

`locator` makes the decisions.

May import: engine.room.framing, engine.room.subtracting, engine.stages, filters, _native
"""
