import io
import os

import numpy as np
import pytest
import soundfile as sf
import soxr

from echocancel.formats.encoders import plain
from echocancel.formats.raw import RawFormat
from echocancel.formats.reading import open_recording
from echocancel.formats.writing import check_destination, choose_encoding, writing_audio
from tests.files.calls import RATE, load, save
from tests.formats.inputs import HISS, error_db, needs_pipes, read_with_losses


def encoding_for(folder, mic_name, subtype, out_name, *, frames=RATE, rate=RATE, channels=1):
    path = save(folder / mic_name, np.zeros((RATE // 10, channels)), rate, subtype)
    with open_recording(path, None, max_rate=96000) as mic:
        return choose_encoding(folder / out_name, mic, frames), mic


@pytest.mark.parametrize(
    ("mic_name", "subtype", "out_name", "expected"),
    [
        ("a.wav", "PCM_24", "b.WAV", "PCM_24"),
        ("a.wav", "ULAW", "b.wav", "ULAW"),
        ("a.wav", "ALAW", "b.flac", "PCM_16"),
        ("a.wav", "FLOAT", "b.flac", "PCM_24"),
        ("a.wav", "PCM_U8", "b.flac", "PCM_S8"),
        ("a.wav", "DOUBLE", "b.aiff", "DOUBLE"),
        ("a.wav", "IMA_ADPCM", "b.wav", "PCM_16"),
        ("a.mp3", "MPEG_LAYER_III", "b.wav", "PCM_16"),
        ("a.wav", "PCM_16", "b.mp3", "MPEG_LAYER_III"),
        ("a.wav", "PCM_16", "b.ogg", "VORBIS"),
        ("a.wav", "PCM_16", "b.opus", "OPUS"),
    ],
)
def test_keeps_the_sample_format_or_takes_the_nearest(tmp_path, mic_name, subtype, out_name, expected):
    with writing_audio(tmp_path / out_name, *encoding_for(tmp_path, mic_name, subtype, out_name)) as write:
        write(np.full((5000, 1), 0.1, np.float32))
    info = sf.info(tmp_path / out_name)
    assert (info.subtype, info.frames) == (expected, 5000)


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "ULAW", "ALAW"])
def test_overflow_clips_and_never_wraps(tmp_path, subtype):
    with writing_audio(tmp_path / "b.wav", *encoding_for(tmp_path, "a.wav", subtype, "b.wav")) as write:
        write(np.float32([[1], [1.01], [300], [-1], [-1.01], [-300], [0.25]]))
    np.testing.assert_allclose(load(tmp_path / "b.wav"), [1, 1, 1, -1, -1, -1, 0.25], atol=0.03)


@pytest.mark.parametrize("subtype", ["PCM_U8", "ULAW", "ALAW"])
def test_an_8_bit_aiff_of_odd_length_loses_nothing(tmp_path, subtype):
    with writing_audio(tmp_path / "b.aiff", *encoding_for(tmp_path, "a.wav", subtype, "b.aiff")) as write:
        write(np.full((1001, 1), 0.1, np.float32))
    assert sf.info(tmp_path / "b.aiff").frames in (1001, 1002)  # libsndfile may count the pad


@pytest.mark.filterwarnings("error::DeprecationWarning")
@pytest.mark.parametrize(
    ("name", "rate", "coded_rate"),
    [
        ("b.m4a", RATE, RATE),
        ("b.m4a", 20_000, 22_050),
        ("b.webm", RATE, 48_000),
        ("b.webm", 44_100, 48_000),
        ("b.opus", RATE, RATE),
        ("b.opus", 22_050, 24_000),
        ("b.opus", 44_100, 48_000),
        ("b.opus", 96_000, 48_000),
        ("b.mp3", 20_000, 22_050),
        ("b.mp3", 96_000, 48_000),
        ("b.ogg", 96_000, 96_000),
    ],
)
def test_lossy_codecs_take_any_rate_and_keep_each_channels_timing(tmp_path, name, rate, coded_rate):
    audio = np.c_[HISS, HISS[::-1]][: RATE + 320]
    encoding = encoding_for(tmp_path, "a.wav", "PCM_16", name, rate=rate, channels=2)
    with writing_audio(tmp_path / name, *encoding) as write:
        for block in np.array_split(soxr.resample(audio, RATE, rate), 7):
            write(block)
    back, losses = read_with_losses(tmp_path / name, rate=RATE)
    assert error_db(audio, back) < -12
    assert not losses.places
    with open_recording(tmp_path / name, None, max_rate=96000) as written:
        assert written.rate == coded_rate


class WindowsPipe(io.FileIO):
    """On Windows, a seek in a pipe succeeds and does nothing."""

    def seekable(self):
        return True

    def seek(self, *_):
        return 0

    tell = seek


@needs_pipes
def test_a_pipe_that_claims_to_be_seekable_gets_one_header(tmp_path, monkeypatch):
    os.mkfifo(path := tmp_path / "pipe")
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        monkeypatch.setattr(io, "FileIO", WindowsPipe)
        with plain.writing(path, RawFormat("s16le", RATE, 1), None, as_wav=True) as write:
            write(np.zeros((100, 1), np.float32))
        assert reader.read()[44:] == bytes(200)


def test_more_than_4_gb_becomes_rf64_or_is_refused(tmp_path):
    assert encoding_for(tmp_path, "a.wav", "FLOAT", "b.wav", frames=2**30)[0].format == "RF64"
    with pytest.raises(ValueError, match="4 GB"):
        encoding_for(tmp_path, "a.wav", "FLOAT", "b.aiff", frames=2**30)


@pytest.mark.parametrize(
    ("name", "shape", "cause"),
    [
        ("b.txt", {}, "end its name"),
        ("b.mp3", {"channels": 3}, "3-channel"),
        ("b.flac", {"channels": 9}, "9-channel"),
        ("b.m4a", {"channels": 6}, "6-channel"),
        ("b.pcm", {}, "--raw"),
    ],
)
def test_refuses_what_the_extension_cannot_hold(tmp_path, name, shape, cause):
    with pytest.raises(ValueError, match=cause):
        encoding_for(tmp_path, "a.wav", "PCM_16", name, **shape)


def test_refuses_an_input_under_any_of_its_names(tmp_path):
    mic = save(tmp_path / "mic.wav", np.zeros(9))
    (tmp_path / "soft.wav").symlink_to(mic)
    (tmp_path / "hard.wav").hardlink_to(mic)
    for name in ("mic.wav", "soft.wav", "hard.wav", f"../{tmp_path.name}/mic.wav"):
        with pytest.raises(ValueError, match="also the microphone"):
            check_destination(tmp_path / name, {"microphone": mic})


@pytest.mark.parametrize(
    ("name", "cause"), [("no/b.wav", "does not exist"), (".", "a folder"), ("b" * 300, "too long")]
)
def test_refuses_a_place_that_cannot_take_a_file(tmp_path, name, cause):
    with pytest.raises(ValueError, match=cause):
        check_destination(tmp_path / name, {})


@pytest.mark.parametrize("name", ["b.wav", "b.flac", "b.ogg", "b.mp3", "b.m4a", "b.webm"])
@pytest.mark.parametrize("lacking", [1, 5000])
def test_running_out_of_room_keeps_the_older_file(tmp_path, name, lacking):
    resource = pytest.importorskip("resource")
    encoding, path = encoding_for(tmp_path, "a.wav", "PCM_16", name), tmp_path / name
    audio = np.random.default_rng(0).uniform(-0.5, 0.5, (2 * RATE, 1)).astype(np.float32)
    with writing_audio(path, *encoding) as write:
        write(audio)
    older, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(older) - lacking, limits[1]))
    try:
        with pytest.raises(OSError, match=f"{name}: File too large"), writing_audio(path, *encoding) as write:
            write(audio)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == older
    assert {file.name for file in tmp_path.iterdir()} == {"a.wav", name}
