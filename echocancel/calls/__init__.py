"""What an operator is told of a call, whether `files`, `live` or `agents` runs it.

That is its warnings, figures, log lines and recording. Nothing here loads the engine: it is handed one.

May import: engine, formats
"""
