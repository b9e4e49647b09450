import pytest

from echocancel.live.audio.device_plan import DevicePlan
from echocancel.live.devices import Device, choose, monitor_of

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
