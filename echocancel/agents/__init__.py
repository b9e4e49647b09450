"""Echo cancelling for voice agents: `Timeline`, and the adapters that fit it to Pipecat and LiveKit Agents.

Only `pipecat.py` and the two for LiveKit import a framework, and nothing else here imports them.

On a busy server a call's objects have left the caches by its next packet. So those that every packet passes
through have `__slots__`, which saves a wait for memory in each.

May import: agents._pairing, calls, formats.raw, engine, engine.hindsight, engine.stages.pcm
"""

from echocancel.agents._timeline import Timeline

__all__ = ["Timeline"]
