"""Turns the other stages' measurements into events for the state machine, and carries out its actions.

The machine itself is `engine.stages.echo_state`, which the line profile uses too.

May import: engine.room.framing, engine.room.far_end, engine.room.delay, engine.room.alignment,
engine.room.subtractor, engine.stages, filters, _native
"""
