"""The stages that both profiles use: recent samples, the filter bank and the delay search.

May import: filters, _native
"""
