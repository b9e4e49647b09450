"""The residual echo suppressor: band features, a network that turns them into masks, and the gain rule.

It reads only the small records that the earlier stages return.

May import: engine.room.suppressor.call, engine.room.framing, engine.room.far_end, engine.room.reports,
engine.room.subtractor.results, engine.room.subtractor.mixer, engine.stages, filters, _native
"""
