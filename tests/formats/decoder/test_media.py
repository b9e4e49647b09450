import socket

import numpy as np
import pytest

from echocancel.formats.recording import TrackChoice
from tests.files.calls import RATE, save
from tests.formats.inputs import HISS, encoded, error_db, needs_ffmpeg, read_with_losses, refusal, zeroed

pytestmark = needs_ffmpeg
OPUS = "-ar 48000 -c:a libopus -b:a 64k -compression_level 0"


def two_tracks(path, later_seconds, codec):
    """The second is the first backwards, and starts later."""
    tracks = f"asplit[a][b];[b]areverse,asetpts=N/SR/TB+{later_seconds}/TB[c] -map [a] -map [c]"
    return encoded(path, HISS, f"-filter_complex {tracks} -metadata:s:a:1 title=Desk {codec}")


@pytest.mark.parametrize(
    ("name", "options", "most_db"),
    [
        ("a.m4a", "-ar 44100 -b:a 96k", -15),
        ("a.m4a", "-c:a alac", -70),
        ("a.webm", OPUS, -15),
        ("a.webm", OPUS.replace("48000", "24000"), -15),
        ("a.mkv", "-c:a pcm_u8", -20),
        ("a.oga", "-c:a flac", -70),
        ("named wrongly.mp3", "-f mp4", -15),
    ],
)
def test_gives_the_audio_without_the_encoders_delay_or_padding(tmp_path, name, options, most_db):
    audio, losses = read_with_losses(encoded(tmp_path / name, HISS, options))
    assert error_db(HISS, audio) < most_db
    assert not losses.places


@pytest.mark.parametrize(("options", "most_db"), [("-b:a 16k", -8), ("-q:a 2", -15)])
def test_low_and_variable_bit_rates_of_mp3_are_not_garbled(tmp_path, options, most_db):
    audio, losses = read_with_losses(encoded(tmp_path / "a.mp3", HISS, options))
    assert error_db(HISS, audio) < most_db
    assert not losses.places


def test_an_mp3_with_no_length_is_read_to_its_end(tmp_path):
    loud_first = np.r_[HISS[:RATE], np.zeros(3 * RATE), HISS[:RATE]]  # so the first frame suggests too little
    audio, losses = read_with_losses(encoded(tmp_path / "a.mp3", loud_first, "-q:a 2 -f mp3", streamed=True))
    delay = 1105  # of the codec, which such a file does not state
    assert error_db(loud_first, audio[delay:][: len(loud_first)]) < -15
    assert not losses.places


def test_keeps_eight_channels_apart(tmp_path):
    channels = HISS[: 8 * 8000].reshape(8, -1).T
    assert (
        error_db(channels, read_with_losses(encoded(tmp_path / "a.mka", channels, "-c:a wavpack"))[0]) < -70
    )


@pytest.mark.parametrize(("name", "codec"), [("a.mkv", "-c:a flac"), ("a.mp4", "-c:a alac")])
def test_a_track_that_starts_later_begins_with_silence(tmp_path, name, codec):
    path = two_tracks(tmp_path / name, 12, codec)
    (first, _), (second, losses) = (read_with_losses(path, track=TrackChoice(n)) for n in (1, 2))
    assert error_db(HISS, first) < -70
    assert error_db(np.r_[np.zeros(12 * RATE), HISS[::-1]], second) < -70
    assert not losses.places


def test_several_tracks_are_listed_when_none_or_a_wrong_one_is_chosen(tmp_path):
    path = two_tracks(tmp_path / "a.ogg", 0, "-c:a libvorbis")
    assert '1 (vorbis, 16000 Hz, mono), 2 ("Desk", vorbis' in refusal(path)
    for file, number in ((path, 3), (path, 0), (save(tmp_path / "a.wav", HISS), 2)):
        with pytest.raises(ValueError, match=f"no audio track {number}"):
            read_with_losses(file, track=TrackChoice(number))


def test_a_title_that_is_not_utf8_does_no_harm(tmp_path):
    path = two_tracks(tmp_path / "a.mkv", 0, "-c:a flac")
    path.write_bytes(path.read_bytes().replace(b"Desk", b"Caf\xe9"))
    assert '2 ("Caf\N{REPLACEMENT CHARACTER}", flac' in refusal(path)
    assert error_db(HISS, read_with_losses(path, track=TrackChoice(1))[0]) < -70


def test_years_of_silence_are_refused_and_a_clock_time_is_not_silence(tmp_path):
    with pytest.raises(ValueError, match="24 hours"):
        read_with_losses(two_tracks(tmp_path / "a.mkv", 1e8, "-c:a flac"), track=TrackChoice(2))
    jump = r"-af asetpts=PTS+gt(T\,2)*1e8/TB -c:a flac -f matroska"
    assert "24 hours" in refusal(encoded(tmp_path / "b.mkv", HISS, jump, streamed=True))
    by_clock = encoded(tmp_path / "c.mkv", HISS, "-output_ts_offset 100000000 -c:a flac")
    assert error_db(HISS, read_with_losses(by_clock)[0]) < -70


@pytest.mark.parametrize(
    ("name", "options", "streamed"),
    [("a.m4a", "-b:a 64k", False), ("a.webm", f"{OPUS} -cluster_time_limit 500 -f webm", True)],
)
def test_what_follows_damage_stays_in_its_place(tmp_path, name, options, streamed):
    path = encoded(tmp_path / name, HISS, options, streamed=streamed)
    path.write_bytes(zeroed(path.read_bytes(), 0.3, 2000))
    audio, losses = read_with_losses(path)
    assert error_db(HISS[3 * RATE :], audio[3 * RATE :]) < -12
    assert losses.all_filled and 0.1 < losses.filled_seconds < 1


@pytest.mark.parametrize(
    ("name", "options", "streamed"),
    [("a.m4a", "-movflags faststart", False), ("a.webm", OPUS, False), ("a.webm", f"{OPUS} -f webm", True)],
)
def test_an_end_that_cannot_be_decoded_is_told_of(tmp_path, name, options, streamed):
    path = encoded(tmp_path / name, HISS, options, streamed=streamed)
    data = path.read_bytes()
    path.write_bytes(zeroed(data, 0.5, len(data) // 2))
    audio, losses = read_with_losses(path)
    assert len(audio) < 3 * RATE and losses.places


def test_joined_m4a_files_are_told_of_and_an_unfinished_one_is_refused(tmp_path):
    data = encoded(path := tmp_path / "a.m4a", HISS).read_bytes()
    path.write_bytes(2 * data)
    assert read_with_losses(path)[1].places
    path.write_bytes(data[: len(data) // 2])
    assert "unfinished" in refusal(path)


@pytest.mark.parametrize(
    "playlist",
    [
        "#EXTM3U\n#EXT-X-TARGETDURATION:5\n#EXTINF:5,\nother.aac\n#EXT-X-ENDLIST\n",
        "#EXTM3U\n#EXT-X-TARGETDURATION:5\n#EXTINF:5,\nhttp://{address}/a.aac\n#EXT-X-ENDLIST\n",
        "ffconcat version 1.0\nfile other.aac\n",
    ],
)
def test_a_playlist_opens_no_other_file_or_address(tmp_path, monkeypatch, playlist):
    monkeypatch.chdir(tmp_path)
    encoded(tmp_path / "other.aac", HISS[:RATE])
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        for name in ("a.m3u8", "a.m4a", "a.ts"):
            (tmp_path / name).write_text(playlist.format(address="{}:{}".format(*server.getsockname())))
            assert "text, not audio" in refusal(tmp_path / name)
        with pytest.raises(BlockingIOError):
            server.accept()


def test_a_name_that_looks_like_an_address_is_a_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    encoded(tmp_path / "other.m4a", HISS[:RATE])
    path = encoded(tmp_path / "concat:other.m4a", HISS).relative_to(tmp_path)
    assert len(read_with_losses(path)[0]) == len(HISS)
