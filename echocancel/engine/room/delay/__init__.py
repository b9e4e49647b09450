"""The delay estimator and its searches. They estimate the echo's lag and skew, and change no other stage.

May import: engine.room.framing, engine.stages, filters, _native
"""
