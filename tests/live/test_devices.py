import sys
from types import SimpleNamespace

import pytest

from echocancel.live import pulse
from echocancel.live.audio.device_plan import DevicePlan
from echocancel.live.devices import Device, DeviceError, choose, list_devices, monitor_of, monitored_by

CARD = Device(0, "USB Audio (hw:1,0)", "ALSA", 1, 2, 48_000, 0)
ALIAS = Device(1, "default", "ALSA", 32, 32, 44_100, 1)
MONITOR = Device(2, "Monitor of Jabra 510", "PulseAudio", 2, 0, 48_000, 1, "out.jabra.monitor")
MIC = Device(3, "Jabra 510", "PulseAudio", 1, 0, 16_000, 1, "in.jabra", default_input=True)
SPEAKER = Device(4, "Jabra 510", "PulseAudio", 0, 2, 48_000, 1, "out.jabra")
HDMI = Device(5, "HDMI Audio (hw:0,3)", "ALSA", 0, 8, 48_000, 5)
DEVICES = [CARD, ALIAS, MONITOR, MIC, SPEAKER, HDMI]


@pytest.mark.parametrize(
    ("wanted", "direction", "device"),
    [
        (None, "input", MIC),
        ("usb", "input", CARD),
        ("1", "output", ALIAS),
        ("jabra", "input", MIC),
        ("jabra", "output", SPEAKER),
        ("monitor jabra", "input", MONITOR),
        ("out.jabra.monitor", "input", MONITOR),
        ("(hw:0,3)", "output", HDMI),
    ],
)
def test_a_number_or_part_of_a_name_selects_a_device(wanted, direction, device):
    assert choose(DEVICES, wanted, direction) == device


@pytest.mark.parametrize(
    ("devices", "wanted", "direction", "message"),
    [
        (DEVICES, "hw:", "output", 'several outputs match "hw:".*: 0 "USB[^"]*" .ALSA., 5 "HDMI'),
        (DEVICES, "hdmi", "input", 'no inputs match "hdmi".*USB'),
        (DEVICES, "5", "input", 'no inputs match "5"'),
        (DEVICES, None, "output", "no default output"),
        ([HDMI], None, "input", "connect a microphone"),
    ],
)
def test_a_bad_choice_lists_the_candidates(devices, wanted, direction, message):
    with pytest.raises(ValueError, match=message):
        choose(devices, wanted, direction)


def test_only_a_sound_servers_output_has_a_monitor():
    assert [monitor_of(DEVICES, output) for output in (SPEAKER, CARD)] == [MONITOR, None]


@pytest.mark.parametrize(
    ("mic", "speaker", "shared"),
    [(CARD, CARD, True), (CARD, HDMI, False), (ALIAS, ALIAS, False), (MIC, SPEAKER, False)],
)
def test_one_stream_serves_both_ends_only_on_one_clock(mic, speaker, shared):
    assert DevicePlan(mic, speaker, plays=True, out=None).shares_clock == shared


@pytest.fixture
def windows(monkeypatch):
    """A listing like PortAudio's on Windows: each device under four systems, and MME's names cut short."""
    names = [
        "Microphone Array (Realtek(R) Audio)",
        "Microphone (USB Audio Device)",
        "Speakers (USB Audio Device)",
    ]
    systems = {
        "MME": ["Microsoft Sound Mapper - Input", *(name[:31] for name in names)],
        "Windows DirectSound": ["Primary Sound Capture Driver", *names],
        "Windows WASAPI": names,
        "Windows WDM-KS": ["Stereo Mix (Realtek HD Audio Stereo input)", names[1]],
    }
    listing = [
        {
            "name": name,
            "hostapi": number,
            "max_input_channels": 0 if name == names[2] else 2,
            "max_output_channels": 2 if name == names[2] else 0,
            "default_samplerate": 48_000.0,
        }
        for number, listed in enumerate(systems.values())
        for name in listed
    ]
    apis = [
        {"name": name, "default_input_device": mic, "default_output_device": speaker}
        for name, (mic, speaker) in zip(systems, [(1, 3), (4, 7), (8, 10), (12, -1)], strict=True)
    ]
    sounddevice = SimpleNamespace(
        query_devices=lambda: listing,
        query_hostapis=lambda index=None: apis if index is None else apis[index],
        default=SimpleNamespace(device=[1, 3]),
    )
    monkeypatch.setitem(sys.modules, "sounddevice", sounddevice)
    return list_devices()


@pytest.mark.parametrize(
    ("wanted", "direction", "number"),
    [
        (None, "input", 8),
        (None, "output", 10),
        ("usb", "input", 9),
        ("usb", "output", 10),
        ("Microphone (USB Audio Device)", "input", 9),
        ("Microphone Array (Realtek(R) Au", "input", 8),
        ("usb mme", "input", 2),
        ("2", "input", 2),
        ("stereo mix", "input", 11),
    ],
)
def test_on_windows_wasapi_is_chosen_unless_another_system_is_asked_for(windows, wanted, direction, number):
    assert choose(windows, wanted, direction).number == number


def test_on_windows_an_ambiguous_name_lists_each_device_once(windows):
    with pytest.raises(ValueError, match=r'these: 8 "[^"]*" .Windows WASAPI., 9 "[^"]*" .Windows WASAPI.$'):
        choose(windows, "microphone", "input")


@pytest.mark.parametrize("has_alsa_plugin", [True, False])
def test_a_portaudio_with_its_own_pulseaudio_lists_each_device_once(monkeypatch, has_alsa_plugin):
    sources, sinks = ["alsa_input.usb-mic", "speaker.monitor"], ["speaker"]
    listing = (
        [("pulse", 0, 32, 32)] * has_alsa_plugin
        + [(name, 1, 2, 0) for name in sources]
        + [("speaker", 1, 0, 2)]
    )
    keys = "name", "hostapi", "max_input_channels", "max_output_channels", "default_samplerate"
    apis = [{"name": "ALSA"}, {"name": "PulseAudio"}]
    sounddevice = SimpleNamespace(
        query_devices=lambda: [dict(zip(keys, (*row, 48_000), strict=True)) for row in listing],
        query_hostapis=lambda index=None: apis if index is None else apis[index],
        default=SimpleNamespace(device=[0, 0]),
    )
    monkeypatch.setitem(sys.modules, "sounddevice", sounddevice)
    served = {"source": sources, "sink": sinks}
    monkeypatch.setattr(
        pulse, "endpoints", lambda kind: [pulse.Endpoint(n, n.title(), 2, 48_000) for n in served[kind]]
    )
    monkeypatch.setattr(pulse, "default", lambda kind: served[kind][0])
    devices = list_devices()
    assert choose(devices, "usb", "input").server_name == sources[0]
    assert monitored_by(devices, choose(devices, "speaker.monitor", "input")) == choose(
        devices, "speaker", "output"
    )


def test_portaudio_failing_to_start_is_a_device_error(tmp_path, monkeypatch):
    # This is how sounddevice fails when Pa_Initialize does.
    failing = "class PortAudioError(Exception): ...\nraise PortAudioError('Unanticipated host error')"
    (tmp_path / "sounddevice.py").write_text(failing)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "sounddevice", raising=False)
    with pytest.raises(DeviceError, match=r"Unanticipated host error.*sound server"):
        list_devices()
