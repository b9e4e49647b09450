import io

import numpy as np
import pytest

from tests.files.calls import RATE, save
from tests.formats.inputs import (
    HISS,
    encoded,
    error_db,
    needs_ffmpeg,
    needs_pipes,
    piped,
    read_with_losses,
    refusal,
)

pytestmark = needs_pipes
ODD = np.c_[HISS, -HISS, HISS[::-1]][: RATE + 1]


def wav(audio=ODD, subtype="PCM_16", **form):
    return save(io.BytesIO(), audio, subtype=subtype, **{"format": "WAV"} | form).getvalue()


def through_pipe_and_file(folder, data, expected=None):
    (folder / "file").write_bytes(expected or data)
    (audio, losses), from_file = (
        read_with_losses(piped(folder / "pipe", data)),
        read_with_losses(folder / "file"),
    )
    assert not losses.places
    return audio, from_file[0]


@pytest.mark.parametrize(
    ("subtype", "form"),
    [
        ("PCM_U8", {}),
        ("ULAW", {}),
        ("PCM_24", {"format": "WAVEX"}),
        ("FLOAT", {"format": "RF64"}),
        ("DOUBLE", {"endian": "BIG"}),
        ("PCM_16", {"format": "FLAC"}),
        ("VORBIS", {"format": "OGG"}),
    ],
)
def test_a_pipe_gives_what_the_file_gives(tmp_path, subtype, form):
    assert np.array_equal(*through_pipe_and_file(tmp_path, wav(subtype=subtype, **form)))


@pytest.mark.parametrize("size", [0, 2**31 - 1, 2**32 - 1])
def test_a_wrong_size_in_a_piped_wav_is_ignored(tmp_path, size):
    data = wav()[:40] + size.to_bytes(4, "little") + wav()[44:]
    assert np.array_equal(*through_pipe_and_file(tmp_path, data, wav()))


@needs_ffmpeg
@pytest.mark.parametrize("name", ["a.webm", "a.m4a", "a.mp3"])
def test_compressed_audio_comes_through_a_pipe_even_with_its_index_last(tmp_path, name):
    audio, from_file = through_pipe_and_file(tmp_path, encoded(tmp_path / name, HISS).read_bytes())
    assert error_db(from_file, audio[: len(from_file)]) < -60


@pytest.mark.parametrize("form", ["WAV", "AIFF"])
def test_audio_that_the_decoder_leaves_in_the_pipe_is_told_of(tmp_path, form):
    audio, losses = read_with_losses(piped(tmp_path / "pipe", 2 * wav(format=form)))
    assert (len(audio), losses.places) == (len(ODD), 1)


@pytest.mark.parametrize(
    ("data", "cause"),
    [(b"", "is empty"), (b"usage: say\n", "text"), (HISS.tobytes(), "--raw"), (wav()[:44], "no audio")],
    ids=range(4),
)
def test_refuses_a_pipe_of_something_else(tmp_path, data, cause):
    assert cause in refusal(piped(tmp_path / "pipe", data))
