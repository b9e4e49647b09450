"""One pair of recordings through the engine, wherever they come from and whatever becomes of the output.

May import: calls, formats, engine, engine.hindsight, files.blocks, files.echo_left, files.lining_up
"""
