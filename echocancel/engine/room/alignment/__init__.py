"""The aligner: delays the far end so that the filters' taps lie over its echo, and follows drift and slips.

May import: engine.room.framing, engine.room.subtractor.results, engine.stages, filters, _native
"""
