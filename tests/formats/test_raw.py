import io
import subprocess

import numpy as np
import pytest

from echocancel.formats.raw import SUBTYPES, RawFormat
from tests.files.calls import RATE, load, save
from tests.formats.inputs import HISS, error_db, needs_ffmpeg, read_with_losses

STEREO = np.c_[HISS, -2 * HISS][:4000]


@needs_ffmpeg
def test_every_format_is_read_and_written_as_ffmpeg_means_it(tmp_path):
    outputs = [word for name in SUBTYPES for word in ("-f", name, tmp_path / name)]
    subprocess.run(["ffmpeg", "-v", "error", "-i", save(tmp_path / "a.wav", STEREO), *outputs], check=True)
    for name in SUBTYPES:
        layout = RawFormat(name, RATE, 2)
        audio = read_with_losses(tmp_path / name, raw=layout)[0]
        assert error_db(STEREO, audio) < (-25 if layout.sample_bytes == 1 else -70), name
        again = next(layout.pieces(io.BytesIO(layout.encode(audio)).read)).samples
        assert np.array_equal(again, audio), name


def test_a_header_wins_over_raw_and_samples_that_look_like_one_do_not(tmp_path):
    layout = RawFormat("s16le", 8000, 1)
    path = save(tmp_path / "a.wav", HISS)
    assert np.array_equal(read_with_losses(path, raw=layout)[0][:, 0], load(path))
    path.write_bytes(b"\xff\xfb\x90\x00" * 1000)  # how an MP3 frame starts
    assert len(read_with_losses(path, 8000, raw=layout)[0]) == 2000


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("s16le", "FORMAT,RATE"),
        ("s16le,16k,1", "FORMAT,RATE"),
        ("pcm,8000,1", "mulaw"),
        ("u8,8000,0", "1 to 1024"),
    ],
)
def test_refuses_a_bad_description(text, cause):
    with pytest.raises(ValueError, match=cause):
        RawFormat.parse(text)
