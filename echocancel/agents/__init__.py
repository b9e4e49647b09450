"""Echo cancelling for voice agents: `Timeline`, and the adapters that fit it to Pipecat and LiveKit Agents.

Only `pipecat.py` and `livekit.py` import a framework, and nothing here imports those two.

On a busy server a call's objects have left the caches by its next packet. So those that every packet passes
through have `__slots__`, which saves a wait for memory in each.

May import: calls, engine, engine.reach.catching_up, engine.stages.pcm
"""

from echocancel.agents._timeline import Timeline

__all__ = ["Timeline"]
