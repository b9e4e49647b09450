"""Scripts for working on echocancel. Run one from the top of a clone: `python -m tools.<folder>.<name>`."""
