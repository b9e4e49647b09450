"""The audio process: PortAudio's streams, their clocks, and the engine between them.

`lifetime` is where it starts.

May import: live, calls, engine, engine.hindsight, engine.stages.resampler
"""
