import io
import json
import os
import subprocess

import numpy as np
from scipy.io import wavfile

from tests.files.calls import RATE, call, contents, save
from tests.signals import streamed

FAR, MIC = (np.rint(audio * 32767).astype(np.int16) for audio in call(2))
BINARY = {"stdin": subprocess.PIPE, "text": False, "bufsize": 0}


def test_a_pipe_is_cleaned_as_it_arrives_until_its_reader_leaves(start):
    process = start("process", "-", "-", "-", "--raw", "s16le,16000,2", "--far-channel", "1", **BINARY)
    process.stdin.write(np.c_[FAR, MIC][: RATE // 2].tobytes())
    early = io.BufferedReader(process.stdout).read(2 * 4 * RATE // 10)  # and closes it
    assert early == streamed(FAR, MIC, RATE).tobytes()[: len(early)] != b""
    process.stdin.write(np.c_[FAR, MIC][RATE // 2 : RATE].tobytes())
    assert process.wait(60) == 141  # with its input still open
    assert b"rror" not in process.stderr.read()


def test_wav_on_standard_output_has_its_length_and_the_summary_goes_elsewhere(start, tmp_path):
    save(tmp_path / "far.wav", FAR, subtype="PCM_16")
    with (
        save(tmp_path / "mic.wav", MIC, subtype="PCM_16").open("rb") as mic,
        open(tmp_path / "out", "wb") as out,
    ):
        errors = start("process", "far.wav", "-", "-", "--json", stdin=mic, stdout=out).communicate()[1]
    assert np.array_equal(wavfile.read(tmp_path / "out")[1], streamed(FAR, MIC, RATE))
    assert json.loads(errors.splitlines()[-1])["output"] == "-"


def test_the_file_behind_standard_input_is_not_overwritten(start, tmp_path):
    save(tmp_path / "far.wav", FAR, subtype="PCM_16")
    with save(tmp_path / "mic.wav", MIC, subtype="PCM_16").open("rb") as mic:
        before, process = contents(tmp_path), start("process", "far.wav", "-", "mic.wav", stdin=mic)
        assert "also the microphone" in process.communicate()[1]
    assert contents(tmp_path) == before


def test_audio_for_a_closed_standard_output_does_not_reach_the_terminal(start, tmp_path):
    save(tmp_path / "far.wav", FAR, subtype="PCM_16"), save(tmp_path / "mic.wav", MIC, subtype="PCM_16")
    process = start("process", "far.wav", "mic.wav", "-", text=False, preexec_fn=lambda: os.close(1))
    assert process.communicate()[1].startswith(b"error: cannot write standard output")
    assert process.returncode == 1
