"""An agent that speaks, and stops when it is interrupted: python agent.py SPEECH.wav [DEVICE]"""

import sys

import soundfile

from echocancel import LiveCanceller

reply, reply_rate = soundfile.read(sys.argv[1])  # or chunks from a text-to-speech service
device = sys.argv[2] if len(sys.argv) > 2 else None

with LiveCanceller(16000, mic=device, speaker=device, suppression="strong") as audio:
    audio.play(reply, reply_rate)
    voiced_blocks = 0
    while audio.queued_seconds:
        block = audio.read(320)  # 20 ms without the agent's own voice: give it to the recogniser
        voiced_blocks = voiced_blocks + 1 if audio.stats.near_active else 0
        if voiced_blocks == 8:  # 160 ms: a word, not a click
            print(f"Interrupted, with {audio.queued_seconds:.1f} s left to say.")
            audio.stop_playback()
            break
    else:
        print("Said it all.")
