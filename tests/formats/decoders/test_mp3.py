import sys

import numpy as np
import pytest

from tests.files.calls import RATE, save
from tests.formats.inputs import HISS, encoded, error_db, needs_ffmpeg, read_with_losses, zeroed

FRAME = 576  # which is also the encoder's delay


@pytest.fixture(autouse=True)
def _without_pyav(monkeypatch):
    monkeypatch.setitem(sys.modules, "av", None)


@needs_ffmpeg
@pytest.mark.parametrize(("options", "most_db"), [("-b:a 16k", -8), ("-q:a 2", -15)])
def test_low_and_variable_bit_rates_are_not_garbled(tmp_path, options, most_db):
    audio, losses = read_with_losses(encoded(tmp_path / "a.mp3", HISS, options))
    assert error_db(HISS, audio) < most_db
    assert not losses.places


@needs_ffmpeg
def test_a_variable_bit_rate_with_no_length_is_read_to_its_end(tmp_path):
    loud_first = np.r_[HISS[:RATE], np.zeros(3 * RATE), HISS[:RATE]]  # so the first frame suggests too little
    path = encoded(tmp_path / "a.mp3", loud_first, "-q:a 2 -f mp3", streamed=True)
    audio, losses = read_with_losses(path)
    assert error_db(loud_first, audio[FRAME:][: len(loud_first)]) < -15
    assert not losses.places


def test_joined_files_are_read_to_the_end(tmp_path):
    path = save(tmp_path / "a.mp3", HISS, subtype="MPEG_LAYER_III")
    path.write_bytes(2 * (path.read_bytes() + b"TAG" + bytes(125)))
    audio, losses = read_with_losses(path)
    assert len(audio) == pytest.approx(2 * len(HISS), abs=3 * FRAME)
    assert error_db(HISS[-RATE:], audio[-RATE:]) < -15
    assert not losses.places


@pytest.mark.parametrize("count", [300, 2000])
def test_what_follows_damaged_frames_stays_in_its_place(tmp_path, count):
    path = save(tmp_path / "a.mp3", HISS, subtype="MPEG_LAYER_III")
    path.write_bytes(zeroed(path.read_bytes(), 0.3, count))
    audio, losses = read_with_losses(path)
    assert error_db(HISS[3 * RATE :], audio[3 * RATE :]) < -15
    assert (losses.places, losses.all_filled) == (1, True)
    assert losses.first_at == pytest.approx(1.5, abs=0.2)
