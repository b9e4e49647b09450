"""Each way to get samples out of a file or pipe. A decoder describes its input as a `Recording`.

`choice` picks one. Whatever a decoder cannot read, it refuses or marks with a `Gap`.

May import: formats.commands, formats.headers, formats.pipes, formats.raw, formats.recording, formats.wav
"""
