"""Keypad tones, and a real decoder for them."""

import shutil
import subprocess

import numpy as np
import pytest
import soxr

KEYPAD = {
    key: (low, high)
    for row, low in zip(("123", "456", "789", "*0#"), (697, 770, 852, 941), strict=True)
    for key, high in zip(row, (1209, 1336, 1477), strict=True)
}
needs_decoder = pytest.mark.skipif(not shutil.which("multimon-ng"), reason="needs multimon-ng")


def dialled(number, rate, seconds=0.5):
    """A key sounds for 90 ms of every `seconds`."""
    time = np.arange(round(seconds * rate)) / rate
    pairs = (np.sin(2 * np.pi * np.outer(KEYPAD[key], time)).sum(axis=0) for key in number)
    return np.concatenate([0.07 * pair * (time < 0.09) for pair in pairs])


def decoded(audio, rate):
    samples = np.int16(32767 * soxr.resample(audio, rate, 22050).clip(-1, 1))
    command = ["multimon-ng", "-q", "-a", "DTMF", "-t", "raw", "-"]
    lines = subprocess.run(command, input=samples.tobytes(), capture_output=True, check=True).stdout
    return "".join(line[-1] for line in lines.decode().splitlines())
