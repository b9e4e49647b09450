import io
import os
from contextlib import closing

import numpy as np
import pytest
import soundfile
from scipy.io import wavfile

from echocancel.formats import growing_wav, wav


@pytest.mark.parametrize(("limit", "kind"), [(wav._RIFF_LIMIT, "WAV"), (2000, "RF64")])
def test_the_file_is_whole_after_every_write(tmp_path, monkeypatch, limit, kind):
    monkeypatch.setattr(wav, "_RIFF_LIMIT", limit)
    path, audio = tmp_path / "a.wav", np.random.default_rng(0).standard_normal((600, 2)).astype(np.float32)
    with closing(growing_wav.GrowingWav(path, 44_100, 2)) as file:
        for end in range(200, 601, 200):
            file.write(audio[end - 200 : end])
            assert np.array_equal(soundfile.read(path, dtype="float32")[0], audio[:end])
    assert soundfile.info(path).format == kind
    if kind == "WAV":  # this reader trusts the header, and libsndfile does not
        assert np.array_equal(wavfile.read(path)[1], audio)


def test_a_pipe_gets_one_header_and_then_only_audio(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    block = np.linspace(-1, 1, 100, dtype=np.float32)[:, None]
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        with closing(growing_wav.GrowingWav(path, 16_000, 1)) as file:
            file.write(block)
            file.write(block)
        assert np.array_equal(
            soundfile.read(io.BytesIO(reader.read()), always_2d=True)[0], np.r_[block, block]
        )
