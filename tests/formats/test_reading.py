import os
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
import soxr
from hypothesis import given, settings
from hypothesis import strategies as st

from echocancel.formats.reading import Reader, open_recording
from tests.files.calls import RATE, read_all, save
from tests.signals import ratio_db

TONE = (0.5 * np.sin(np.arange(2 * RATE) / 7) * np.hanning(2 * RATE)).astype(np.float32)
needs_ffmpeg = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not installed")


def refusal(path, channel=None):
    with pytest.raises(ValueError) as caught:
        read_all(path, channel)
    assert path.name in str(caught.value)
    return str(caught.value)


def flac_claiming(path, frames):
    data = bytearray(save(path, TONE, subtype="PCM_16").read_bytes())
    data[18:26] = (int.from_bytes(data[18:26]) >> 36 << 36 | frames).to_bytes(8)
    path.write_bytes(data)
    return path


@pytest.mark.parametrize(
    ("name", "subtype", "form", "fidelity_db"),
    [
        ("a.wav", "PCM_U8", {}, 25),
        ("A.WAV", "PCM_24", {"format": "WAVEX"}, 110),
        ("a.wav", "PCM_32", {"format": "RF64"}, 110),
        ("a.wav", "DOUBLE", {"endian": "BIG"}, 110),
        ("a.wav", "ULAW", {}, 30),
        ("a.wav", "ALAW", {}, 30),
        ("é [1].flac", "PCM_16", {}, 70),
        ("a.aiff", "PCM_16", {}, 70),
        ("a.ogg", "VORBIS", {}, 25),
        ("a.mp3", "MPEG_LAYER_III", {}, 25),
    ],
)
def test_reads_each_encoding_whole(tmp_path, name, subtype, form, fidelity_db):
    audio = read_all(save(tmp_path / name, TONE, subtype=subtype, **form))[:, 0]
    assert ratio_db(TONE, TONE - audio) > fidelity_db


@pytest.mark.parametrize("container", ["WAV", "WAVEX", "RF64", "AIFF", "AU", "W64"])
@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24", "FLOAT"])
def test_reads_the_file_of_a_recorder_that_died(tmp_path, container, subtype):
    with sf.SoundFile(tmp_path / "whole", "w", RATE, 2, subtype, format=container) as file:
        file.write(np.c_[TONE, -TONE])
        file.flush()
        shutil.copy(tmp_path / "whole", tmp_path / "unfinished")
    assert np.array_equal(read_all(tmp_path / "unfinished"), read_all(tmp_path / "whole"))


@pytest.mark.parametrize("size", [0, 20_000, 2**31 - 1, 2**32 - 1])
def test_ignores_a_wrong_size_in_a_wav_header(tmp_path, size):
    whole = save(tmp_path / "whole.wav", TONE, subtype="PCM_16")
    data = bytearray(whole.read_bytes())
    data[4:8], data[40:44] = (min(n, 2**32 - 1).to_bytes(4, "little") for n in (size + 36, size))
    (tmp_path / "wrong.wav").write_bytes(data)
    assert np.array_equal(read_all(tmp_path / "wrong.wav"), read_all(whole))


@pytest.mark.parametrize("trailer", [b"LIST" + (4000).to_bytes(4, "little"), b"ID3\x04\0\0\0\0"])
def test_tags_after_the_audio_are_not_taken_for_audio(tmp_path, trailer):
    path = save(tmp_path / "tagged.wav", TONE, subtype="PCM_16")
    path.write_bytes(path.read_bytes() + trailer + bytes(4000))
    assert len(read_all(path)) == len(TONE)


def test_reads_a_flac_of_unknown_length_up_to_where_it_breaks_off(tmp_path):
    path = flac_claiming(tmp_path / "a.flac", 0)
    assert len(read_all(path)) == len(TONE)
    path.write_bytes(path.read_bytes()[:-2000])
    assert RATE < len(read_all(path)) < len(TONE)


def test_refuses_a_damaged_flac(tmp_path):
    path = save(tmp_path / "a.flac", TONE, subtype="PCM_16")
    path.write_bytes(path.read_bytes()[:-2000])
    assert "damaged or cut short" in refusal(path)


def test_refuses_an_mp3_of_which_only_a_part_could_be_read(tmp_path):
    hiss = np.random.default_rng(0).uniform(-0.5, 0.5, 4 * RATE)
    path = save(tmp_path / "joined.mp3", hiss, subtype="MPEG_LAYER_III")
    path.write_bytes(2 * path.read_bytes())
    assert "longer than its header says" in refusal(path)


def test_the_mp3_decoder_adds_no_noise_to_a_refusal(tmp_path, capfd):
    (tmp_path / "page.mp3").write_text("<html>404 Not Found</html>" * 99)
    assert "holds text" in refusal(tmp_path / "page.mp3")
    assert capfd.readouterr().err == ""


def test_refuses_a_header_that_claims_weeks(tmp_path):
    assert "24 hours" in refusal(flac_claiming(tmp_path / "a.flac", 2**35))


def test_each_refusal_names_its_cause(tmp_path):
    (tmp_path / "empty.wav").touch()
    (tmp_path / "notes.wav").write_text("minutes of the meeting\n")
    assert "no such file" in refusal(tmp_path / "gone.wav")
    assert "folder" in refusal(tmp_path)
    assert "is empty" in refusal(tmp_path / "empty.wav")
    assert "text" in refusal(tmp_path / "notes.wav")
    assert "no audio" in refusal(save(tmp_path / "a.wav", TONE[:0]))
    assert "4000 Hz" in refusal(save(tmp_path / "b.wav", TONE, 4000))
    assert "192000 Hz" in refusal(save(tmp_path / "c.wav", TONE, 192000))
    assert "no channel 2" in refusal(save(tmp_path / "d.wav", TONE), channel=2)
    assert "no channel 0" in refusal(tmp_path / "d.wav", channel=0)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes here")
def test_refuses_a_pipe_without_waiting_on_it(tmp_path):
    os.mkfifo(tmp_path / "pipe.wav")
    assert "a pipe" in refusal(tmp_path / "pipe.wav")


@needs_ffmpeg
@pytest.mark.parametrize(
    ("name", "form"), [("it's $HOME.m4a", []), ("-a.webm", []), ("a:b.raw", ["-f", "s16le"])]
)
def test_the_conversion_it_suggests_works_as_given(tmp_path, monkeypatch, name, form):
    monkeypatch.chdir(tmp_path)
    subprocess.run(
        ["ffmpeg", "-i", save(tmp_path / "a.wav", TONE), *form, f"./{name}"], capture_output=True, check=True
    )
    message = refusal(Path(name))
    command = message[message.index("ffmpeg") :]
    subprocess.run(command, shell=True, capture_output=True, check=True)
    assert sf.info(shlex.split(command)[-1]).duration == pytest.approx(2, abs=0.1)


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(
    st.integers(-9000, 40000),
    st.lists(st.integers(0, 9000), min_size=1, max_size=6),
    st.sampled_from([8000, RATE, 44100]),
)
def test_any_start_and_any_reads_give_the_same_stream(tmp_path_factory, start, sizes, rate):
    path = save(tmp_path_factory.getbasetemp() / "tone.wav", TONE)
    expected = np.pad(soxr.resample(TONE, RATE, rate), (9000, 100_000))[9000 + start :][: sum(sizes)]
    with open_recording(path, None, max_rate=RATE) as recording, Reader(recording, rate, start) as reader:
        stream = np.concatenate([reader.read(size) for size in sizes])
    np.testing.assert_allclose(stream[:, 0], expected, atol=1e-5)
