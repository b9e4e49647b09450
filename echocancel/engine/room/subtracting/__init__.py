"""Subtracts the echo: two filters, the groups of taps that they keep, one gain for the path, and their mix.

May import: engine.stages, filters, _native
"""
