"""Works out which of the far end goes with each of the microphone's packets.

May import: engine, engine.reach.catching_up, engine.stages.pcm
"""
