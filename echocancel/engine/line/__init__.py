"""The line profile: BS-MPAPA on samples, with no latency. `loop` is its block diagram.

May import: engine.stages, engine.config, engine.state_file, filters, _native
"""
