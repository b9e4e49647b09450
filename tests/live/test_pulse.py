"""PulseAudio and PipeWire. They drop audio on a busy machine, so each test waits for what it needs."""

import os
import re
import signal

import numpy as np
import pytest
from scipy.io import wavfile

from echocancel import LiveCanceller
from echocancel.live import DeviceError, pulse
from tests.live.programs import echocancel, finish, python, wait_for_audio
from tests.live.rig import PATIENCE, wait_until
from tests.signals import speech

RATE = 16_000


@pytest.fixture(scope="module")
def voice():
    return np.tile(speech(np.random.default_rng(0), 6), 20)


def test_the_virtual_microphone_lacks_what_other_programs_play(desktop, voice, tmp_path):
    heard = tmp_path / "heard.raw"

    def newest_second():
        return np.fromfile(heard, np.float32)[-RATE:] if heard.exists() else np.zeros(0)

    with echocancel("live", "--virtual-mic", "--out", "out.wav", cwd=tmp_path) as live:
        wait_for_audio(live, tmp_path / "out.wav", 0.1)
        with desktop.recording("echocancel", heard), desktop.playing("speaker", voice):
            wait_until(lambda: newest_second().any(), "sound from the virtual microphone")
            # The microphone is at -26 dBFS. Digital silence would be a broken route, not a success.
            wait_until(
                lambda: len(out := newest_second()) == RATE and 0 < out.std() < 0.005, "20 dB less echo"
            )
        live.terminate()
        status, printed = finish(live)
    assert status == 0 and re.search(r"Far end: .*speaker\.monitor", printed), printed
    assert desktop.sources() == ["speaker.monitor", "mic", "mouth.monitor", "talker"]


def test_a_voice_gets_through_and_kill_9_leaves_only_a_playable_file(pulseaudio, voice, tmp_path):
    heard = tmp_path / "heard.raw"
    with echocancel("live", "--mic", "talker", "--virtual-mic", "--out", "out.wav", cwd=tmp_path) as live:
        wait_for_audio(live, tmp_path / "out.wav", 0.1)
        with pytest.raises(ValueError, match="already provides"), pulse.virtual_microphone(RATE, 1):
            pass
        with pulseaudio.recording("echocancel", heard), pulseaudio.playing("mouth", voice):
            wait_until(lambda: heard.exists() and heard.stat().st_size > 2 * RATE, "a recording")
            wait_until(lambda: np.fromfile(heard, np.float32)[-RATE // 2 :].std() > 0.03, "the voice")
        live.send_signal(signal.SIGKILL)
    wait_until(lambda: not any("echocancel" in name for name in pulseaudio.sources()), "its removal")
    assert len(wavfile.read(tmp_path / "out.wav")[1]) >= 0.1 * RATE


def test_an_abandoned_virtual_microphone_is_replaced(desktop, tmp_path):
    script = (
        "import os; from echocancel.live import pulse\nwith pulse.virtual_microphone(16000, 1): os._exit(0)"
    )
    with python("-c", script, cwd=tmp_path) as abandoning:
        assert finish(abandoning)[0] == 0
    wait_until(lambda: "echocancel" in desktop.sources(), "the abandoned one")
    with pulse.virtual_microphone(RATE, 1):
        wait_until(
            lambda: sum("echocancel" in name for name in desktop.sources()) == 2, "one source and one sink"
        )
    wait_until(lambda: not any("echocancel" in name for name in desktop.sources()), "its removal")


def test_a_process_that_took_over_the_owners_id_does_not_block_it(pulseaudio):
    owner = f'sink_properties="echocancel.pid={os.getpid()} echocancel.started=1"'
    pulseaudio.run("pactl", "load-module", "module-null-sink", f"sink_name={pulse.VIRTUAL_SINK}", owner)
    assert "echocancel_feed.monitor" in pulseaudio.sources()
    with pulse.virtual_microphone(RATE, 1):
        assert sum("echocancel" in name for name in pulseaudio.sources()) == 2


def test_two_streams_cancel_the_echo_until_the_microphone_is_unplugged(pulseaudio, voice):
    module = pulseaudio.add_source("usb", "speaker")
    with LiveCanceller(RATE, mic="usb", speaker="speaker") as audio:
        audio.play(voice)
        wait_until(lambda: (now := audio.stats).mic_dbfs > -30 and now.out_dbfs < -50, "20 dB less echo")
        pulseaudio.run("pactl", "unload-module", module)
        with pytest.raises(DeviceError, match=r"usb.* was lost"):
            for _ in range(PATIENCE):
                audio.read(RATE, PATIENCE)
