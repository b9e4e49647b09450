"""What is not the microphone's audio reaches the output as it was."""

import json
import subprocess

import pytest

from echocancel.files.processing import process_files
from echocancel.files.settings import Settings
from echocancel.formats.recording import TrackChoice
from tests.files.calls import RATE, call, save
from tests.formats.inputs import encoded, error_db, needs_ffmpeg, read_with_losses
from tests.signals import ratio_db

pytestmark = needs_ffmpeg
FAR, MIC = call(4)[:2]
TRACKS = Settings(far_track=1, mic_track=2)


def printed(program, *arguments):
    return subprocess.run([program, "-v", "error", *arguments], check=True, capture_output=True).stdout


def probed(path):
    return json.loads(printed("ffprobe", "-of", "json", "-show_format", "-show_streams", path))


def tags(path):
    found = probed(path)
    every = found["format"].get("tags", {}) | found["streams"][0].get("tags", {})
    return {name.lower(): value for name, value in every.items()}


def screen_recording(path, *codecs):
    ends = [
        word
        for name, end in (("far", FAR), ("mic", MIC))
        for word in ("-i", save(path.with_name(f"{name}.wav"), end))
    ]
    video = "-f", "lavfi", "-i", "testsrc=d=4:s=64x48:r=10"
    printed("ffmpeg", *video, *ends, *["-map", "0", "-map", "1", "-map", "2"], *codecs, path)
    return path


@pytest.mark.parametrize("suffix", ["wav", "flac", "mp3", "ogg", "opus", "m4a", "aiff", "mkv"])
def test_the_microphones_tags_are_kept(tmp_path, suffix):
    mic, out = encoded(tmp_path / "mic.flac", MIC, "-metadata title=Zoë"), tmp_path / f"out.{suffix}"
    process_files(save(tmp_path / "far.wav", FAR), mic, out, Settings())
    audio, losses = read_with_losses(out)
    assert tags(out)["title"] == "Zoë"
    padding = 1024 if suffix == "ogg" else 0  # FFmpeg may keep the whole of Vorbis's last packet.
    assert 0 <= len(audio) - len(MIC) <= padding and not losses.places


def test_a_broadcast_wav_keeps_its_timecode(tmp_path):
    mic = encoded(tmp_path / "mic.wav", MIC, "-write_bext 1 -metadata time_reference=1728000000")
    process_files(save(tmp_path / "far.wav", FAR), mic, tmp_path / "out.wav", Settings())
    assert tags(tmp_path / "out.wav")["time_reference"] == "1728000000"


@pytest.mark.parametrize(
    ("source", "codecs", "name"),
    [
        ("a.mp4", "-c:v mpeg4 -b:a 64k", "b.mp4"),
        ("a.mp4", "-c:v mpeg4 -b:a 64k", "b.mov"),
        ("a.mkv", "-c:v mpeg4 -c:a flac", "b.mkv"),
        ("a.webm", "-c:v libvpx -c:a libopus -b:a 64k", "b.webm"),
    ],
)
def test_video_and_other_tracks_are_copied_around_the_cleaned_one(tmp_path, source, codecs, name):
    source, out = screen_recording(tmp_path / source, *codecs.split()), tmp_path / name
    process_files(source, source, out, TRACKS)
    assert [stream["codec_type"] for stream in probed(out)["streams"]] == ["video", "audio", "audio"]
    digest = ["-map", "0:v", "-c", "copy", "-f", "md5", "-"]
    assert printed("ffmpeg", "-i", out, *digest) == printed("ffmpeg", "-i", source, *digest)
    far, cleaned = (read_with_losses(out, track=TrackChoice(number))[0] for number in (1, 2))
    assert error_db(read_with_losses(source, track=TrackChoice(1))[0][: 3 * RATE], far[: 3 * RATE]) < -30
    assert len(cleaned) == pytest.approx(len(MIC), abs=RATE / 20)
    assert ratio_db(MIC[: 3 * RATE], cleaned[: 3 * RATE]) > 15


@pytest.mark.parametrize("name", ["b.mov", "b.mp4", "b.mkv"])
def test_a_cameras_timecode_is_kept(tmp_path, name):
    source = screen_recording(tmp_path / "a.mov", "-c:v", "mpeg4", "-timecode", "01:00:00:00")
    process_files(source, source, tmp_path / name, TRACKS)
    assert tags(tmp_path / name)["timecode"] == tags(source)["timecode"]


def test_video_that_the_output_cannot_hold_is_refused_and_not_dropped(tmp_path):
    source = screen_recording(tmp_path / "a.mkv", "-c:v", "mpeg4")
    with pytest.raises(ValueError, match="cannot copy the video"):
        process_files(source, source, tmp_path / "b.webm", TRACKS)
    assert not (tmp_path / "b.webm").exists()
