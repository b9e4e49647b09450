"""Mends the start of a new echo, which passes for a voice until a search is sure of it.

A stream can wait a moment for that verdict (`first_echo`), and a file can also go back (`second_pass`).
Both depend on the samples alone, so a recorded call replays to the same bits.

May import: engine, engine.stages.onsets, engine.stages.pcm
"""
