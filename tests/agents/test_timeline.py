import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from echocancel import EchoCanceller
from echocancel.agents import Timeline
from tests.agents.server import GONE_DB, Call
from tests.agents.speakerphone import (
    ROUND_TRIP_MS,
    on_the_right,
    pieces,
    words,
)
from tests.files.calls import call as long_call
from tests.signals import ratio_db

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(("mic_rate", "far_rate"), [(8000, 8000), (16000, 24000), (24000, 22050)])
def test_a_later_turn_is_cancelled_from_its_first_word(mic_rate, far_rate):
    call = Call(5, mic_rate, far_rate)
    call.speak(0.5, 3)
    call.speak(4.1, 3)
    call.run()
    assert call.removed(4.2, 4.6) > GONE_DB
    assert call.timeline.stats.delay_ms == pytest.approx(ROUND_TRIP_MS - 5, abs=10)


def test_pieces_noted_late_follow_on_without_a_hole():
    call, rng = Call(4), np.random.default_rng(2)
    for index, piece in enumerate(pieces(words(4), 2 * 960)):
        sent = 0.2 + 0.04 * index
        call.send(sent, piece, noted=sent + rng.uniform(0, 0.039) * (index > 0))
    call.run()
    assert call.removed(3, 4) > GONE_DB


def test_stopped_playback_makes_way_for_the_next_turn():
    call = Call(5)
    call.speak(0.2, 6)
    call.at(3.2, call.phone.clear, 3.2)
    call.at(3.2, call.timeline.stop_playback)
    call.speak(3.8, 3)
    call.run()
    assert call.removed(3.9, 4.5) > GONE_DB


@pytest.mark.parametrize(
    "network",
    [
        {"lost": [(3, 3.4)]},
        {"lost": [(3.38, 3.4)]},
        {"lost": [(3, 3.3), (3.36, 3.4)]},
        {"held": [(3, 3.4)]},
        {"held": [(2.8, 3.1), (3.1, 3.4)]},
        {"lost": [(3, 3.4)], "packet_ms": 50},
        {"jitter": 0.06},
    ],
    ids=str,
)
def test_the_far_end_keeps_its_place_and_no_packet_is_dropped(network):
    call = Call(5)
    call.speak(0.5, 6)
    call.run(**network)
    assert call.removed(3.4, 4.2) > GONE_DB
    assert len(call.cleaned.between()) == len(call.raw.between())


def test_a_caller_who_comes_back_after_a_long_gap_is_cancelled_at_once():
    call = Call(24)
    call.speak(0.2, 3)
    call.speak(22, 3)
    call.run(lost=[(3.5, 23)])
    assert call.removed(23, 24) > GONE_DB


def test_a_microphone_that_opens_during_the_greeting_finds_its_echo():
    call = Call(6)
    call.speak(0, 6)
    call.run(start=2)
    assert call.removed(5, 6) > GONE_DB


def test_while_the_agent_is_silent_every_packet_comes_straight_back_as_the_engine_makes_it():
    call = Call(3)
    call.phone.say(0.2, 2.5)
    call.run(lost=[(1, 1.4)], held=[(2, 2.3)])
    heard = np.frombuffer(b"".join(data for _, data in call.raw.parts), np.int16)
    expected = EchoCanceller(8000, suppression="off").process(0 * heard, heard)
    assert [data for _, data in call.cleaned.parts] == pieces(expected.tobytes(), 320)


def test_the_voice_on_both_sides_of_a_loss_is_kept():
    call = Call(3)
    call.phone.say(0, 3)
    call.send(0, bytes(2 * 48000))
    call.run(lost=[(0.5, 0.7), (1.2, 1.22)])
    lag = EchoCanceller(8000).latency_samples
    kept, raw = call.cleaned.between()[lag:][:16000], call.raw.between()[:16000]
    assert max(ratio_db(*pair) for pair in zip(pieces(raw, 160), pieces(kept, 160), strict=True)) < 3


@pytest.mark.parametrize("far_channels", [1, 2])
def test_stereo_output_is_cancelled(far_channels):
    call = Call(4, far_channels=far_channels)
    call.send(0.2, on_the_right(words(4)), channels=2)
    call.run()
    assert call.removed(3, 4) > GONE_DB


def test_the_agent_may_change_its_rate_in_mid_turn():
    call = Call(5)
    call.speak(0.2, 3)
    call.at(1, call.phone.play, words(2, 24000), 1)
    call.at(1, call.timeline.playback, words(2, 16000), 16000)
    call.run()
    assert call.removed(3.2, 4.2) > GONE_DB


def test_the_microphone_may_change_its_rate_and_channels_in_mid_turn():
    call = Call(5)
    call.speak(0, 6)
    for time in 0.5, 0.52:
        call.at(time, lambda: call.cleaned.hear(0, call.timeline.capture(bytes(3840), 48000, channels=2)))
    call.run(start=1)
    assert len(call.cleaned.between(0, 0.1)) == 3840
    assert call.removed(4, 5) > GONE_DB


@pytest.mark.parametrize("ppm", [-5000, 5000])
def test_a_turn_starts_at_the_same_delay_however_far_the_clocks_have_parted(ppm):
    call = Call(20)
    call.timeline = Timeline(clock=lambda: call.now * (1 + ppm / 1e6), suppression="off")
    call.speak(17, 3)
    call.run(packet_ms=100)
    assert call.timeline.stats.delay_ms == pytest.approx(ROUND_TRIP_MS - 5, abs=15)


def test_unbroken_audio_that_keeps_pace_with_a_fast_microphone_stays_ahead_of_its_echo():
    call = Call(12)
    call.timeline = Timeline(clock=lambda: call.now * 0.995, suppression="off")
    for time in range(0, 12, 3):
        call.speak(time, 3)
    call.run(packet_ms=100, jitter=0)
    assert min(call.removed(time, time + 1) for time in range(4, 11)) > GONE_DB


@pytest.mark.parametrize("interrupted", [False, True])
def test_an_hour_of_playback_is_not_kept(interrupted):
    call, second = Call(1), bytes(16000)
    tracemalloc.start()
    for call.now in range(0, 3600, 4):
        if interrupted:
            call.timeline.stop_playback()
        call.timeline.playback(4 * second, 8000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * len(second)


def test_the_caller_may_reuse_its_buffers():
    call, buffer = Call(4), bytearray(words(4))
    call.send(0.2, buffer)
    call.at(0.3, buffer.clear)
    call.run()
    assert call.removed(3, 4) > GONE_DB


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda t: t.capture(bytes(321), 8000), ValueError, "321 bytes.*whole frames"),
        (lambda t: t.playback(bytes(6), 8000, channels=2), ValueError, "6 bytes.*has 4"),
        (lambda t: t.capture(np.zeros(160, np.float32), 8000), TypeError, "convert them to 16-bit"),
        (lambda t: t.playback("AAAA", 8000), TypeError, "far is a str"),
        (lambda t: t.playback(bytes(2), 24), ValueError, "sample_rate of far is 24; .* 8000 to 96000"),
        (lambda t: t.capture(bytes(2), 8000, channels=0), ValueError, "channels of mic is 0"),
        (lambda t: t.playback(bytes(2), 8000, at=float("nan")), ValueError, "at is nan"),
        (lambda t: t.playback(bytes(16000 * 601), 8000), ValueError, "600 s ahead"),
        (lambda t: t.capture(bytes(16000 * 61), 8000), ValueError, "the limit of 60 s"),
        (lambda t: t.playback(bytearray(16000 * 601), 8000), ValueError, "the limit of 600 s"),
        (lambda t: Timeline(suppression="most"), ValueError, "suppression is 'most'"),
        (lambda t: Timeline(tail=100), TypeError, "tail"),
        (lambda t: Timeline(sample_rate=8000), TypeError, "leave it out"),
        (lambda t: Timeline(jitter_ms=-1), ValueError, "0 to 500"),
        (lambda t: Timeline(keep_seconds=601), ValueError, "keep_seconds is 601; .* 0 to 600"),
        (lambda t: Timeline(record=True), TypeError, "record is True; give a path"),
        (lambda t: Timeline(record=__file__), ValueError, "it is a file"),
        (
            lambda t: Timeline(record="call", state="call/start.npz"),
            ValueError,
            "the recording uses that name",
        ),
        (lambda t: Timeline(state="no such/room.npz"), ValueError, "does not exist; create it"),
        (lambda t: Timeline(state=__file__), ValueError, "is damaged"),
        (lambda t: t.dump("last"), ValueError, "set keep_seconds"),
        (lambda t: Timeline(clock=12.5), TypeError, "give a function"),
    ],
)
def test_bad_input_is_refused_with_its_cause(mistake, error, message):
    timeline = Timeline()
    with pytest.raises(error, match=message):
        mistake(timeline)
    assert timeline.capture(bytes(320), 8000) == bytes(320)


def test_an_adapter_without_its_framework_names_the_extra():
    code = """
import sys
sys.modules.update(pipecat=None, livekit=None)
from echocancel.agents import Timeline
for name in "pipecat", "livekit":
    try:
        __import__("echocancel.agents." + name)
    except ImportError as error:
        print(error)
"""
    lines = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).splitlines()
    assert [line.split("run: ")[1] for line in lines] == [
        'pip install ".[pipecat]"',
        'pip install ".[livekit]"',
    ]


def test_the_background_keeps_its_level_once_there_is_an_echo():
    call = Call(8, suppression="normal")
    call.speak(0.5, 3)
    call.run()
    assert call.removed(1.5, 3.5) > 30
    assert abs(call.removed(6.5, 8)) < 1


@pytest.mark.parametrize("lost_seconds", [0.5, 1, 3])
def test_a_loss_that_the_clock_does_not_show_is_healed(lost_seconds):
    rate, packet, now = 16_000, 320, 0.0
    far, mic = (np.rint(32767 * end).astype(np.int16) for end in long_call(18))
    mic = np.delete(mic, slice(5 * rate, round((5 + lost_seconds) * rate)))
    timeline, out = Timeline(clock=lambda: now, suppression="off"), b""
    timeline.playback(far.tobytes(), rate)
    for stop in range(packet, len(mic), packet):
        now = stop / rate
        out += timeline.capture(mic[stop - packet : stop].tobytes(), rate)
    healed = slice(10 * rate, 14 * rate)
    assert len(out) == 2 * stop
    assert ratio_db(mic[healed] / 1.0, np.frombuffer(out, np.int16)[healed] / 1.0) > GONE_DB
    assert not timeline.summary()["warnings"]
