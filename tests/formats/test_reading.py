import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
import soxr
from hypothesis import given, settings
from hypothesis import strategies as st

from echocancel.formats.reader import Reader
from echocancel.formats.reading import open_recording
from tests.files.calls import RATE, read_all, save
from tests.formats.inputs import HISS, encoded, error_db, flipped, needs_ffmpeg, read_with_losses, refusal
from tests.signals import ratio_db

TONE = (0.5 * np.sin(np.arange(2 * RATE) / 7) * np.hanning(2 * RATE)).astype(np.float32)


def flac_claiming(path, frames, audio=TONE):
    data = bytearray(save(path, audio, subtype="PCM_16").read_bytes())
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
    audio, losses = read_with_losses(path)
    assert (len(audio), losses.places) == (len(TONE), 0)
    path.write_bytes(path.read_bytes()[:-2000])
    audio, losses = read_with_losses(path)
    assert RATE < len(audio) < len(TONE)
    assert losses.places == 1


def test_reads_a_flac_past_a_length_that_is_too_short(tmp_path):
    assert len(read_all(flac_claiming(tmp_path / "a.flac", 4096, HISS))) == len(HISS)


def test_damage_in_a_flac_of_unknown_length_leaves_the_rest_in_its_place(tmp_path, monkeypatch):
    path = flac_claiming(tmp_path / "a.flac", 0, HISS)
    path.write_bytes(flipped(path.read_bytes(), 0.3))
    audio, losses = read_with_losses(path)
    assert error_db(HISS[3 * RATE :], audio[3 * RATE :]) < -60
    assert losses.all_filled and 0.2 < losses.filled_seconds < 1.1
    monkeypatch.setitem(sys.modules, "av", None)
    assert "damaged" in refusal(path)


def test_refuses_a_damaged_flac(tmp_path):
    path = save(tmp_path / "a.flac", TONE, subtype="PCM_16")
    path.write_bytes(path.read_bytes()[:-2000])
    assert "damaged or cut short" in refusal(path)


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
    (tmp_path / "call.pcm").write_bytes(TONE.tobytes())
    assert "--raw" in refusal(tmp_path / "call.pcm")
    assert "no audio" in refusal(save(tmp_path / "a.wav", TONE[:0]))
    assert "4000 Hz" in refusal(save(tmp_path / "b.wav", TONE, 4000))
    assert "192000 Hz" in refusal(save(tmp_path / "c.wav", TONE, 192000))
    assert "no channel 2" in refusal(save(tmp_path / "d.wav", TONE), channel=2)
    assert "no channel 0" in refusal(tmp_path / "d.wav", channel=0)


@needs_ffmpeg
@pytest.mark.parametrize("name", ["it's $HOME.m4a", "-a:b.webm"])
def test_without_pyav_it_names_the_extra_and_a_conversion_that_works(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "av", None)
    message = refusal(Path(encoded(tmp_path / name, TONE).name))
    assert 'pip install ".[media]"' in message
    command = message[message.index("ffmpeg") :]
    subprocess.run(command, shell=True, capture_output=True, check=True)
    assert sf.info(shlex.split(command)[-1]).duration == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("subtype", ["IMA_ADPCM", "GSM610"])
def test_reads_compressed_audio_past_a_stale_size(tmp_path, subtype):
    whole = save(tmp_path / "whole.wav", TONE, subtype=subtype)
    data = bytearray(whole.read_bytes())
    size_at = data.index(b"data") + 4
    data[size_at : size_at + 4] = (1024).to_bytes(4, "little")
    (tmp_path / "stale.wav").write_bytes(data)
    assert np.array_equal(read_all(tmp_path / "stale.wav"), read_all(whole))


@pytest.mark.parametrize("name", ["a.wav", "a.aiff", "a.caf", "a.ogg"])
def test_reads_every_file_of_several_joined_end_to_end(tmp_path, name):
    subtype = "VORBIS" if name.endswith("ogg") else "PCM_24"
    parts = (TONE, RATE), (soxr.resample(np.c_[-TONE, -TONE], RATE, 48000), 48000), (TONE, RATE)
    path = tmp_path / name
    path.write_bytes(b"".join(save(path, *part, subtype).read_bytes() for part in parts))
    audio, losses = read_with_losses(path)
    assert error_db(np.r_[TONE, -TONE, TONE], audio) < -20
    assert not losses.places


def test_the_byte_that_pads_an_8_bit_aiff_is_not_a_frame(tmp_path):
    path = save(tmp_path / "a.aiff", TONE[:1001], subtype="PCM_S8")
    data = bytearray(path.read_bytes())
    data[22:26] = (1001).to_bytes(4)  # the count is right, and the size of the samples includes the pad
    path.write_bytes(data)
    assert len(read_all(path)) == 1001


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
