"""Audio as its recorders wrote it: reading and writing files and pipes, for `files` and `live` alike.

`reading` and `writing` are the ways in. They use `decoder` and `encoders`, which share the rest.

May import: formats.decoder, formats.encoders
"""
