"""The half of the training recipe that runs without torch."""

import numpy as np
import soundfile as sf

from echocancel.engine.room.suppressor.band_features import FEATURES
from echocancel.engine.room.suppressor.bands import BANDS
from tests.signals import noise, room, speech
from tools.train.make_data import example
from tools.train.sources import Material, read_clips


def test_examples_are_seeded_and_ask_for_the_voice_without_the_echo(tmp_path):
    rng = np.random.default_rng(0)
    for name, audio in {"speech": speech(rng, 9), "room": room(rng), "noise": noise(rng, 32000, -30)}.items():
        sf.write(tmp_path / f"{name}.wav", audio, 16000)
    voices, rooms, noises = (read_clips(tmp_path / f"{name}.wav") for name in ("speech", "room", "noise"))
    first, again = (example(np.random.default_rng(1), Material([voices], rooms, noises)) for _ in range(2))
    assert all(np.array_equal(first[name], again[name]) for name in first)
    assert first["features"].shape == (1200, FEATURES)
    assert first["error"].shape == (1200, BANDS)
    kept = first["target"].sum(axis=1, dtype=float) / first["error"].sum(axis=1, dtype=float)
    assert kept[first["speaking"]].mean() > kept[~first["speaking"]].mean() + 0.1
