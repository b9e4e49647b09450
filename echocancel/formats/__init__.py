"""Audio as its recorders wrote it: reading and writing files and pipes, for `files` and `live` alike.

`reading` and `writing` are the ways in. They pick from `decoders` and `encoders`, which share the rest.

May import: formats.decoders, formats.encoders
"""
