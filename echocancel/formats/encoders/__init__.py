"""Each way to put samples into a file or pipe. An encoder yields a function that appends float32 audio.

May import: formats, formats.decoder
"""
