import numpy as np
import pytest

from tests.files.calls import RATE, save
from tests.formats.inputs import (
    HISS,
    assert_in_step_or_named,
    encoded,
    error_db,
    flipped,
    needs_ffmpeg,
    read_with_losses,
)

CODECS = pytest.mark.parametrize("codec", ["OPUS", "VORBIS"])


def test_a_chain_of_opus_gives_every_link(tmp_path):
    path, parts = tmp_path / "a.ogg", np.split(HISS, [RATE + 7, 3 * RATE])
    path.write_bytes(b"".join(save(path, part, subtype="OPUS").read_bytes() for part in parts))
    audio, losses = read_with_losses(path)
    assert error_db(HISS, audio) < -8
    assert not losses.places


@CODECS
@pytest.mark.parametrize("shares", [[0.25], [0.45], [0.25, 0.7]])
def test_what_follows_a_bad_page_stays_in_its_place(tmp_path, codec, shares):
    path = save(tmp_path / "a.ogg", np.r_[HISS, HISS[::-1]], subtype=codec)
    whole = read_with_losses(path)[0]
    path.write_bytes(flipped(path.read_bytes(), *shares))
    audio, losses = read_with_losses(path)
    assert len(audio) == len(whole)
    assert error_db(whole[-RATE // 4 :], audio[-RATE // 4 :]) < -15
    assert (losses.places, losses.all_filled) == (len(shares), True)
    assert losses.filled_seconds < 2.2 * len(shares)


@CODECS
@pytest.mark.parametrize("damage", [lambda data: data[:-100], lambda data: flipped(data, 0.999)])
def test_a_bad_last_page_is_told_of(tmp_path, codec, damage):
    path = save(tmp_path / "a.ogg", HISS, subtype=codec)
    path.write_bytes(damage(path.read_bytes()))
    audio, losses = read_with_losses(path)
    assert 2 * RATE < len(audio) < len(HISS)
    assert losses.places


def test_a_link_that_lost_its_first_page_is_told_of(tmp_path):
    path = tmp_path / "a.ogg"
    first, second = (save(path, HISS[:RATE], subtype="OPUS").read_bytes() for _ in range(2))
    path.write_bytes(first + second[10:] + first)
    assert_in_step_or_named(path, np.tile(HISS[:RATE], 3))


def test_a_tag_after_the_last_page_is_no_damage(tmp_path):
    path = save(tmp_path / "a.ogg", HISS, subtype="VORBIS")
    path.write_bytes(path.read_bytes() + b"TAG" + bytes(125))
    assert not read_with_losses(path)[1].places


@needs_ffmpeg
def test_packets_that_a_call_recorder_never_got_become_silence(tmp_path):
    options = r"-c:a libopus -page_duration 20000 -bsf:a noise=drop=between(n\,100\,109)"
    audio, losses = read_with_losses(encoded(tmp_path / "a.opus", HISS, options))
    assert error_db(HISS[3 * RATE :], audio[3 * RATE :]) < -10
    assert losses.filled_seconds == pytest.approx(0.2, abs=0.01)
