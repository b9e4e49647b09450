"""`echocancel live` and `echocancel devices` on JACK."""

import io
import re
import resource
import shlex
import shutil
import signal
import threading

import numpy as np
import pytest
import soundfile
from scipy.io import wavfile
from scipy.signal import correlate

from echocancel import LiveCanceller
from echocancel.cli import main
from echocancel.live import DeviceError
from echocancel.live.config import LiveConfig
from echocancel.live.host.file_session import FileSession
from tests.formats.inputs import HISS, encoded, error_db, needs_ffmpeg, piped
from tests.live.programs import IN_ROOM, echocancel, finish, run, small_room, wait_for_audio
from tests.live.rig import PATIENCE
from tests.signals import noise, ratio_db, speech

RATE = 16_000


@pytest.fixture
def room(jack, tmp_path):
    rng = np.random.default_rng(0)
    soundfile.write(tmp_path / "far.wav", speech(rng, 2, 22_050), 22_050)
    with jack.room(small_room(rng), noise(rng, 5 * RATE, -75)) as track:
        yield track


def read(path):
    """By a reader that trusts the header."""
    return wavfile.read(path)[1]


def replay(folder, printed, monkeypatch):
    """Do what the printed command does."""
    line = re.search("Replay it with: (.*)", printed)[1]
    session = folder / re.search(r"(session[^ /]*)/far.wav", printed)[1]
    assert (session / "replay.txt").read_text() == line + "\n"
    monkeypatch.chdir(folder)
    *copies, command = map(shlex.split, line.split(" && "))
    for _, source, target in copies:
        shutil.copyfile(source, target)
    with pytest.raises(SystemExit) as ended:
        main(command[1:])
    assert not ended.value.code
    return soundfile.read(folder / "replay.wav", dtype="float32")[0]


def test_a_recording_replays_to_the_same_bits_from_a_cold_start_and_a_saved_room(room, tmp_path, monkeypatch):
    command = ("live", *IN_ROOM, "--play", "far.wav", "--out", "out.wav", "--record", "session")
    status, printed = run(
        *command, "--state", "room.npz", "--tail-ms", "120", "--noise-suppression", cwd=tmp_path
    )
    assert status == 0 and "warning" not in printed, printed
    assert re.search(r"\d s: far -\d+, mic -\d+, out -\d+ dBFS, delay \d+ ms, drift .* dropouts \d", printed)
    cold, mic = read(tmp_path / "out.wav"), read(tmp_path / "session/mic.wav")
    assert len(cold) == len(mic) > 2.5 * RATE
    assert ratio_db(mic[-3 * RATE // 2 :], cold[-3 * RATE // 2 :]) > 10
    assert np.array_equal(replay(tmp_path, printed, monkeypatch), cold)

    status, printed = run(
        *command, "--state", "room.npz", "--suppression", "off", "--seconds", "1", cwd=tmp_path
    )
    assert status == 0, printed
    assert np.array_equal(read(tmp_path / "session/mic.wav"), mic) and "holds another call" in printed
    warm = read(tmp_path / "out.wav")
    assert len(warm) == RATE
    assert np.array_equal(replay(tmp_path, printed, monkeypatch), warm)
    assert not np.array_equal(replay(tmp_path, printed, monkeypatch), cold[:RATE])


@needs_ffmpeg
@pytest.mark.parametrize("through_pipe", [False, True], ids=["a low-rate MP3", "a piped WebM"])
def test_plays_compressed_audio_whole(jack, tmp_path, through_pipe):
    sound = HISS[:RATE]
    if through_pipe:
        played = piped(tmp_path / "pipe", encoded(tmp_path / "a.webm", sound, "-ar 48000").read_bytes())
    else:
        played = encoded(tmp_path / "a.mp3", sound, "-b:a 16k")
    config = LiveConfig(mic="system", speaker="system")
    with FileSession(config, played, None, tmp_path / "session") as session:
        list(session.run(threading.Event()))
    far = read(tmp_path / "session/far.wav")
    start = correlate(far, sound, "valid").argmax()
    assert error_db(sound, far[start : start + RATE]) < -8
    assert session.losses is None


def test_ctrl_c_ends_it_with_a_whole_file(jack, tmp_path):
    with echocancel("live", "--mic", "system", "--speaker", "system", "--out", "o.wav", cwd=tmp_path) as live:
        wait_for_audio(live, tmp_path / "o.wav", 0.3)
        live.send_signal(signal.SIGINT)
        status, printed = finish(live)
    assert status == 0 and "there is no far end" in printed, printed
    assert f"Cleaned {len(read(tmp_path / 'o.wav')) / RATE:.1f} s" in printed


def test_a_full_disk_ends_it_with_an_error_and_a_playable_file(room, tmp_path):
    with echocancel("live", *IN_ROOM, "--out", "out.wav", cwd=tmp_path) as live:
        wait_for_audio(live, tmp_path / "out.wav", 0.2)
        limit = (tmp_path / "out.wav").stat().st_size + 10_001
        resource.prlimit(live.pid, resource.RLIMIT_FSIZE, (limit, limit))
        status, printed = finish(live)
    assert status == 1 and re.search("error: cannot write out.wav: .* Free some space", printed), printed
    assert len(read(tmp_path / "out.wav")) >= 0.2 * RATE


def test_a_lost_device_ends_the_command_and_is_raised_in_a_program(jack, room, tmp_path):
    with (
        echocancel("live", *IN_ROOM, "--out", "out.wav", "--state", "room.npz", cwd=tmp_path) as live,
        LiveCanceller(RATE, mic="system", speaker="system") as audio,
    ):
        wait_for_audio(live, tmp_path / "out.wav", 0.3)
        jack.kill()
        with pytest.raises(DeviceError, match=r"system.* was lost"):
            while True:
                audio.read(RATE, PATIENCE)
        status, printed = finish(live)
    assert status == 1 and 'error: the device "room" (JACK) was lost' in printed, printed
    assert len(read(tmp_path / "out.wav")) >= 0.3 * RATE
    assert (tmp_path / "room.npz").exists()


def test_devices_are_listed_and_a_wrong_name_spares_the_output(room, tmp_path):
    (tmp_path / "out.wav").write_text("an older take")
    with echocancel("devices", cwd=tmp_path) as devices:
        status, printed = run("live", "--mic", "[bold]x", "--out", "out.wav", cwd=tmp_path)
        assert re.search(r"\d+ +1 +1 +16000  room \(JACK\)", finish(devices)[1])
    assert status == 2 and re.fullmatch(r'error: no inputs match "\[bold\]x".*"room".*\n', printed), printed
    assert (tmp_path / "out.wav").read_text() == "an older take"


def test_without_portaudio_it_says_what_to_install(no_server, tmp_path, monkeypatch):
    # This is how sounddevice fails when it cannot find the library.
    (tmp_path / "sounddevice.py").write_text("raise OSError('PortAudio library not found')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    status, printed = run("live", cwd=tmp_path)
    assert status == 1 and "apt install libportaudio2" in printed, printed
    soundfile.write(tmp_path / "far.wav", speech(np.random.default_rng(0), 0.5), RATE)
    soundfile.write(tmp_path / "mic.wav", speech(np.random.default_rng(1), 0.5), RATE)
    assert run("process", "far.wav", "mic.wav", "out.wav", cwd=tmp_path)[0] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--play nothing.wav", "no such file"),
        ("--play notes.txt", "text, not audio"),
        ("--play far.wav --out far.wav", "something else"),
        ("--record session --out session/mic.wav", "something else"),
        ("--play far.wav --far monitor", "only one"),
        ("--speaker room --far monitor", "only one"),
        ("--virtual-mic --out-device line", "only one"),
        ("--out nowhere/out.wav", "does not exist"),
        ("--out out.mp3", "end the name in .wav"),
        ("--record far.wav", "it is a file"),
        ("--raw s16le,8000,1", "--play"),
        ("--play far.wav --far-track 2", "no audio track 2"),
        ("--seconds -1", "above 0"),
    ],
)
def test_bad_arguments_get_one_line(no_server, tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    soundfile.write("far.wav", np.zeros(100), RATE)
    (tmp_path / "notes.txt").write_text("not audio")
    with pytest.raises(SystemExit) as ended:
        main(["live", *arguments.split()])
    (line,) = capsys.readouterr().err.splitlines()
    assert ended.value.code == 2 and message in line
    assert sorted(path.name for path in tmp_path.iterdir()) == ["far.wav", "notes.txt"]


def test_one_device_is_both_ends_and_its_beam_goes_to_a_pipe(jack, tmp_path):
    rng = np.random.default_rng(0)
    far = speech(rng, 20, RATE)
    mics = [np.convolve(far, small_room(rng))[: len(far)] + noise(rng, len(far), -75) for _ in range(2)]
    np.save(tmp_path / "card.npy", np.array([noise(rng, len(far), -20), *mics, far], np.float32))
    options = (
        "--mic card --far card --mic-channel 2,3 --far-channel 4 --beamform --seconds 4 --record session"
    )
    with (
        jack.card(tmp_path / "card.npy"),
        echocancel("live", *options.split(), "--out", "-", cwd=tmp_path, text=False) as process,
    ):
        out = soundfile.read(io.BytesIO(process.communicate(timeout=PATIENCE)[0]))[0]
        status, printed = run("live", "--mic", "card", "--far", "card", "--far-channel", "1", cwd=tmp_path)
    heard = soundfile.read(tmp_path / "session/mic.wav")[0]
    assert (process.returncode, out.shape, heard.shape) == (0, (4 * RATE,), (4 * RATE, 2))
    assert ratio_db(heard[2 * RATE :, 0], out[2 * RATE :]) > 25
    assert status == 2 and "is both the microphone and the far end" in printed
