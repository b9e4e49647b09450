"""EchoCanceller in your own sounddevice callback: python own_callback.py FAR.wav OUT.wav [DEVICE]"""

import sys
import threading

import numpy as np
import sounddevice
import soundfile

from echocancel import EchoCanceller

far, rate = soundfile.read(sys.argv[1], dtype="float32", always_2d=True)
canceller = EchoCanceller(rate, far_channels=far.shape[1])
cleaned, position, finished = np.zeros((len(far), 1), np.float32), 0, threading.Event()


def callback(mic, speaker, frames, time, status):
    global position
    if position + frames > len(far):
        raise sounddevice.CallbackAbort
    speaker[:] = far[position : position + frames]
    cleaned[position : position + frames] = canceller.process(speaker, mic)
    position += frames


device, channels = (sys.argv[3] if len(sys.argv) > 3 else None), (1, far.shape[1])
with sounddevice.Stream(rate, 0, device, channels, callback=callback, finished_callback=finished.set):
    finished.wait()
soundfile.write(sys.argv[2], cleaned[canceller.latency_samples : position], rate)
