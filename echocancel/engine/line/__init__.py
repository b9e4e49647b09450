"""The line profile: BS-MPAPA on samples, with no latency. `profile` holds its loop.

May import: engine.stages, engine.config, engine.stats, engine.state_file, filters, _native
"""
