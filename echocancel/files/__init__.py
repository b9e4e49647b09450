"""Recordings in, recordings out: lining up, cancelling, diagnosis, the report and whole folders.

May import: calls, formats, files.cleaning, files.lining_up, engine
"""
