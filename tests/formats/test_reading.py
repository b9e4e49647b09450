import shutil

import numpy as np
import pytest
import soundfile as sf
import soxr
from hypothesis import given, settings
from hypothesis import strategies as st

from echocancel.formats.reader import Reader
from echocancel.formats.reading import open_recording
from tests.files.calls import RATE, read_all, save
from tests.formats.inputs import (
    HISS,
    assert_in_step_or_named,
    error_db,
    flipped,
    read_with_losses,
    refusal,
    zeroed,
)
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
        ("a.wav", "PCM_U8", {}, 22),
        ("A.WAV", "PCM_24", {"format": "WAVEX"}, 110),
        ("a.wav", "PCM_32", {"format": "RF64"}, 110),
        ("a.wav", "DOUBLE", {"endian": "BIG"}, 110),
        ("a.wav", "PCM_24", {"endian": "BIG"}, 110),
        ("a.wav", "ULAW", {}, 30),
        ("a.wav", "ALAW", {}, 30),
        ("é [1].flac", "PCM_16", {}, 70),
        ("a.aiff", "PCM_16", {}, 70),
        ("a.ogg", "VORBIS", {}, 10),
        ("a.mp3", "MPEG_LAYER_III", {}, 15),
    ],
)
def test_reads_each_encoding_whole(tmp_path, name, subtype, form, fidelity_db):
    audio = read_all(save(tmp_path / name, HISS, subtype=subtype, **form))[:, 0]
    assert ratio_db(HISS, HISS - audio) > fidelity_db


@pytest.mark.parametrize("container", ["WAV", "WAVEX", "RF64"])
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


def test_damage_in_a_flac_of_unknown_length_leaves_the_rest_in_its_place(tmp_path):
    path = flac_claiming(tmp_path / "a.flac", 0, HISS)
    path.write_bytes(flipped(path.read_bytes(), 0.3))
    audio, losses = read_with_losses(path)
    assert error_db(HISS[3 * RATE :], audio[3 * RATE :]) < -60
    assert losses.all_filled and 0.2 < losses.filled_seconds < 1.1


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


@pytest.mark.parametrize("subtype", ["IMA_ADPCM", "GSM610"])
def test_compressed_audio_past_a_stale_size_is_not_lost_in_silence(tmp_path, subtype):
    whole = save(tmp_path / "whole.wav", TONE, subtype=subtype)
    data = bytearray(whole.read_bytes())
    size_at = data.index(b"data") + 4
    data[size_at : size_at + 4] = (1024).to_bytes(4, "little")
    (tmp_path / "stale.wav").write_bytes(data)
    assert_in_step_or_named(tmp_path / "stale.wav", read_all(whole)[:, 0])


@pytest.mark.parametrize("form", ["WAV", "RF64", "W64", "AIFF", "CAF", "FLAC", "OGG", "MP3"])
@pytest.mark.parametrize(("seconds", "rate"), [(0.5, RATE), (5, RATE), (5, 48000)])
def test_files_that_are_joined_end_to_end_are_in_step_or_named(tmp_path, form, seconds, rate):
    path, second = tmp_path / "joined", HISS[::-1][: round(seconds * RATE)]
    parts = (HISS, RATE), (soxr.resample(second, RATE, rate), rate)
    path.write_bytes(b"".join(save(path, *part, None, format=form).read_bytes() for part in parts))
    assert_in_step_or_named(path, np.r_[HISS, second])


@pytest.mark.parametrize("form", ["FLAC", "OGG", "MP3"])
@pytest.mark.parametrize("share", [0.15, 0.3, 0.6, 0.95])
def test_a_damaged_file_is_in_step_or_named(tmp_path, form, share):
    path = save(tmp_path / "damaged", HISS, subtype=None, format=form)
    path.write_bytes(zeroed(path.read_bytes(), share, 300))
    assert_in_step_or_named(path, HISS)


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
