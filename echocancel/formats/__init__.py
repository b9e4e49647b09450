"""Audio files as their recorders wrote them: reading and writing, for `files` and `live` alike.

May import: nothing
"""
