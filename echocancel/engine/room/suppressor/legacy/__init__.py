"""What the shipped networks need, and networks that are trained on today's engine should not.

The weights were trained on an earlier engine. `inputs` keeps the features that they were trained with, though
some repeat another stage's work or read its timers. The other modules are hand rules that correct their
outputs. Training again should move what these rules know into the data, and delete this folder.

May import: engine.room.framing, engine.room.reports, engine.room.suppressor.bands, engine.stages, filters,
_native
"""
