"""The user's process: `LiveCanceller`, and the command's session with its files.

It only exchanges messages with the audio process, and never touches the engine or a stream.

May import: live, calls, formats, formats.encoders.plain
"""
