"""Follows the near voice itself: its period, the comb that uses it, and the denoiser.

May import: engine.room.suppressor, engine.stages, filters, _native
"""
