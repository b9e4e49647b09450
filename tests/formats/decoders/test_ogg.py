import sys

import numpy as np
import pytest

from tests.files.calls import RATE, load, save
from tests.formats.inputs import HISS, encoded, error_db, flipped, needs_ffmpeg, read_with_losses

CODECS = pytest.mark.parametrize("codec", ["OPUS", "VORBIS"])


@pytest.fixture(autouse=True)
def _without_pyav(monkeypatch):
    monkeypatch.setitem(sys.modules, "av", None)


@CODECS
def test_a_chain_gives_every_link(tmp_path, codec):
    path, links = tmp_path / "a.ogg", []
    for part in np.split(HISS, [RATE + 7, 3 * RATE]):
        links.append((save(path, part, subtype=codec).read_bytes(), load(path)))
    path.write_bytes(b"".join(data for data, _ in links))
    audio, losses = read_with_losses(path)
    assert np.array_equal(audio[:, 0], np.concatenate([alone for _, alone in links]))
    assert not losses.places


@CODECS
@pytest.mark.parametrize("shares", [[0.25], [0.45], [0.25, 0.7]])
def test_what_follows_a_bad_page_stays_in_its_place(tmp_path, codec, shares):
    path = save(tmp_path / "a.ogg", np.r_[HISS, HISS[::-1]], subtype=codec)
    whole = load(path)
    path.write_bytes(flipped(path.read_bytes(), *shares))
    audio, losses = read_with_losses(path)
    kept = audio[:, 0] != 0
    assert error_db(whole * kept, audio) < -15
    assert (losses.places, losses.all_filled) == (len(shares), True)
    assert losses.filled_seconds == pytest.approx((~kept).sum() / RATE, abs=0.02)
    assert losses.filled_seconds < 2.2 * len(shares)


@CODECS
@pytest.mark.parametrize("damage", [lambda data: data[:-100], lambda data: flipped(data, 0.999)])
def test_a_bad_last_page_is_told_of(tmp_path, codec, damage):
    path = save(tmp_path / "a.ogg", HISS, subtype=codec)
    path.write_bytes(damage(path.read_bytes()))
    audio, losses = read_with_losses(path)
    assert 2 * RATE < len(audio) < len(HISS)
    assert f"a.ogg has audio missing or damaged at {len(audio) / RATE:.1f} s" in losses.message


def test_a_link_that_lost_its_first_page_is_told_of(tmp_path):
    path = tmp_path / "a.ogg"
    first, second = (save(path, HISS[:RATE], subtype="OPUS").read_bytes() for _ in range(2))
    path.write_bytes(first + second[10:] + first)
    audio, losses = read_with_losses(path)
    assert (len(audio), losses.places, losses.all_filled) == (2 * RATE, 1, False)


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
