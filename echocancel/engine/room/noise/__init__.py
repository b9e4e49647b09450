"""The near end's background: its floor, how much of it to keep, comfort noise, and the optional denoiser.

May import: engine.room.suppressor, engine.stages, filters, _native
"""
