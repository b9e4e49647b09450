"""The residual echo suppressor: band features, a network that turns them into masks, and the gain rule.

It reads only the small records that the earlier stages return. `legacy` holds what the shipped weights need,
and a network that is trained again should not.

May import: engine.room.framing, engine.room.far_end, engine.room.subtractor.subtractor,
engine.room.subtractor.mixer, engine.room.suppressor.legacy, engine.room.reports, engine.stages, filters,
_native
"""
