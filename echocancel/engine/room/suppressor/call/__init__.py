"""What the suppressor's network is told of the call as a whole, beside the features of each band.

May import: engine.room.framing, engine.room.far_end, engine.room.reports, filters, _native
"""
