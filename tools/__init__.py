"""Scripts for working on echocancel. Run one from the top of a clone: `python -m tools.<folder>.<name>`."""

import os

os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # Piper and the listening scores run on onnxruntime
