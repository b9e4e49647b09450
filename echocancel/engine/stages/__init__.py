"""Stages with several users: recent samples, the filter bank, the delay search and the resampler.

May import: filters, _native
"""
