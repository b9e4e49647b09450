"""Recordings in, recordings out: lining up, cancelling, diagnosis, the report and whole folders.

May import: calls, formats, engine, engine.stages.wide_search
"""
