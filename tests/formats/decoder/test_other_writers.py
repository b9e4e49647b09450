"""Files that break off, and whole ones of rarer kinds, each as a file and in a pipe."""

import struct
import subprocess

import numpy as np
import pytest

from tests.files.calls import RATE, save
from tests.formats.inputs import HISS, encoded, error_db, needs_ffmpeg, needs_pipes, piped, read_with_losses


@pytest.fixture(params=["file", pytest.param("pipe", marks=needs_pipes)])
def read(request, tmp_path):
    def from_bytes(data):
        path = tmp_path / "input"
        piped(path, data) if request.param == "pipe" else path.write_bytes(data)
        return read_with_losses(path)

    return from_bytes


def wav_of_24_in_32(words, size):
    described = struct.pack("<IHHIIHH", 16, 1, 1, RATE, 4 * RATE, 4, 24)
    header = (
        b"RIFF" + struct.pack("<I", 36 + size) + b"WAVEfmt " + described + b"data" + struct.pack("<I", size)
    )
    return header + words.astype("<i4").tobytes()


@pytest.mark.parametrize("form", ["WAV", "RF64", "W64", "AIFF", "AU", "CAF", "FLAC"])
def test_a_file_that_is_shorter_than_its_header_says_is_told_of(tmp_path, read, form):
    data = save(tmp_path / "whole", HISS, subtype=None, format=form).read_bytes()
    audio, losses = read(data[: len(data) // 2])
    assert len(audio) / RATE == pytest.approx(2.5, abs=0.3)
    assert (losses.places, losses.first_at) == (1, pytest.approx(len(audio) / RATE, abs=0.01))


@pytest.mark.parametrize("size", [0, 0x7FFFF000, 0x7FFFFFFF, 0x80000000, 0xFFFFFFFF, 2 * len(HISS) + 44])
def test_a_size_that_stands_for_no_length_is_no_loss(tmp_path, read, size):
    data = bytearray(save(tmp_path / "a.wav", HISS, subtype="PCM_16").read_bytes())
    data[40:44] = size.to_bytes(4, "little")
    audio, losses = read(bytes(data))
    assert (len(audio), losses.places) == (len(HISS), 0)


@needs_ffmpeg
@pytest.mark.parametrize("options", ["-f caf", "-f au", "-c:a flac -f ogg", "-c:a adpcm_ms -f wav"])
def test_what_was_written_to_a_pipe_is_whole(tmp_path, read, options):
    audio, losses = read(encoded(tmp_path / "a", HISS[: 4 * RATE - 3], options, streamed=True).read_bytes())
    assert error_db(HISS[: 3 * RATE], audio[: 3 * RATE]) < -25
    assert (len(audio), losses.places) == (pytest.approx(4 * RATE, abs=RATE / 10), 0)


def test_reads_bw64(tmp_path, read):
    audio, losses = read(b"BW64" + save(tmp_path / "a.rf64", HISS).read_bytes()[4:])
    assert np.array_equal(audio[:, 0], HISS) and not losses.places


def test_24_bits_in_32_are_refused_by_name(read):
    with pytest.raises(ValueError, match="24 bits in 32"):
        read(wav_of_24_in_32(np.rint(HISS * 2**23), 4 * len(HISS)))


@needs_ffmpeg
def test_reads_opus_that_was_trimmed_without_encoding_it_again(tmp_path, read):
    whole, trimmed = encoded(tmp_path / "a.opus", HISS, "-b:a 64k"), tmp_path / "b.opus"
    subprocess.run(["ffmpeg", "-v", "error", "-ss", "1.3", "-i", whole, "-c", "copy", trimmed], check=True)
    audio, losses = read(trimmed.read_bytes())
    assert 3.7 <= len(audio) / RATE <= 4.1 and not losses.places
    assert error_db(HISS[-3 * RATE :], audio[-3 * RATE :]) < -15


@needs_ffmpeg
@pytest.mark.parametrize("rate", [8000, 44100])
def test_vorbis_with_a_gap_in_its_timestamps_keeps_its_place(tmp_path, rate):
    sound = np.r_[HISS, HISS[::-1]]
    path = encoded(tmp_path / "a.ogg", sound, f"-af aselect='not(between(t,5,6))' -ar {rate}")
    audio, losses = read_with_losses(path)
    assert (len(audio), losses.filled_seconds) == (
        pytest.approx(len(sound), abs=2),
        pytest.approx(1, abs=0.15),
    )
    assert error_db(sound[7 * RATE : 9 * RATE], audio[7 * RATE : 9 * RATE]) < -10
