"""One output from several microphones of one device.

One of them, the lead, has the whole engine: the searches, the main and the shadow filter, and their control.
The others follow it with a filter each. A beamformer combines what is left, and one post-filter cleans that.

May import: engine.room.framing, engine.room.subtractor, engine.room.suppressor.bands, engine.stages,
engine.state_file, filters, _native
"""
