# These need Pipecat and LiveKit, and run only when named: pytest tests/agents/frameworks
collect_ignore = ["frameworks", "real_clock"]
